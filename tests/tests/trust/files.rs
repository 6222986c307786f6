//! Scripts, specs and programs as people save them give what clean ones do, and awkward names work.

use detprov_tests::Db;
use itertools::Itertools;

const LATIN1: &str = "ENCODING LATIN1 TEMPLATE template0";

const SCRIPT: &str = "BEGIN;
SELECT n FROM counter WHERE name = 'zoë' \\gset
\\if :{?n}
UPDATE counter SET n = :n + 1 WHERE name = 'zoë';
\\endif
COMMIT;
";

const SPEC: &str = "session a
setup { BEGIN; }
step a1 { UPDATE counter SET n = n + 1 WHERE name = 'zoë'; }
step a2 { COMMIT; }
session b
setup { BEGIN; }
step b1 { UPDATE counter SET n = n * 2 WHERE name = 'zoë'; }
step b2 { COMMIT; }
";

const PROGRAM: &str = "person(\"zoë\").
in(X) :- person(X), not out(X).
out(X) :- person(X), not in(X).
";

/// The ways in which an editor may save any text.
fn as_saved(text: &str) -> Vec<String> {
    let crlf = text.replace('\n', "\r\n");
    vec![
        format!("\u{feff}{text}"),
        format!("\u{feff}{crlf}"),
        crlf,
        text.trim_end().to_owned(),
        format!("\n\n\t{text}\n \n"),
    ]
}

/// What `question` answers after `load`, which takes the text as `$1`, in a database with those options.
fn outcome(db: &mut Db, load: &str, text: &str, question: &str) -> Vec<String> {
    db.run(
        "BEGIN; CREATE TABLE counter (name text PRIMARY KEY, n int); INSERT INTO counter VALUES ('zoë', 1)",
    );
    db.client.execute(load, &[&text]).unwrap_or_else(|error| panic!("{text:?}\nfailed: {error:?}"));
    let rows = db.rows(question);
    db.run("ROLLBACK");
    rows
}

fn assert_all_agree(load: &str, question: &str, clean: &str, others: &[String], expected: &[&str]) {
    let mut db = Db::create();
    for text in [clean.to_owned()].iter().chain(&as_saved(clean)).chain(others) {
        assert_eq!(outcome(&mut db, load, text, question), expected, "{text:?}");
    }
    assert_eq!(outcome(&mut Db::create_with(LATIN1), load, clean, question), expected, "in LATIN1");
}

const FINAL_COUNTS: &str = "SELECT FROM detprov.enumerate('w', 'read committed', space => 's') OFFSET 1;
                            SELECT name, n, status(support) FROM s.counter ORDER BY n";

#[test]
fn scripts() {
    let others = [
        SCRIPT.to_lowercase(),
        SCRIPT.replace("BEGIN", "Begin Work").replace("counter", "COUNTER").replace("COMMIT", "eNd"),
        SCRIPT.replace("counter", "public.\"counter\""),
        SCRIPT.replace("'zoë'", "$q$zoë$q$"),
        SCRIPT.replace("'zoë'", "U&'zo\\00EB'"),
        SCRIPT.replace(";\n", ";;\n ;\n"),
        SCRIPT.replace(";\n", "; -- it's done; \\gset :n\n/* COMMIT; /* nested; */ $$ */\n"),
        SCRIPT.replace("SELECT n", "SELECT n AS \"größe\"").replace(":n", ":größe").replace("?n", "?größe"),
    ];
    let load = "SELECT detprov.add_transaction('w', name, $1) FROM unnest('{a, \"Bö b\"}'::text[]) name";
    assert_all_agree(load, FINAL_COUNTS, SCRIPT, &others, &["zoë|2|contingent", "zoë|3|contingent"]);
}

#[test]
fn specs() {
    let others = [
        SPEC.replace("UPDATE", "update").replace("COMMIT;", "commit").replace("BEGIN;", "begin;;"),
        SPEC.replace("}\n", "} # a comment { \n"),
        SPEC.replace("session a", "session \"é a\"").replace("a1", "\"first step\""),
        SPEC.replace("'zoë'", "$$zoë$$"),
    ];
    let load = "SELECT detprov.import_spec('w', $1)";
    assert_all_agree(load, FINAL_COUNTS, SPEC, &others, &["zoë|3|contingent", "zoë|4|contingent"]);
}

#[test]
fn programs() {
    let others =
        [PROGRAM.replace(".\n", ". % a comment. \"\n%* another\none *%"), PROGRAM.replace(' ', "\t\n")];
    let question = "SELECT atom, ratio(support) FROM detprov.atoms('s') ORDER BY 1";
    let expected = ["in(\"zoë\")|0.5", "out(\"zoë\")|0.5", "person(\"zoë\")|1"];
    assert_all_agree("SELECT detprov.solve('s', $1)", question, PROGRAM, &others, &expected);
}

#[test]
fn errors_quote_names_in_latin1() {
    let mut db = Db::create_with(LATIN1);
    db.run("SELECT detprov.create_space('s', 2), detprov.add_transaction('w', 'a', 'SELECT länge')");
    for (sql, code) in [
        ("SELECT detprov.enumerate('w', 'SER')", "42703"),
        ("SELECT detprov.holds('s', 'SELECT länge')", "42703"),
        ("SELECT detprov.holds('s', 'SELECT 1 a länge')", "42601"),
    ] {
        let error = db.fails(sql, code);
        assert!(error.message().contains("\"länge\""), "{error}");
    }
}

#[test]
fn names_that_need_quoting() {
    for options in ["", LATIN1] {
        let mut db = Db::create_with(options);
        db.run(
            r#"CREATE TABLE "Ä ""b"";" ("Spalte 'ö'" text, "select" int);
               INSERT INTO "Ä ""b"";" VALUES ('é', 0);
               SELECT detprov.add_transaction('Übung 1', name, $$UPDATE "Ä ""b"";" SET "select" = $$ || length(name))
                 FROM unnest(ARRAY['é''', 'a, <b>']) name;
               SELECT detprov.enumerate('Übung 1', 'Read Committed', space => 'Raum "1"')"#,
        );
        let rows = db
            .rows(r#"SELECT "Spalte 'ö'", "select", ratio(support) FROM "Raum ""1"""."Ä ""b"";" ORDER BY 2"#);
        assert_eq!(rows, ["é|2|0.5", "é|6|0.5"]);
        let holds = r#"detprov.holds('Raum "1"', $$SELECT max("select") = 2 FROM "Ä ""b"";"$$)"#;
        assert!(db.one(&format!("SELECT witness({holds})")).contains("é'"));
        assert!(db.one(r#"SELECT detprov.report('Raum "1"')"#).contains("Spalte"));
        let writers = db.rows(r#"SELECT writer FROM detprov.tokens('Raum "1"') WHERE writer IS NOT NULL"#);
        assert_eq!(writers.iter().unique().sorted().collect_vec(), ["a, <b>", "é'"]);
    }
}

#[test]
fn names_that_clash() {
    let mut db = Db::create();
    db.run(
        "CREATE SCHEMA east; CREATE SCHEMA west;
         CREATE TABLE east.ticket (support text, kprov int); CREATE TABLE west.ticket (LIKE east.ticket);
         SELECT detprov.add_transaction('w', 'a', $$INSERT INTO east.ticket VALUES ('e', 1);
                                                    INSERT INTO west.ticket VALUES ('w', 2)$$);
         SELECT detprov.enumerate('w', 'read committed', space => 's')",
    );
    assert_eq!(db.one("SELECT support_, kprov_, status(support) FROM s.ticket"), "e|1|robust");
    assert_eq!(db.one("SELECT support_, kprov_, status(support) FROM s.west_ticket"), "w|2|robust");
    let query = "SELECT e.support < w.support AND w.kprov = 2 FROM east.ticket e, west.ticket w";
    assert_eq!(db.one(&format!("SELECT status(detprov.holds('s', '{query}'))")), "robust");
}
