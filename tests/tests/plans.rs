//! What depends on plans beside the outcomes, which `differential` compares with a server's.

use std::collections::BTreeSet;

use detprov_tests::Db;

/// `a` and `b` each read and then write their own row.
fn own_rows() -> Db {
    let mut db = Db::create();
    db.run(
        "CREATE TABLE t (k int PRIMARY KEY, v int); INSERT INTO t VALUES (1, 0), (2, 0);
         SELECT detprov.add_transaction('w', chr(96 + k), format(
             'SELECT v FROM t WHERE k = %1$s; UPDATE t SET v = 1 WHERE k = %1$s', k)) FROM t",
    );
    db
}

/// What the space assumes.
fn enumerate(db: &mut Db, level: &str, plans: &str) -> String {
    db.run(&format!("SELECT detprov.enumerate('w', '{level}', 's', plans => '{plans}')"));
    db.rows("SELECT DISTINCT assumption FROM detprov.assumptions('s') ORDER BY 1").join(", ")
}

#[test]
fn sequential_scans_are_an_assumption_only_where_an_index_would_matter() {
    let mut db = own_rows();
    assert_eq!(enumerate(&mut db, "serializable", "sequential"), "sequential scans");
    assert_eq!(enumerate(&mut db, "serializable", "server"), "");
    assert_eq!(enumerate(&mut db, "read committed", "sequential"), "");
    db.run("SELECT detprov.add_transaction('w', 'c', 'SELECT k FROM t WHERE k IN (1, 2) LIMIT 1')");
    assert_eq!(enumerate(&mut db, "read committed", "sequential"), "sequential scans");
    // The planner now knows that the table is tiny.
    db.run("ANALYZE t");
    assert_eq!(enumerate(&mut db, "serializable", "sequential"), "");
    db.fails("SELECT detprov.enumerate('w', 'serializable', plans => 'index')", "22023");
}

#[test]
fn a_wider_lock_than_the_servers_is_an_assumption() {
    let mut db = own_rows();
    db.run(
        "ALTER TABLE t DROP CONSTRAINT t_pkey; CREATE INDEX ON t USING hash (k); SET enable_seqscan = off",
    );
    assert_eq!(enumerate(&mut db, "serializable", "server"), "coarse locks");
    assert_eq!(enumerate(&mut db, "repeatable read", "server"), "");

    db.run("DROP INDEX t_k_idx; CREATE INDEX ON t (k)");
    assert_eq!(enumerate(&mut db, "serializable", "server"), "");
    db.run("SELECT detprov.add_transaction('w', 'b', 'INSERT INTO t SELECT generate_series(3, 500)')");
    assert_eq!(enumerate(&mut db, "serializable", "server"), "coarse locks");
}

#[test]
fn index_pages_that_a_server_locks_in_its_own_way_are_an_assumption() {
    let mut db = Db::create();
    db.run(
        "CREATE TABLE t (k int PRIMARY KEY); INSERT INTO t SELECT generate_series(1, 3000);
         SET enable_seqscan = off; SET enable_bitmapscan = off",
    );
    let pages = |db: &mut Db, condition: &str| {
        db.run(&format!("BEGIN ISOLATION LEVEL SERIALIZABLE; SELECT FROM t WHERE {condition}"));
        let locked = db.rows(
            "SELECT page FROM pg_locks WHERE mode = 'SIReadLock' AND relation = 't_pkey'::regclass
                AND pid = pg_backend_pid()",
        );
        db.run("ROLLBACK");
        BTreeSet::from_iter(locked)
    };
    // Each condition, with keys that lie on just the pages which the model locks for it.
    let cases: [(&str, &[i32]); 4] = [
        ("k BETWEEN 300 AND 400", &[300, 400]),
        ("k IN (366, 368, 2900)", &[366, 368, 2900]),
        ("k > 2000 AND k < 100", &[]),
        ("k = 5 AND k > 2000", &[5]),
    ];
    let mut differences = 0;
    for (condition, keys) in cases {
        let ours: BTreeSet<_> = keys.iter().flat_map(|key| pages(&mut db, &format!("k = {key}"))).collect();
        let differs = pages(&mut db, condition) != ours;
        db.run(&format!("SELECT detprov.add_transaction('w', 'a', 'SELECT FROM t WHERE {condition}')"));
        let assumed = enumerate(&mut db, "serializable", "server");
        assert!(!differs || assumed == "coarse locks", "{condition}");
        assert!(!condition.contains("BETWEEN") || assumed.is_empty(), "{assumed}");
        differences += usize::from(differs);
    }
    assert!(differences >= 2);
}

#[test]
fn writers_whose_predicate_locks_never_meet_are_separate_components() {
    let mut db = own_rows();
    for (plans, components) in [("sequential", "1"), ("server", "2")] {
        enumerate(&mut db, "serializable", plans);
        assert_eq!(db.one("SELECT count(DISTINCT component) FROM detprov.transactions('s')"), components);
    }
}

#[test]
fn an_index_only_scan_locks_the_page_of_an_all_visible_row() {
    let mut db = own_rows();
    db.run(
        "SELECT detprov.add_transaction('w', chr(96 + k), format(
                'SELECT k FROM t WHERE k = %1$s; UPDATE t SET v = 1 WHERE k = %1$s', k)) FROM t",
    );
    let settings = "SET enable_seqscan = off; SET enable_bitmapscan = off";
    db.run(settings);
    for prepare in ["SELECT", "VACUUM t"] {
        db.run(prepare);
        db.run("SELECT detprov.enumerate('w', 'serializable', 's', '{a,b,a,b,a,b}', plans => 'server')");
        let aborts = db.one("SELECT bool_or(fate = 'aborted') FROM detprov.fates('s')") == "t";
        let mut terminals = [db.login("postgres"), db.login("postgres")];
        let steps = [
            &format!("{settings}; BEGIN ISOLATION LEVEL SERIALIZABLE; SELECT k FROM t WHERE k = ?"),
            "UPDATE t SET v = 1 WHERE k = ?",
            "COMMIT",
        ];
        let mut fails = false;
        for step in steps {
            for (key, terminal) in ["1", "2"].into_iter().zip(&mut terminals) {
                fails |= terminal.try_rows(&step.replace('?', key)).is_err();
            }
        }
        assert_eq!(aborts, fails, "after {prepare}");
    }
}

#[test]
fn witnesses_and_specs_set_what_their_plans_need() {
    let mut db = own_rows();
    let (witness, spec) = ("SELECT witness(detprov.everything('s'))", "SELECT detprov.export_spec('s')");
    enumerate(&mut db, "read committed", "sequential");
    assert!(!db.one(witness).contains("SET enable"));
    enumerate(&mut db, "serializable", "sequential");
    assert_eq!(db.one(witness).matches("SET enable_indexscan = off;").count(), 2);

    db.run("CREATE INDEX by_v ON t (v); ANALYZE t; SET enable_seqscan = off");
    enumerate(&mut db, "serializable", "server");
    db.run("RESET enable_seqscan");
    for text in [db.one(witness), db.one(spec)] {
        assert_eq!(text.matches("SET enable_seqscan = off;").count(), 2, "{text}");
        assert!(!text.contains("enable_indexscan"), "{text}");
    }
    let text = db.one(spec);
    assert!(text.contains("CREATE INDEX by_v") && text.contains("ANALYZE "), "{text}");
}
