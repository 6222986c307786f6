//! Polynomials, names, and each kind of space.

use detprov_tests::Db;

/// `r(a)` has x1 = (1) in both determinations and x2 = (2) in the first; `s(a, b)` has x3 = (1, 5) in both, and
/// x4 = (1, 6) and x5 = (2, 6) in the first.
fn flat() -> Db {
    let mut db = Db::create();
    db.run(
        "SELECT detprov.create_space('sp', 2);
         SELECT detprov.add_relation('sp', 'r', $$SELECT a, detprov.support_of('sp', ids::bigint[]) AS support
             FROM (VALUES (1, '{1,2}'), (2, '{1}')) AS rows (a, ids)$$);
         SELECT detprov.add_relation('sp', 's', $$SELECT a, b, detprov.support_of('sp', ids::bigint[]) AS support
             FROM (VALUES (1, 5, '{1,2}'), (1, 6, '{1}'), (2, 6, '{1}')) AS rows (a, b, ids)$$)",
    );
    db
}

/// Each tuple of a one-column query, with its polynomial in the two determinations.
fn polynomials(db: &mut Db, query: &str) -> Vec<String> {
    db.run(&format!("SELECT detprov.create_view('sp', 'v', $q${query}$q$)"));
    db.rows("SELECT x, conditioned(kprov, 1), conditioned(kprov, 2) FROM sp.v AS v (x) ORDER BY x")
}

#[test]
fn positive_queries_have_their_polynomials() {
    let mut db = flat();
    let joined = ["1|x1*x3 + x1*x4|x1*x3", "2|x2*x5|0"];
    assert_eq!(polynomials(&mut db, "SELECT a FROM r JOIN s USING (a)"), joined);
    assert_eq!(polynomials(&mut db, "SELECT DISTINCT a FROM r JOIN s USING (a)"), joined);
    assert_eq!(polynomials(&mut db, "SELECT a FROM r WHERE a IN (SELECT a FROM s)"), joined);
    assert_eq!(polynomials(&mut db, "SELECT a FROM r INTERSECT SELECT a FROM s"), joined);
    assert_eq!(polynomials(&mut db, "SELECT a FROM r UNION SELECT a FROM r"), ["1|2*x1|2*x1", "2|2*x2|0"]);
    assert_eq!(polynomials(&mut db, "SELECT x.a FROM r x, r y WHERE x.a = y.a"), ["1|x1^2|x1^2", "2|x2^2|0"]);
    assert_eq!(polynomials(&mut db, "SELECT 1 FROM v WHERE a = 1"), ["1|x1^2|x1^2"]);
}

#[test]
fn an_absence_counts_as_one() {
    let mut db = flat();
    assert_eq!(polynomials(&mut db, "SELECT a FROM r EXCEPT SELECT a FROM s WHERE b = 6"), ["1|0|x1"]);
    assert_eq!(
        polynomials(&mut db, "SELECT a FROM r WHERE a NOT IN (SELECT a FROM s WHERE b = 6)"),
        ["1|0|x1"]
    );
    let outer = "SELECT b FROM r LEFT JOIN s ON r.a = s.a AND b = 6 WHERE r.a = 1";
    assert_eq!(polynomials(&mut db, outer), ["6|x1*x4|0", "|0|x1"]);
}

#[test]
fn an_aggregate_has_a_fresh_token() {
    let mut db = flat();
    assert_eq!(
        polynomials(&mut db, "SELECT a FROM r JOIN (SELECT count(*) AS a FROM s) AS n USING (a)"),
        ["1|0|x1*x6"]
    );
    assert_eq!(
        db.one("SELECT relation, tuple FROM detprov.tokens('sp') WHERE token = 'x6'"),
        r#"v|{"a": 1}"#
    );
    assert_eq!(db.one("SELECT count(*) FROM detprov.tokens('sp')"), "6");
}

#[test]
fn equal_values_keep_a_spelling_that_the_determination_has() {
    let mut db = flat();
    let spelt = "(SELECT CASE a WHEN 2 THEN 1.0 ELSE 1.00 END AS n FROM r ORDER BY a DESC) AS spelt";
    for query in [format!("SELECT DISTINCT n FROM {spelt}"), format!("SELECT n FROM {spelt} GROUP BY n")] {
        db.run(&format!("SELECT detprov.create_view('sp', 'v', '{query}')"));
        assert_eq!(db.rows("SELECT n FROM sp.v WHERE support @> 2"), ["1.00"]);
        assert_eq!(db.one("SELECT count(*) FROM sp.v WHERE support @> 1"), "1");
    }
}

#[test]
fn columns_named_like_annotations_and_tables_of_one_name() {
    let mut db = Db::create();
    db.run(
        r#"CREATE SCHEMA a; CREATE SCHEMA b;
         CREATE TABLE a.t (support text, kprov int); INSERT INTO a.t VALUES ('none', 0);
         CREATE TABLE b.t ("Wert ""ä""" json); INSERT INTO b.t VALUES ('1');
         SELECT detprov.add_transaction('w', 'one', $$UPDATE a.t SET support = 'one'; UPDATE b.t SET "Wert ""ä""" = '2'$$);
         SELECT detprov.add_transaction('w', 'two', $$UPDATE a.t SET support = 'two'$$);
         SELECT detprov.enumerate('w', 'read committed', space => 'sp');
         SELECT detprov.create_view('sp', 'both', 'SELECT * FROM a.t, b.t AS other')"#,
    );
    let rows = db.rows(r#"SELECT support_, kprov_, "Wert ""ä""", ratio(support) FROM sp.both ORDER BY 1"#);
    assert_eq!(rows, ["one|0|2|0.5", "two|0|2|0.5"]);
    assert_eq!(db.one(r#"SELECT ratio(detprov.holds('sp', $$SELECT support = 'one' FROM "both"$$))"#), "0.5");
    db.run("SET search_path = b, public");
    assert_eq!(
        db.one(r#"SELECT ratio(detprov.holds('sp', $$SELECT "Wert ""ä"""::text = '2' FROM t$$))"#),
        "1"
    );
    assert_eq!(db.rows("SELECT tuple ->> 'support' FROM detprov.compare('sp', 'sp', 'a.t')").len(), 2);
}

#[test]
fn a_primary_key_determines_the_other_columns() {
    let mut db = Db::create();
    db.run(
        "CREATE TABLE t (k int PRIMARY KEY, v json); INSERT INTO t VALUES (1, '0');
         SELECT detprov.add_transaction('w', v::text, format('UPDATE t SET v = %L', v)) FROM generate_series(1, 2) AS v;
         SELECT detprov.enumerate('w', 'read committed', space => 'sp');
         SELECT detprov.create_view('sp', 'v', 'SELECT k, v, count(*) FROM t, generate_series(1, 3) GROUP BY k')",
    );
    assert_eq!(
        db.rows("SELECT k, v, count, ratio(support) FROM sp.v ORDER BY v::text"),
        ["1|1|3|0.5", "1|2|3|0.5"]
    );
}

#[test]
fn an_atom_is_one_row_however_it_is_derived() {
    for provenance in [true, false] {
        let mut db = Db::create();
        let program = "a. b. d(1) :- a. d(1) :- b. r :- not s. s :- not r. d(2) :- r.";
        db.run(&format!("SELECT detprov.solve('sp', '{program}', provenance => {provenance})"));
        db.run("SELECT detprov.create_view('sp', 'n', 'SELECT count(*) FROM d')");
        assert_eq!(db.rows("SELECT count, ratio(support) FROM sp.n ORDER BY 1"), ["1|0.5", "2|0.5"]);
        let same = "SELECT (SELECT count(*) = 2 FROM d) = EXISTS (TABLE r)";
        assert_eq!(db.one(&format!("SELECT status(detprov.holds('sp', '{same}'))")), "robust");
    }
}

#[test]
fn nothing_holds_in_a_space_with_no_determinations() {
    let mut db = Db::create();
    db.run("SELECT detprov.solve('sp', 'p :- not p.'); SELECT detprov.create_view('sp', 'v', 'SELECT 1')");
    assert_eq!(db.one("SELECT status(detprov.holds('sp', 'SELECT count(*) = 0 FROM v'))"), "impossible");
}

#[test]
fn a_latin1_database_works() {
    let mut db = Db::create_with("ENCODING 'LATIN1' TEMPLATE template0");
    db.run(
        "SELECT detprov.create_space('größe', 2);
         SELECT detprov.add_relation('größe', 'maß', $$SELECT 'é' AS ñ, detprov.support_of('größe', '{1}') AS support$$);
         SELECT detprov.create_view('größe', 'größte', 'SELECT max(ñ) AS ü FROM maß HAVING max(ñ) = ''é''')",
    );
    assert_eq!(
        db.one("SELECT tuple, ratio_a FROM detprov.compare('größe', 'größe', 'größte')"),
        r#"{"ü": "é"}|0.5"#
    );
    assert_eq!(
        db.one("SELECT tuple FROM detprov.tokens('größe') WHERE relation = 'größte'"),
        r#"{"ü": "é"}"#
    );
}

#[test]
fn a_statement_can_ask_about_the_space_that_it_makes() {
    let mut db = Db::create();
    db.run("CREATE TABLE t (v int); SELECT detprov.add_transaction('w', 'one', 'INSERT INTO t VALUES (1)')");
    let both = "SELECT status(detprov.holds(space, 'SELECT EXISTS (TABLE t)')) FROM detprov.enumerate('w', 'serializable')";
    assert_eq!(db.one(both), "robust");
}

#[test]
fn a_partitioned_table_is_read_whole_or_by_partition() {
    let mut db = Db::create();
    db.run(
        "CREATE TABLE t (k int, v int) PARTITION BY LIST (k);
         CREATE TABLE one PARTITION OF t FOR VALUES IN (1);
         INSERT INTO t VALUES (1, 0);
         SELECT detprov.add_transaction('w', v::text, format('UPDATE t SET v = %s', v)) FROM generate_series(1, 2) AS v;
         SELECT detprov.enumerate('w', 'read committed', space => 'sp')",
    );
    assert_eq!(db.one("SELECT ratio(detprov.holds('sp', 'SELECT v = 1 FROM t'))"), "0.5");
    assert_eq!(db.one("SELECT ratio(detprov.holds('sp', 'SELECT v = 1 FROM one'))"), "0.5");
    db.fails("SELECT detprov.holds('sp', 'SELECT v = 1 FROM ONLY t')", "0A000");
}

#[test]
fn a_reduced_space_counts_rows_as_its_original_does() {
    let mut db = flat();
    db.run(
        "SELECT detprov.create_view('sp', 'once', 'SELECT DISTINCT a FROM s');
         SELECT detprov.create_view('sp', 'twice', 'TABLE once UNION ALL TABLE once');
         SELECT detprov.reduce('sp', 'first', 'entail', 1)",
    );
    assert_eq!(db.one("SELECT status(detprov.holds('first', 'SELECT count(*) = 2 FROM once'))"), "robust");
    assert_eq!(db.one("SELECT ratio(detprov.holds('sp', 'SELECT count(*) = 4 FROM twice'))"), "0.5");
    db.fails("SELECT detprov.holds('first', 'SELECT count(*) = 4 FROM twice')", "42704");
}
