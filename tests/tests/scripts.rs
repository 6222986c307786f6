//! Scripts do in an enumeration what they do in psql itself.

use detprov_tests::Db;

const TABLES: &str = "CREATE TABLE t (k int PRIMARY KEY, v text); INSERT INTO t VALUES (1, 'it''s a \\ \"b\"');
                      CREATE TABLE late (k int UNIQUE DEFERRABLE INITIALLY DEFERRED); INSERT INTO late VALUES (1)";

/// Runs a session alone, in both, and compares the final table.
#[track_caller]
fn agrees_with_psql(script: &str) {
    let mut db = Db::create();
    db.run(TABLES);
    db.client.execute("SELECT detprov.add_session('w', 's', $1)", &[&script]).unwrap();
    assert_eq!(
        db.one("SELECT determinations FROM detprov.enumerate('w', 'read committed', space => 'sp')"),
        "1"
    );
    db.psql(&format!("\\unset ON_ERROR_STOP\n{script}")).unwrap();
    let real = db.rows("SELECT k, v FROM t ORDER BY k");
    assert!(real.len() > 1);
    assert_eq!(db.rows("SELECT k, v FROM sp.t ORDER BY k"), real);
}

#[test]
fn variables_and_quoting() {
    agrees_with_psql(
        r#"\set column v
        \set two 1 '+' 1
        \set odd 'a\tb''\x41\\' "q r"
        SELECT v, k AS "K", NULL AS two FROM t \gset old_
        INSERT INTO t (k, :"column") VALUES (:two, :'old_v'), (:old_K + 2, :'odd');
        SELECT NULL AS two \gset
        INSERT INTO t VALUES (4, concat(:{?two}, :{?odd}, ':odd', $x$:odd;$x$, E'\';', (ARRAY[1, 2, 3])[2:3]::text)) /* /* ; */ */;;
        \unset odd \\ INSERT INTO t VALUES (5, :{?odd}::text)"#,
    );
}

#[test]
fn branches() {
    agrees_with_psql(
        r"SELECT k = 1 AS one, k = 2 AS two, NULL::boolean AS unknown FROM t \gset
        BEGIN;
        \if :two
          INSERT INTO t VALUES (2, 'first');
        \elif :one
          \if :unknown
            INSERT INTO t VALUES (3, 'null');
          \elif Of
            ROLLBACK;
          \else
            INSERT INTO t VALUES (4, 'else');
          \endif
        \else
          INSERT INTO t VALUES (5, 'last');
        \endif
        COMMIT;",
    );
}

#[test]
fn the_status_after_each_kind_of_failure() {
    agrees_with_psql(
        r"INSERT INTO t VALUES (1, 'duplicate');
        INSERT INTO t VALUES (2, :'ERROR' || :'SQLSTATE' || :ROW_COUNT), (3, NULL);
        INSERT INTO t VALUES (4, :'ERROR' || :'SQLSTATE' || :ROW_COUNT || :'LAST_ERROR_SQLSTATE');
        INSERT INTO late VALUES (1) RETURNING k \gset
        INSERT INTO t VALUES (5, :{?k} || :'SQLSTATE');
        BEGIN; INSERT INTO late VALUES (1); COMMIT;
        INSERT INTO t VALUES (6, :'SQLSTATE');
        BEGIN; SELECT 1 / (k - 1) FROM t; \set why :SQLSTATE
        INSERT INTO t VALUES (7, 'skipped'); COMMIT;
        INSERT INTO t VALUES (8, :'ERROR' || :'why' || :'LAST_ERROR_SQLSTATE');
        BEGIN; SAVEPOINT s; INSERT INTO t VALUES (1, 'duplicate'); \set why :SQLSTATE
        ROLLBACK TO s; INSERT INTO t VALUES (9, :'why' || :'ERROR'); END;",
    );
}

#[test]
fn a_transaction_in_a_branch_runs_only_if_the_branch_does() {
    agrees_with_psql(
        r"INSERT INTO t VALUES (2, 'first try');
        \if :ERROR
          INSERT INTO t VALUES (3, 'second try');
        \endif
        INSERT INTO t VALUES (2, 'first try');
        \if :ERROR
          BEGIN; INSERT INTO t VALUES (4, 'second try'); COMMIT;
        \endif",
    );
}

#[test]
fn a_script_as_an_editor_saves_it_in_latin1() {
    let mut db = Db::create_with("TEMPLATE template0 ENCODING LATIN1");
    db.run("CREATE TABLE café (\"Prix é\" int); INSERT INTO café VALUES (1)");
    let script = "begin;;\r\nselect \"Prix é\" + 1 as où from CAFé \\GSET -- é\r\nUpdate café set \"Prix é\" = :où;\r\nEnd;";
    db.client.execute("SELECT detprov.add_transaction('w', 'é', $1)", &[&script]).unwrap();
    db.run("SELECT detprov.enumerate('w', 'read committed', space => 'sp')");
    assert_eq!(db.one("SELECT \"Prix é\" FROM sp.café"), "2");
}
