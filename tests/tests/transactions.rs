//! Workloads, levels and the spaces that `detprov.enumerate` makes of them.

use detprov_tests::Db;

const ACCOUNTS: &str =
    "CREATE TABLE account (id int PRIMARY KEY, balance int); INSERT INTO account VALUES (1, 100), (2, 50)";

/// A database with the accounts and the workload `w`, whose transactions are a, b and so on.
fn with_workload(scripts: &[&str]) -> Db {
    let mut db = Db::create();
    db.run(ACCOUNTS);
    define(&mut db, scripts);
    db
}

fn define(db: &mut Db, scripts: &[&str]) {
    db.run("SELECT detprov.drop_workload(workload) FROM detprov.workloads GROUP BY workload");
    for (name, script) in ('a'..).zip(scripts) {
        db.run(&format!("SELECT detprov.add_transaction('w', '{name}', $script${script}$script$)"));
    }
}

#[test]
fn a_hundred_independent_pairs_are_two_to_the_hundred() {
    let mut db = Db::create();
    db.run("CREATE TABLE t (k int PRIMARY KEY, v text); INSERT INTO t SELECT generate_series(1, 100), 'old';
            SELECT detprov.add_transaction('w', side || k, format('UPDATE t SET v = %L WHERE k = %s', side, k))
            FROM t, unnest('{a, b}'::text[]) AS side");
    let found = "SELECT determinations = 2::numeric ^ 100, depth, anomalies FROM detprov.enumerate('w', 'read committed', 's')";
    assert_eq!(db.one(found), "t|1|0");
    assert_eq!(
        db.one("SELECT 2::numeric ^ 100 - cardinality(support_union(support)) = 1 FROM s.t WHERE v = 'a'"),
        "t"
    );
    assert_eq!(
        db.one("SELECT cardinality(support_intersect(support)), count(*) FROM s.t WHERE v = 'b'"),
        "1|100"
    );
}

#[test]
fn each_anomaly_has_its_name_and_its_class() {
    let read = |id| format!("SELECT balance FROM account WHERE id = {id};");
    let write = |id| format!("UPDATE account SET balance = 0 WHERE id = {id};");
    let add = "SELECT balance FROM account WHERE id = 1 \\gset\nUPDATE account SET balance = :balance + 1 WHERE id = 1";
    let count = "SELECT count(*) FROM account WHERE balance > 500;";
    let insert = |id| format!("INSERT INTO account VALUES ({id}, 900);");
    let cases = [
        ("read committed", [add.to_owned(), add.to_owned()], "lost update|G-single"),
        ("read committed", [read(1) + &read(2), write(1) + &write(2)], "read skew|G-single"),
        ("read committed", [read(1) + &read(1), write(1)], "non-repeatable read|G-single"),
        ("read committed", [count.repeat(2), insert(3)], "phantom|G-single"),
        ("repeatable read", [read(1) + &write(2), read(2) + &write(1)], "write skew|G2-item"),
        ("repeatable read", [count.to_owned() + &insert(3), count.to_owned() + &insert(4)], "write skew|G2"),
        ("RU", [read(1), write(1) + "ROLLBACK"], "dirty read|G1a"),
        ("RU", [read(1), write(1) + "UPDATE account SET balance = 7 WHERE id = 1"], "dirty read|G1b"),
    ];
    let mut db = with_workload(&[]);
    for (level, [a, b], expected) in cases {
        define(&mut db, &[&a, &b]);
        db.run(&format!("SELECT detprov.enumerate('w', '{level}', 's')"));
        assert_eq!(
            db.rows("SELECT DISTINCT anomaly, class FROM detprov.anomalies('s')"),
            [expected],
            "{a} {b}"
        );
    }
    define(&mut db, &[&(read(1) + &write(2)), &write(1), "SELECT * FROM account"]);
    assert_eq!(db.one("SELECT anomalies FROM detprov.enumerate('w', 'repeatable read', 's')"), "1");
    assert_eq!(
        db.one("SELECT anomaly, cycle FROM detprov.anomalies('s')"),
        "read-only anomaly|a -rw-> b -wr-> c -rw-> a"
    );
}

#[test]
fn a_cycle_that_a_serial_order_explains_is_no_anomaly() {
    let increment = "UPDATE account SET balance = balance + 1 WHERE id = 1";
    let mut db = with_workload(&[increment, increment]);
    assert_eq!(db.one("SELECT anomalies FROM detprov.enumerate('w', 'read committed', 's')"), "0");
    assert_eq!(db.rows("SELECT label FROM detprov.determinations('s')"), ["a < b", "b < a"]);
    // Nor is the gap that a rolled-back transaction leaves in a sequence.
    db.run("CREATE TABLE log (id serial, seen bigint)");
    let log = "INSERT INTO log (seen) VALUES (0); UPDATE account SET balance = balance + 1 WHERE id = 1";
    define(&mut db, &[log, log, "INSERT INTO log (seen) VALUES (0); ROLLBACK"]);
    assert_eq!(db.one("SELECT anomalies FROM detprov.enumerate('w', 'read committed', 's')"), "0");
}

#[test]
fn result_rows_carry_polynomials_or_tokens_of_their_own() {
    let mut db = with_workload(&[
        "SELECT DISTINCT true AS pair FROM account AS x, account AS y; SELECT sum(balance) FROM account",
    ]);
    db.run("SELECT detprov.enumerate('w', 'serializable', 's')");
    assert_eq!(
        db.rows("SELECT step, regexp_split_to_table(conditioned(kprov, 1), ' [+] ') FROM detprov.results('s') ORDER BY 1, 2"), ["1|2*x1*x2", "1|x1^2", "1|x2^2", "2|x3"]
    );
    assert_eq!(
        db.one("SELECT tuple, writer FROM detprov.tokens('s') WHERE token = 'x3'"),
        r#"{"sum": 150}|a"#
    );
}

#[test]
fn a_locking_read_comes_from_the_version_that_it_waited_for() {
    let mut db = with_workload(&[
        "UPDATE account SET balance = 0 WHERE id = 1",
        "SELECT id FROM account WHERE id = 1 FOR UPDATE",
    ]);
    db.run("SELECT detprov.enumerate('w', 'read committed', 's', '{a, b, a, b}')");
    assert_eq!(db.one("SELECT writer FROM detprov.results('s') JOIN detprov.tokens('s') ON token = conditioned(kprov, 1)"), "a");
    let events = db.rows("SELECT txn || ' ' || event FROM detprov.timeline('s', 1)");
    assert_eq!(events, ["a ran", "b waits", "a committed", "b resumes", "b committed"]);
}

#[test]
fn after_orders_transactions() {
    let mut db = with_workload(&["UPDATE account SET balance = 0 WHERE id = 1"]);
    db.run("SELECT detprov.add_transaction('w', 'b', 'SELECT balance FROM account WHERE id = 1', after => '{a}')");
    assert_eq!(db.one("SELECT determinations, depth FROM detprov.enumerate('w', 'SI', 's')"), "1|0");
    assert_eq!(db.one("SELECT tuple FROM detprov.results('s')"), r#"{"balance": 0}"#);
    db.run("SELECT detprov.add_transaction('w', 'a', 'SELECT 1', after => '{b}')");
    assert_eq!(
        db.fails("SELECT detprov.enumerate('w', 'SI')", "22023").message(),
        "cycle in after: a after b after a"
    );
    db.run("SELECT detprov.add_transaction('w', 'a', 'SELECT 1', after => '{z}')");
    assert!(db.fails("SELECT detprov.enumerate('w', 'SI')", "42704").message().contains("\"z\""));
}

#[test]
fn a_schedule_must_fit_its_workload() {
    let mut db = with_workload(&["SELECT 1; SELECT 2", "SELECT 1 / 0; SELECT 2"]);
    let run = |schedule: &str| {
        format!("SELECT determinations FROM detprov.enumerate('w', 'RC', schedule => '{schedule}')")
    };
    assert!(db.fails(&run("{a, a, a, c}"), "42704").message().contains("\"c\""));
    assert_eq!(
        db.fails(&run("{a, a, b}"), "22023").message(),
        "the schedule leaves steps over: the end of \"a\""
    );
    db.fails(&run("{a, NULL}"), "22004");
    // b aborts at its first step, so its later turns may be there or not.
    assert_eq!([db.one(&run("{a, a, a, b}")), db.one(&run("{b, a, b, a, b, a}"))], ["1", "1"]);
}

#[test]
fn a_level_of_ones_own_is_checked_and_listed() {
    let mut db = with_workload(&["SELECT 1"]);
    for lists in [
        "forbid => 'g2, G0', discretion => '{batch}'",
        "forbid => ARRAY['G2', 'G0'], discretion => 'batch'",
        "forbid => 'G0,G2', discretion => ARRAY['batch']",
        "forbid => ARRAY['G2', 'G0'], discretion => ARRAY['batch']",
    ] {
        db.run(&format!("SELECT detprov.register_isolation('Mine', 'si', {lists})"));
        let listed = "SELECT based_on, reads, write_conflict, forbid, discretion FROM detprov.isolation_levels WHERE NOT built_in";
        assert_eq!(db.one(listed), "SI|snapshot|first committer wins|{G0,G2}|{batch}");
    }
    assert_eq!(db.one("SELECT space FROM detprov.enumerate('w', 'MINE')"), "w_mine");
    for contradiction in [
        "'SER', discretion => 'victim', victim => 'oldest'",
        "'SI', reads => 'statement'",
        "'serializable', write_conflict => 'order'",
    ] {
        let error = db.fails(&format!("SELECT detprov.register_isolation('bad', {contradiction})"), "22023");
        assert!(error.message().contains("contradicts"), "{error}");
    }
    db.fails("SELECT detprov.register_isolation('bad', 'SER', forbid => 'G7')", "22023");
    db.fails("SELECT detprov.register_isolation('ser', 'RC')", "42710");
    db.fails("SELECT detprov.drop_isolation('SER')", "22023");
    db.run("SELECT detprov.drop_isolation('mine')");
    db.fails("SELECT detprov.drop_isolation('mine')", "42704");
}

#[test]
fn precise_predicate_locks_show_which_aborts_are_false_alarms() {
    let own = |id| {
        format!("SELECT balance FROM account WHERE id = {id}; UPDATE account SET balance = 0 WHERE id = {id}")
    };
    let mut db = with_workload(&[&own(1), &own(2)]);
    db.run("SELECT detprov.register_isolation('precise', 'serializable', predicate_locks => 'row');
            SELECT detprov.enumerate('w', 'serializable', 'coarse'), detprov.enumerate('w', 'precise', 'fine')");
    let aborts = |space| format!("SELECT count(*) FROM detprov.fates('{space}') WHERE sqlstate = '40001'");
    assert_eq!([db.one(&aborts("coarse")), db.one(&aborts("fine"))], ["2", "0"]);
}

#[test]
fn private_writes_install_their_columns_and_meet_constraints_at_commit() {
    let mut db = with_workload(&[]);
    db.run("CREATE TABLE t (k int PRIMARY KEY, a int, b int, total int GENERATED ALWAYS AS (a + b) STORED, CHECK (a + b < 10));
            INSERT INTO t VALUES (1, 0, 0)");
    let mut run = |scripts: [&str; 2]| {
        define(&mut db, &scripts);
        db.run("SELECT detprov.enumerate('w', 'RC', 's', '{a, b, a, b}')");
        db.one("SELECT (SELECT string_agg((k, a, b, total)::text, '' ORDER BY k) FROM s.t), sqlstate FROM detprov.fates('s') WHERE txn = 'b'")
    };
    assert_eq!(run(["UPDATE t SET a = 1", "UPDATE t SET b = 2"]), "(1,1,2,3)|");
    assert_eq!(run(["UPDATE t SET a = 6", "UPDATE t SET b = 6"]), "(1,6,0,6)|23514");
    assert_eq!(
        run(["INSERT INTO t VALUES (2, 1, 1)", "INSERT INTO t VALUES (2, 2, 2)"]),
        "(1,0,0,0)(2,1,1,2)|23505"
    );
}

#[test]
fn labels_are_ascii_where_the_encoding_needs_it() {
    let mut db = Db::create_with("ENCODING 'LATIN1' LOCALE 'C' TEMPLATE template0");
    db.run("CREATE TABLE \"prêt\" (v text); INSERT INTO \"prêt\" VALUES ('à');
            SELECT detprov.add_transaction('w', name, format('UPDATE \"prêt\" SET v = %L', name)) FROM unnest('{é, ü}'::text[]) AS name;
            SELECT detprov.register_isolation('b', 'SI', discretion => 'batch'), detprov.enumerate('w', 'b', 's', '{é, ü, é, ü}')");
    let labels = db.rows(
        "SELECT label, v FROM detprov.determinations('s') JOIN s.\"prêt\" ON support @> id ORDER BY id",
    );
    assert!(
        labels[0].starts_with("seal ") && labels[0].ends_with(" é < ü|é") && !labels[0].contains('▷'),
        "{labels:?}"
    );
}

#[test]
fn a_mistake_is_an_error_that_changes_nothing() {
    let mut db = with_workload(&["SELECT 1"]);
    db.run("CREATE SCHEMA mine; SELECT detprov.enumerate('w', 'serializable', 's')");
    let state = "SELECT ARRAY(SELECT (space, identity) FROM detprov.spaces), ARRAY(SELECT w FROM detprov.workloads AS w)";
    let before = db.one(state);
    assert!(
        db.fails("SELECT detprov.enumerate('w', 'read comitted', 's')", "42704")
            .hint()
            .unwrap()
            .contains("'read committed'")
    );
    db.fails("SELECT detprov.enumerate('nothing', 'serializable', 's')", "42704");
    db.fails("SELECT detprov.enumerate('w', 'serializable', 's', grain => 'page')", "22023");
    db.fails("SELECT detprov.enumerate(NULL, 'serializable')", "22004");
    assert!(db.client.batch_execute("SELECT detprov.enumerate('w', 'serializable', 'mine')").is_err());
    let error = db.fails("SELECT detprov.add_transaction('w', 'a', E'SELECT 1;\\nSELEC 2')", "42601");
    assert!(error.message().starts_with("transaction \"a\", line 2: "), "{error}");
    db.fails("SELECT detprov.drop_transaction('w', 'z')", "42704");
    assert_eq!(db.one(state), before);
    for (script, sqlstate) in [
        ("SELECT 1;\nSELECT * FROM acount", "42P01"),
        ("\\if false\nSELECT nothing FROM account;\n\\endif", "42703"),
    ] {
        define(&mut db, &["SELECT 1", script]);
        let error = db.fails("SELECT detprov.enumerate('w', 'serializable', 's')", sqlstate);
        assert!(error.message().starts_with("transaction \"b\", line 2: "), "{error}");
    }
    define(&mut db, &["SELECT 1"]);
    assert_eq!(db.one(state), before);
}

#[test]
fn of_two_pivots_serializable_dooms_the_one_that_scanned_first() {
    let own = |id| format!("UPDATE account SET balance = 0 WHERE id = {id}");
    let scripts = [own(1), own(2), "INSERT INTO account VALUES (3, 0)".to_owned()];
    let mut db = with_workload(&scripts.each_ref().map(String::as_str));
    for (first, second) in [(0, 1), (1, 0)] {
        let turns = [first, second, 2, 2, first, second];
        let schedule = turns.map(|txn| ["a", "b", "c"][txn]).join(",");
        db.run(&format!("SELECT detprov.enumerate('w', 'serializable', 's', '{{{schedule}}}')"));
        let predicted = db.rows("SELECT fate = 'committed' FROM detprov.fates('s')");
        let mut live = [db.connect(), db.connect(), db.connect()];
        let (mut begun, mut committed) = ([false; 3], ["f"; 3]);
        for txn in turns {
            if std::mem::replace(&mut begun[txn], true) {
                committed[txn] = if live[txn].batch_execute("COMMIT").is_ok() { "t" } else { "f" };
            } else {
                let begin = "SET enable_indexscan = off; SET enable_bitmapscan = off; BEGIN ISOLATION LEVEL SERIALIZABLE";
                begin
                    .split(';')
                    .chain([scripts[txn].as_str()])
                    .for_each(|sql| live[txn].batch_execute(sql).unwrap());
            }
        }
        assert_eq!(predicted, committed);
        assert_eq!(committed[first], "f");
        db.run("DELETE FROM account WHERE id = 3");
    }
}
