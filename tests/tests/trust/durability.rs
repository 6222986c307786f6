//! Dumps, standbys and crashes.

use std::thread;

use detprov_tests::server::capture;
use detprov_tests::{Db, Server, samples};

use crate::hard::{self, Backend};

/// The stable answers, and those that only the same build has to repeat.
fn all_answers(db: &Db) -> String {
    let exact =
        "SELECT name, support, kprov, witness(support), explain_support(support) FROM a_kept ORDER BY 1;
                 SELECT * FROM detprov.isolation_levels l ORDER BY l::text;";
    samples::answers(db) + &db.psql(exact).unwrap()
}

fn filled_server() -> (Server, Db) {
    let server = Server::create();
    let mut db = Db::on(&server);
    db.run("CREATE EXTENSION detprov");
    samples::fill(&db);
    (server, db)
}

fn run(db: &Db, program: &str, arguments: &[&str]) -> String {
    let mut command = db.program(program);
    command.args(arguments);
    capture(command, b"").unwrap_or_else(|printed| panic!("{program} {arguments:?}:\n{printed}"))
}

/// Dumps a cluster in one format, restores it in a new one, and goes on working there.
fn survives_a_dump(dump: &[&str], restore: &[&str]) {
    let (old_server, mut old) = filled_server();
    old.run("CREATE ROLE ann LOGIN; CREATE ROLE ben LOGIN; GRANT CREATE ON DATABASE postgres TO ann");
    old.run("GRANT ALL ON doctor TO ann");
    old.login("ann").run(
        "SELECT detprov.add_transaction('oncall', 'ann', 'DELETE FROM doctor');
         SELECT detprov.enumerate('oncall', 'serializable', space => 'anns')",
    );
    let file = old_server.socket.join("dump");
    let file = file.to_str().unwrap();
    run(&old, "pg_dump", &[dump, &["--no-sync", "--file", file]].concat());

    let new_server = Server::create();
    let mut new = Db::on(&new_server);
    // In the other order, so that each has the OID that the other had.
    new.run(
        "CREATE ROLE ben LOGIN; CREATE ROLE ann LOGIN; CREATE TABLE burns_oids (); DROP TABLE burns_oids",
    );
    let printed = run(&new, restore[0], &[&restore[1..], &[file]].concat());
    assert!(!printed.to_lowercase().contains("warning"), "{printed}");
    assert_eq!(all_answers(&new), all_answers(&old));

    let visible = "SELECT name FROM detprov.workloads UNION ALL SELECT space FROM detprov.spaces";
    assert_eq!(new.login("ann").rows(visible), ["ann", "anns"]);
    assert!(new.login("ben").rows(visible).is_empty());

    for sql in [
        "SELECT * FROM detprov.enumerate('race', 'lenient', space => 'raced')",
        "SELECT detprov.create_view('rr', 'tally', 'SELECT count(*) FROM doctor WHERE on_call');
         SELECT count, conditioned(kprov, 1) FROM rr.tally ORDER BY 1",
        "SELECT detprov.drop_space('flat'); SELECT to_regnamespace('flat')",
    ] {
        assert_eq!(new.rows(sql), old.rows(sql), "{sql}");
    }
}

#[test]
fn a_plain_dump_keeps_everything() {
    survives_a_dump(&[], &["psql", "-Xq", "-v", "ON_ERROR_STOP=1", "--file"]);
}

#[test]
fn a_custom_dump_keeps_everything() {
    survives_a_dump(&["--format=custom"], &["pg_restore", "--single-transaction", "--dbname=postgres"]);
}

#[test]
fn a_parallel_dump_keeps_everything() {
    survives_a_dump(&["--format=directory", "--jobs=3"], &["pg_restore", "--jobs=3", "--dbname=postgres"]);
}

#[test]
fn a_standby_gives_the_same_answers() {
    let primary = Server::create();
    let standby = primary.standby();
    let mut db = Db::on(&primary);
    db.run("CREATE EXTENSION detprov");
    samples::fill(&db);

    let mut copy = Db::on(&standby);
    let catch_up = |db: &mut Db, copy: &mut Db| {
        let replayed =
            format!("SELECT pg_last_wal_replay_lsn() >= '{}'", db.one("SELECT pg_current_wal_flush_lsn()"));
        hard::wait_until("the standby catches up", || copy.one(&replayed) == "t");
    };
    catch_up(&mut db, &mut copy);
    assert_eq!(all_answers(&copy), all_answers(&db));
    copy.fails("SELECT detprov.enumerate('oncall', 'serializable')", "25006");

    // A connection that has read a space sees the one that replaces it.
    let size = "SELECT cardinality(detprov.everything('flat'))";
    assert_eq!(copy.one(size), "200000");
    db.run("SELECT detprov.create_space('flat', 7)");
    catch_up(&mut db, &mut copy);
    assert_eq!(copy.one(size), "7");
}

#[test]
fn a_crash_leaves_no_half_made_space() {
    let (server, mut db) = filled_server();
    db.run(hard::RACE);
    let objects = "SELECT nspname, relname FROM pg_namespace n LEFT JOIN pg_class ON relnamespace = n.oid
                    WHERE nspname !~ '^pg_' ORDER BY 1, 2";
    let before = (all_answers(&db), db.rows(objects));

    // One space is written but not committed, and another is being replaced.
    db.run("BEGIN; SELECT detprov.enumerate('oncall', 'serializable', space => 'uncommitted')");
    // Another's commit flushes that much of the log.
    Db::on(&server).run("CREATE TABLE flush (); DROP TABLE flush");
    let backend = Backend::of(&mut db);
    thread::scope(|scope| {
        let work = scope
            .spawn(|| db.client.batch_execute("SELECT detprov.enumerate('crowd', 'read committed', 'rr')"));
        backend.wait_for_work(hard::A_WHILE, || work.is_finished());
        assert!(!work.is_finished(), "the enumeration ended before the crash");
        server.crash();
        assert!(work.join().unwrap().is_err());
    });

    let mut db = Db::on(&server);
    assert_eq!((all_answers(&db), db.rows(objects)), before);
    db.run("SELECT detprov.enumerate('oncall', 'serializable', space => 'uncommitted')");
}
