//! What a role is told about a workload must not depend on values that it may not read.
//!
//! Each workload runs on two databases that differ only in those, and every function must answer alike.

use detprov_tests::Db;

/// The tables, in which `word` and the numbers from `first` on are hidden. So is the count of the rows of `filler`.
fn tables(word: &str, first: u32, filler: u32) -> String {
    format!(
        "CREATE TABLE open (k int PRIMARY KEY, v int); INSERT INTO open VALUES (1, 0);
         CREATE TABLE closed (id int PRIMARY KEY, word text UNIQUE, n int CHECK (n < 2));
         INSERT INTO closed SELECT 9000 + g, 'filler' || g, -9 FROM generate_series(1, {filler}) AS g;
         INSERT INTO closed VALUES ({first}, '{word}', 0), ({first} + 1, '{word}2', 0);
         CREATE TABLE staff (id int PRIMARY KEY, pay text, n int CHECK (n < 2));
         INSERT INTO staff VALUES ({first}, '{word}', 0);
         CREATE TABLE note (id int PRIMARY KEY, is_shown boolean, body text, n int);
         INSERT INTO note SELECT {first} + g, false, '{word}', 0 FROM generate_series(0, {filler}) AS g;
         INSERT INTO note VALUES (1, true, 'mine', 0);
         ALTER TABLE note ENABLE ROW LEVEL SECURITY; CREATE POLICY shown ON note USING (is_shown);
         CREATE VIEW counts AS SELECT n FROM closed WHERE word !~ 'filler' AND word !~ '2';
         CREATE FUNCTION bump(which int) RETURNS void SECURITY DEFINER LANGUAGE plpgsql AS $$
             DECLARE key int := (SELECT min(id) + which FROM closed);
                     seen int := (SELECT n FROM closed WHERE id = key);
             BEGIN UPDATE closed SET n = seen + 1 WHERE id = key; END $$;
         CREATE FUNCTION claim() RETURNS void SECURITY DEFINER LANGUAGE sql AS $$
             INSERT INTO closed SELECT min(id) + 2, min(word) || '3', 0 FROM closed WHERE n = 0 AND word !~ '3' $$;
         GRANT ALL ON open, note, counts TO PUBLIC; GRANT SELECT (n), UPDATE (n) ON staff TO PUBLIC"
    )
}

const WORKLOADS: [[&str; 2]; 7] = [
    ["SELECT bump(0)", "SELECT bump(0)"],
    ["SELECT bump(0); SELECT bump(1)", "SELECT bump(1); SELECT bump(0)"],
    ["SELECT claim()", "SELECT claim(); UPDATE open SET v = 1"],
    [
        "SELECT n FROM counts \\gset\nUPDATE counts SET n = :n + 1",
        "UPDATE counts SET n = n + 1; TABLE counts",
    ],
    ["SELECT n FROM staff \\gset\nUPDATE staff SET n = :n + 1", "UPDATE staff SET n = n + 1"],
    [
        "SELECT sum(n) AS n FROM note \\gset\nUPDATE note SET n = :n + 1",
        "UPDATE note SET n = n + 1; TABLE note",
    ],
    ["TABLE counts; UPDATE open SET v = 1", "TABLE open; SELECT bump(0)"],
];

const QUESTIONS: [&str; 17] = [
    "detprov.enumerate('w', 'read committed', 's', plans => 'server')",
    "detprov.determinations('s')",
    "detprov.transactions('s')",
    "(SELECT to_jsonb(s) - 'support', members(support) FROM detprov.steps('s') AS s) AS q",
    "detprov.assumptions('s')",
    "detprov.notifications('s')",
    "detprov.tokens('s')",
    "(SELECT anomaly, to_jsonb(a) - 'support', witness(support) FROM detprov.anomalies('s') AS a) AS q",
    "(SELECT txn, fate, explain_support(support), draw(support), witness(support) FROM detprov.fates('s')) AS q",
    "(SELECT step, tuple, conditioned(kprov, id) FROM detprov.results('s'), detprov.determinations('s')) AS q",
    "detprov.determinations('s') AS d, detprov.timeline('s', d.id) AS t",
    "detprov.report('s')",
    "detprov.export_spec('s')",
    "detprov.check('w')",
    "detprov.check_pairs('w', 'serializable')",
    "detprov.safe_levels('w')",
    "detprov.suggest('w')",
];

/// For each workload and question, the rows or the error that a role without other privileges gets.
fn answers(tables: &str) -> Vec<(String, String)> {
    let mut db = Db::create();
    db.run(tables);
    let role = db.create_role();
    let (mut user, mut answers) = (db.login(&role), Vec::new());
    for scripts in WORKLOADS {
        for (name, script) in ('a'..).zip(scripts) {
            user.run(&format!("SELECT detprov.add_transaction('w', '{name}', $x${script}$x$)"));
        }
        for question in QUESTIONS {
            let answer = match user.try_rows(&format!("SELECT * FROM {question}")) {
                Ok(rows) => rows.join("\n"),
                Err(error) if error.code().code() == "42501" => error.to_string(),
                Err(error) => panic!("{question}\ngave {error}"),
            };
            answers.push((format!("{scripts:?}: {question}"), answer.replace(&role, "role")));
        }
    }
    answers
}

#[test]
fn no_answer_depends_on_hidden_values() {
    let [one, other] = [tables("alpha", 100, 1), tables("omega", 700, 4)].map(|tables| answers(&tables));
    assert!(one.iter().any(|(_, answer)| answer.contains("lost update")));
    for ((question, one), (_, other)) in one.iter().zip(&other) {
        assert_eq!(one, other, "{question}");
    }
}
