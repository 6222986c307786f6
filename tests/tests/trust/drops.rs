//! PostgreSQL's own ways of dropping things leave nothing dangling.

use detprov_tests::server::capture;
use detprov_tests::{Db, samples};

const WORK: &str = "
    CREATE SCHEMA mine; CREATE TABLE mine.t (v int); INSERT INTO mine.t VALUES (0);
    SELECT detprov.add_transaction('w', 't' || i, 'UPDATE mine.t SET v = ' || i) FROM generate_series(1, 2) i;
    SELECT detprov.register_isolation('own', 'SI');
    SELECT detprov.enumerate('w', 'own', space => 's')";

/// Everything that a dump would keep, less the random key with which pg_dump guards psql.
fn contents(db: &Db) -> Vec<String> {
    let dump = capture(db.program("pg_dump"), b"").unwrap();
    let kept = |line: &&str| !line.contains("restrict ") && !line.contains("pg_catalog.setval");
    dump.lines().filter(kept).map(str::to_owned).collect()
}

#[test]
fn drop_schema_drops_the_space() {
    let mut db = Db::create();
    db.run(WORK);
    db.run("SELECT detprov.drop_space('s'); CREATE TABLE kept (support support)");
    let without = contents(&db);
    db.run("SELECT detprov.enumerate('w', 'own', space => 's'); INSERT INTO kept SELECT support FROM s.t");
    let mut other = db.login("postgres");
    other.run("SELECT qdepth(support) FROM kept");

    db.run("DROP SCHEMA s CASCADE");
    assert!(db.rows("TABLE detprov.spaces").is_empty());
    db.fails("SELECT detprov.fates('s')", "42704");
    other.fails("SELECT qdepth(support) FROM kept", "42704");
    db.run("TRUNCATE kept");
    assert_eq!(contents(&db), without);

    // A schema that the user makes under that name is theirs, and no space.
    db.run("CREATE SCHEMA s; CREATE TABLE s.precious ()");
    assert!(db.try_rows("SELECT detprov.enumerate('w', 'own', space => 's')").is_err());
    db.run("TABLE s.precious");
}

#[test]
fn drop_owned_drops_a_roles_work() {
    let mut db = Db::create();
    let empty = contents(&db);
    let role = db.create_role();
    db.login(&role).run(WORK);
    db.run(&format!("DROP OWNED BY {role}; DROP ROLE {role}"));
    assert_eq!(contents(&db), empty);

    db.run(&format!("CREATE ROLE {role} LOGIN"));
    let left = "SELECT name FROM detprov.workloads UNION ALL SELECT space FROM detprov.spaces
                UNION ALL SELECT l::text FROM detprov.isolation_levels l WHERE l::text ~ '\\mown\\M'";
    assert!(db.login(&role).rows(left).is_empty());
}

#[test]
fn reassign_owned_hands_over_a_space() {
    let mut db = Db::create();
    let (leaver, heir) = (db.create_role(), db.create_role());
    db.login(&leaver).run(WORK);
    db.run(&format!("REASSIGN OWNED BY {leaver} TO {heir}; DROP OWNED BY {leaver}; DROP ROLE {leaver}"));
    let mut heir = db.login(&heir);
    assert_eq!(heir.one("SELECT max(qdepth(support)) FROM s.t"), "1");
    heir.run("SELECT detprov.drop_space('s')");
}

#[test]
fn drop_extension_cascade_leaves_only_the_users_own() {
    let mut db = Db::create();
    samples::fill(&db);
    let role = db.create_role();
    db.login(&role).run(WORK);

    db.run("DROP EXTENSION detprov CASCADE");
    let left = db.rows(
        "SELECT nspname, relname FROM pg_namespace n LEFT JOIN pg_class ON relnamespace = n.oid AND relkind <> 'i'
          WHERE nspname !~ '^pg_|^information_schema$' ORDER BY 1, 2",
    );
    assert_eq!(
        left,
        ["mine|t", "public|a_kept", "public|cell", "public|doctor", "public|span", "public|stock"]
    );

    // The connection still has the library loaded, with whatever it remembers of the old types.
    db.run("DROP SCHEMA mine CASCADE; CREATE EXTENSION detprov");
    db.run(WORK);
    assert_eq!(db.one("SELECT max(qdepth(support)) FROM s.t"), "1");
}
