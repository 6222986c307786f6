//! Spaces as schemas: names, replacement, privileges, relations, tokens and dumps.

use detprov_tests::Db;
use detprov_tests::server::capture;

const LIST: &str = "SELECT space, determinations, depth FROM detprov.spaces";

fn add_relation(db: &mut Db, name: &str, select: &str, from: &str) {
    let query = format!("SELECT {select}, detprov.everything('s') AS support {from}");
    db.run(&format!("SELECT detprov.add_relation('s', '{name}', $q${query}$q$)"));
}

#[test]
fn making_replacing_and_dropping_are_transactional() {
    let mut db = Db::create();
    assert_eq!(db.one("SELECT * FROM detprov.create_space('s', 4)"), "s|4|1");
    db.run("CREATE TABLE kept AS SELECT detprov.everything('s') AS x");
    for change in ["create_space('s', 9)", "drop_space('s')"] {
        db.run(&format!("BEGIN; SELECT detprov.{change}"));
        db.fails("SELECT cardinality(x) FROM kept", "42704");
        db.run("ROLLBACK");
        assert_eq!(db.one("SELECT cardinality(x) FROM kept"), "4");
    }
    db.run(r#"SELECT detprov.create_space('a "b"', 0), detprov.create_space('one', 1); ALTER SCHEMA s RENAME TO t"#);
    assert_eq!(db.rows(LIST), [r#"a "b"|0|0"#, "one|1|0", "t|4|1"]);
    assert_eq!(db.one("SELECT x = detprov.everything('t'), qdepth(x) FROM kept"), "t|0");
    db.login("postgres").run(r#"DROP SCHEMA t CASCADE; SELECT detprov.drop_space('a "b"')"#);
    assert_eq!(db.rows(LIST), ["one|1|0"]);
    db.fails("SELECT qdepth(x) FROM kept", "42704");
}

#[test]
fn bad_names_and_sizes_change_nothing() {
    let mut db = Db::create();
    db.run("CREATE SCHEMA mine; CREATE TABLE mine.t AS SELECT 1");
    for (call, sqlstate) in [
        ("create_space('mine', 2)", "42P06"),
        ("create_space('public', 2)", "42P06"),
        ("create_space('detprov', 2)", "42P06"),
        ("create_space('pg_temp', 2)", "22023"),
        ("create_space('', 2)", "22023"),
        ("create_space(repeat('n', 64), 2)", "22023"),
        ("create_space(NULL, 2)", "22004"),
        ("create_space('s', NULL::bigint)", "22004"),
        ("create_space('s', -1)", "22023"),
        ("create_space('s', 5000000000)", "22023"),
        ("drop_space('mine', cascade => true)", "42704"),
        ("drop_space('nowhere')", "42704"),
    ] {
        db.fails(&format!("SELECT detprov.{call}"), sqlstate);
    }
    assert_eq!(db.one("TABLE mine.t"), "1");
    assert!(db.rows(LIST).is_empty());
}

#[test]
fn the_users_own_objects_are_not_dropped_unasked() {
    let mut db = Db::create();
    db.run("SELECT detprov.create_space('s', 2)");
    add_relation(&mut db, "r", "1 AS a", "");
    db.run("CREATE VIEW mine AS TABLE s.r; CREATE TABLE s.notes AS SELECT 'kept'");
    for call in ["create_space('s', 3)", "drop_space('s')"] {
        let error = db.fails(&format!("SELECT detprov.{call}"), "2BP01");
        assert!(error.detail().unwrap().contains("mine") && error.hint().unwrap().contains("cascade"));
    }
    db.run("DROP VIEW mine; SELECT detprov.create_space('s', 3)");
    assert_eq!(db.one("SELECT to_regclass('s.r'), * FROM s.notes"), "|kept");
    db.fails("SELECT detprov.drop_space('s')", "2BP01");
    db.run("SELECT detprov.drop_space('s', cascade => true)");
    assert_eq!(db.one("SELECT to_regnamespace('s')"), "");
}

#[test]
fn another_role_needs_a_grant() {
    let mut db = Db::create();
    let (ann, bob) = (db.create_role(), db.create_role());
    let (mut owner, mut guest) = (db.login(&ann), db.login(&bob));
    owner.run("SELECT detprov.create_space('s', 2)");
    add_relation(&mut owner, "r", "'secret' AS a", "");
    let depth = format!("SELECT qdepth('{}'::support)", owner.one("SELECT detprov.chosen('s', 'd1')"));
    let changes = ["SELECT detprov.create_space('s', 3)", "SELECT detprov.drop_space('s')"];
    let tokens = "SELECT tuple FROM detprov.tokens('s')";
    for sql in [&depth, "SELECT detprov.determinations('s')", tokens].iter().chain(&changes) {
        guest.fails(sql, "42501");
    }
    assert!(guest.rows(LIST).is_empty());
    db.fails(changes[0], "42501");

    owner.run(&format!("GRANT USAGE ON SCHEMA s TO {bob}"));
    assert_eq!(guest.one(&depth), "1");
    guest.fails(tokens, "42501");
    owner.run(&format!("GRANT SELECT ON ALL TABLES IN SCHEMA s TO {bob}"));
    assert_eq!(guest.one(tokens), r#"{"a": "secret"}"#);
    for sql in changes {
        guest.fails(sql, "42501");
    }
    owner.run(&format!("REVOKE USAGE ON SCHEMA s FROM {bob}"));
    guest.fails(&depth, "42501");

    db.run(&format!("REVOKE CREATE ON DATABASE {} FROM {bob}; DROP OWNED BY {ann}", db.name));
    guest.fails(changes[0], "42501");
    assert!(db.rows(LIST).is_empty());
}

#[test]
fn a_guests_table_does_not_turn_a_schema_into_a_space() {
    let mut db = Db::create();
    let role = db.create_role();
    db.run(&format!("CREATE SCHEMA shared; GRANT ALL ON SCHEMA shared TO {role}"));
    db.login(&role)
        .run("SELECT detprov.create_space('s', 2); ALTER TABLE s._detprov_space SET SCHEMA shared");
    db.fails("SELECT detprov.create_space('shared', 2)", "42P06");
    assert!(db.rows(LIST).is_empty());
}

#[test]
fn a_damaged_space_says_so_and_can_be_replaced() {
    let mut db = Db::create();
    db.run(r"SELECT detprov.create_space('s', 2); UPDATE s._detprov_space SET bytes = '\x01ff'");
    db.login("postgres").fails("SELECT detprov.everything('s')", "XX001");
    assert_eq!(db.one("SELECT determinations FROM detprov.create_space('s', 3)"), "3");
}

#[test]
fn equal_tuples_share_a_row_and_each_keeps_its_token() {
    let mut db = Db::create();
    db.run(
        "SELECT detprov.create_space('s', 2);
         CREATE TABLE plain (a text, b json, c uuid, d smallint);
         INSERT INTO plain SELECT CASE i % 3 WHEN 0 THEN '' WHEN 1 THEN long END, '{}', NULL, -1
         FROM generate_series(1, 3000) i, (SELECT string_agg(md5(n::text), '') FROM generate_series(1, 100) n) v (long)",
    );
    add_relation(&mut db, "r", "plain.*", "FROM plain");
    let rows = db.rows("SELECT length(a), b, c, d, multiplicity(kprov, 1) FROM s.r ORDER BY 1");
    assert_eq!(rows, ["0|{}||-1|1000", "3200|{}||-1|1000", "|{}||-1|1000"]);
    let tuples = |from| format!("SELECT md5(tuple::text), count(*) FROM {from} GROUP BY 1 ORDER BY 1");
    assert_eq!(db.rows(&tuples("detprov.tokens('s')")), db.rows(&tuples("plain, to_jsonb(plain) AS tuple")));
}

#[test]
fn tokens_outlive_their_relation_while_another_holds_them() {
    let mut db = Db::create();
    db.run("SELECT detprov.create_space('s', 2)");
    add_relation(&mut db, "r", "a", "FROM generate_series(1, 2) a");
    db.run("SELECT detprov.create_view('s', 'v', 'SELECT a FROM r WHERE a = 2')");
    add_relation(&mut db, "r", "7 AS a", "");
    assert_eq!(
        db.rows("SELECT token, relation, tuple FROM detprov.tokens('s')"),
        [r#"x2|r|{"a": 2}"#, r#"x3|r|{"a": 7}"#]
    );
}

#[test]
fn clashing_names_of_tables_and_columns() {
    let mut db = Db::create();
    db.run(
        "CREATE SCHEMA a; CREATE SCHEMA b;
         CREATE TABLE a.t AS SELECT 1 AS support, 2 AS support_, 3 AS kprov;
         CREATE TABLE b.t AS SELECT 4 AS n;
         SELECT detprov.add_transaction('w', 't', 'UPDATE a.t SET kprov = 5; UPDATE b.t SET n = 6');
         SELECT detprov.enumerate('w', 'read committed', space => 's')",
    );
    assert_eq!(db.one("SELECT support__, support_, kprov_, status(support) FROM s.t"), "1|2|5|robust");
    assert_eq!(db.one("SELECT n FROM s.b_t"), "6");
}

#[test]
fn the_default_name_gets_the_role_when_another_role_has_it() {
    let mut db = Db::create();
    let roles = [db.create_role(), db.create_role()];
    let [mut first, mut second] = roles.each_ref().map(|role| db.login(role));
    let enumerate = |db: &mut Db, workload: &str| {
        db.run(&format!("SELECT detprov.add_transaction('{workload}', 't', 'SELECT 1')"));
        db.one(&format!("SELECT space FROM detprov.enumerate('{workload}', 'read committed')"))
    };
    // The second does not wait for the first, who has not yet committed.
    first.run("BEGIN");
    for _ in 0..2 {
        assert_eq!(enumerate(&mut first, "My Demo"), "my_demo_read_committed");
        assert_eq!(enumerate(&mut second, "My Demo"), format!("my_demo_read_committed_{}", roles[1]));
        first.run("COMMIT; BEGIN");
    }
    let long = ["a", "b"].map(|end| enumerate(&mut second, &format!("{}{end}", "w".repeat(60))));
    assert!(long[0] != long[1] && long[0].len() == 63);
}

#[test]
fn any_encoding_schema_and_search_path() {
    let mut db = Db::create_with("TEMPLATE template0 ENCODING 'LATIN1'");
    db.run(
        r#"DROP EXTENSION detprov; CREATE SCHEMA "Ext"; CREATE EXTENSION detprov SCHEMA "Ext";
           CREATE SCHEMA odd; CREATE DOMAIN odd.text AS int; CREATE DOMAIN odd.jsonb AS int;
           CREATE FUNCTION odd.wrong(text, text) RETURNS boolean RETURN 1 / (random() * 0)::int = 1;
           CREATE OPERATOR odd.= (LEFTARG = text, RIGHTARG = text, FUNCTION = odd.wrong);
           CREATE OPERATOR odd.<> (LEFTARG = text, RIGHTARG = text, FUNCTION = odd.wrong);
           SET search_path = odd, pg_catalog"#,
    );
    for _ in 0..2 {
        db.run(
            r#"SELECT detprov.create_space('é', $$SELECT 'c' AS component, ARRAY['ü', v] AS path FROM unnest(ARRAY['à', 'ß']) v$$);
               SELECT detprov.add_relation('é', 'ñ', $$SELECT 'ÿ' AS "ø", detprov.chosen('é', 'ß') AS support$$)"#,
        );
    }
    assert_eq!(db.one(r#"SELECT "ø", "Ext".qdepth(support) FROM "é"."ñ""#), "ÿ|2");
    assert_eq!(db.rows("SELECT label FROM detprov.determinations('é')"), ["ü |> à", "ü |> ß"]);
    assert_eq!(db.one("SELECT * FROM detprov.tokens('é')"), r#"x1|ñ|{"ø": "ÿ"}|"#);
    assert_eq!(db.one(LIST), "é|2|2");
    assert_eq!(db.fails("SELECT detprov.everything('è')", "42704").message(), r#"space "è" does not exist"#);
}

#[test]
fn a_restored_space_answers_the_same_and_still_goes_with_the_extension() {
    let (mut db, mut copy) = (Db::create(), Db::create());
    db.run(
        "SELECT detprov.create_space('s', 100); CREATE TABLE kept AS SELECT detprov.chosen('s', 'd7') AS x",
    );
    add_relation(&mut db, "r", "1 AS a", "");
    copy.psql(&capture(db.program("pg_dump"), b"").unwrap()).unwrap();
    for sql in
        ["TABLE detprov.spaces", "SELECT witness(x & support) FROM kept, s.r", "SELECT detprov.tokens('s')"]
    {
        assert_eq!(copy.one(sql), db.one(sql));
    }
    for db in [&mut db, &mut copy] {
        db.run("DROP EXTENSION detprov CASCADE; CREATE EXTENSION detprov");
        assert_eq!(db.one("SELECT to_regnamespace('s')"), "");
        assert_eq!(db.one("SELECT depth FROM detprov.create_space('s', 2)"), "1");
    }
}
