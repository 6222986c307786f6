//! Spaces made from a query, their relations, and their reductions.

use detprov_tests::Db;

/// Two layers of uneven depth with weights, beside an independent coin.
const WEATHER: &str = "
    SELECT detprov.create_space('w', $$VALUES
        ('sky', '{sun}'::text[], 6), ('sky', '{rain, walk}', 1), ('sky', '{rain, drive}', 3),
        ('coin', '{heads}', 1), ('coin', '{tails}', 1)$$);
    SELECT detprov.add_relation('w', 'day', $$
        SELECT 'wet' AS kind, detprov.chosen('w', 'rain') AS support UNION ALL
        SELECT 'lucky', detprov.chosen('w', 'sun') & detprov.chosen('w', 'heads') UNION ALL
        SELECT 'long', detprov.everything('w')$$);
    SELECT detprov.add_relation('w', 'trip', $$SELECT 'on foot' AS how, detprov.chosen('w', 'walk') AS support$$)";

fn weather() -> Db {
    let mut db = Db::create();
    db.run(WEATHER);
    db
}

fn days(db: &mut Db, space: &str) -> Vec<String> {
    db.rows(&format!("SELECT kind, status(support), round(probability(support)::numeric, 9)::float8 FROM {space}.day ORDER BY 1"))
}

#[test]
fn a_query_gives_components_layers_and_weights() {
    let mut db = weather();
    assert_eq!(db.one("SELECT determinations, depth FROM detprov.spaces"), "6|2");
    assert_eq!(days(&mut db, "w"), ["long|robust|1", "lucky|contingent|0.3", "wet|contingent|0.4"]);
    assert_eq!(
        db.one("SELECT qdepth(support), cardinality(support), conditioned(kprov, 3) FROM w.trip"),
        "2|2|x4"
    );
    assert_eq!(
        db.one("SELECT relation, tuple FROM detprov.tokens('w') WHERE token = 'x4'"),
        r#"trip|{"how": "on foot"}"#
    );
    let shares = db.rows("SELECT layer, commitment, responsibility FROM w.trip, responsibility(support, 3)");
    assert_eq!(shares, ["1|rain|0.15", "1|heads|0", "2|walk|0.75"]);
    assert_eq!(
        db.rows("SELECT commitment, a.probability FROM w.trip, advice(support) a LIMIT 2"),
        ["walk|1", "rain|0.25"]
    );
}

#[test]
fn a_query_may_be_written_as_people_do() {
    let mut db = Db::create();
    for query in [
        "SELECT 1, ARRAY[x] FROM generate_series(1, 2) x; -- two",
        "\u{feff}SELECT ARRAY[x] AS path FROM unnest('{a, b}'::varchar[]) x -- no component",
        "SELECT 0.5 AS weight, ARRAY[x] AS path, 'c' AS component FROM unnest('{a, b}'::text[]) x;;",
        "VALUES ('c', '{\"e(1,2), f\"}'), ('c', '{\"e(1,3) ,f\"}')",
    ] {
        assert_eq!(db.one(&format!("SELECT * FROM detprov.create_space('s', $q${query}$q$)")), "s|2|1");
    }
    assert_eq!(db.rows("SELECT label FROM detprov.determinations('s')"), ["e(1,2), f", "e(1,3), f"]);
}

#[test]
fn a_bad_description_is_refused_and_changes_nothing() {
    let mut db = weather();
    db.run("CREATE TABLE t (c text, p text[])");
    for (query, sqlstate, words) in [
        ("VALUES ('c', '{\"a,b\"}'), ('c', '{\"b,a\"}')", "22023", "same path"),
        ("VALUES ('c', '{a}'), ('c', '{a,b}')", "22023", "prefix"),
        ("VALUES ('c', '{a,b}'), ('c', '{a}')", "22023", "prefix"),
        ("VALUES ('c', '{a}', -1), ('c', '{b}', 2)", "22023", "negative"),
        ("VALUES ('c', '{a}', 'NaN'::float8)", "22023", "finite"),
        ("VALUES ('c', '{a}', 0)", "22023", "positive"),
        ("VALUES ('c', '{a}', NULL), ('c', '{b}', 2)", "22004", "weight"),
        ("VALUES ('c', NULL)", "22004", "path"),
        ("VALUES ('c', '{a,NULL}')", "22004", "layer"),
        ("VALUES (NULL, '{a}')", "22004", "name"),
        ("VALUES ('c', '{{a},{b}}')", "22023", "dimension"),
        ("VALUES ('c', '{\"a,,b\"}')", "22023", "no name"),
        ("TABLE t", "22023", "no determination"),
        ("SELECT 1", "42804", "does not describe"),
        ("", "22023", "one SELECT"),
        ("TABLE t; TABLE t", "22023", "one SELECT"),
        ("INSERT INTO t VALUES ('c', '{a}') RETURNING *", "22023", "writes nothing"),
        ("WITH gone AS (DELETE FROM t RETURNING *) TABLE gone", "22023", "writes nothing"),
    ] {
        let error = db.fails(&format!("SELECT detprov.create_space('w', $q${query}$q$)"), sqlstate);
        assert!(error.message().contains(words), "{query}: {error}");
    }
    assert_eq!(days(&mut db, "w").len(), 3);
}

#[test]
fn equal_rows_add_up_and_bad_rows_are_refused() {
    let mut db = weather();
    db.run("SELECT detprov.add_relation('w', 'again', 'SELECT 1 AS one, support, kprov FROM w.day ORDER BY kind')");
    assert_eq!(
        db.one("SELECT one, conditioned(kprov, 1), conditioned(kprov, 3) FROM w.again"),
        "1|x5 + x6|x5 + x7"
    );
    db.run("SELECT detprov.create_space('other', 6)");
    for (query, sqlstate) in [
        ("SELECT 1", "42804"),
        ("SELECT NULL::support AS support", "22004"),
        ("SELECT detprov.everything('other') AS support", "22023"),
        ("SELECT * FROM w.day", "22023"),
    ] {
        db.fails(&format!("SELECT detprov.add_relation('w', 'day', $q${query}$q$)"), sqlstate);
    }
    assert_eq!(days(&mut db, "w").len(), 3);
}

#[test]
fn truncation_keeps_statuses_and_probabilities_in_a_smaller_space() {
    let mut db = weather();
    let error = db.fails("SELECT detprov.reduce('w', 'short', 'truncate', 1)", "22023");
    assert_eq!(error.message(), "relation \"trip\" needs layers past 1");
    let cost = db.one("SELECT * FROM detprov.reduce('w', 'short', 'truncate', (SELECT max(qdepth(support)) FROM w.day), relations => '{day}')");
    assert_eq!(cost, "short|4|1|2|0|0");
    assert_eq!(days(&mut db, "short"), days(&mut db, "w"));
    assert_eq!(db.one("SELECT truncate_support(support, 1) = detprov.chosen('w', 'rain') FROM w.trip"), "t");
}

#[test]
fn each_mechanism_says_what_it_cost() {
    let mut db = weather();
    for (arguments, cost, trip) in [
        ("'coarsen', 2", "4|1|2|0|0", Some(0.4)),
        ("'COARSEN', 1", "3|1|3|0|0", Some(0.1)),
        ("'commute', 1", "6|1|0|0|0", Some(0.1)),
        ("'entail', 2", "4|1|2|0|0", Some(0.4)),
        ("'entail', 2, 'last'", "4|1|2|1|0", None),
        ("'entail', 1, 'best', (SELECT support FROM w.trip)", "2|1|4|2|0", Some(0.25)),
    ] {
        assert_eq!(
            db.one(&format!("SELECT * FROM detprov.reduce('w', 'r', {arguments})")),
            format!("r|{cost}"),
            "{arguments}"
        );
        let left = db.rows("SELECT round(probability(support)::numeric, 9) FROM r.trip");
        assert_eq!(left.first().map(|it| it.parse().unwrap()), trip, "{arguments}");
    }
    db.run("SELECT detprov.add_relation('r', 'new', $$SELECT detprov.everything('r') AS support$$)");
    assert_eq!(db.rows("SELECT relation FROM detprov.tokens('r')"), ["day", "day", "day", "trip", "new"]);
    for arguments in [
        "'r', 'shrink', 1",
        "'r', 'coarsen', 3",
        "'r', 'commute', 2",
        "'r', 'truncate', -1",
        "'w', 'coarsen', 1",
        "'r', 'entail', 1, 'best'",
        "'r', 'entail', 1, 'any'",
        "'r', 'coarsen', 1, 'first'",
    ] {
        db.fails(&format!("SELECT detprov.reduce('w', {arguments})"), "22023");
    }
}

#[test]
fn another_role_needs_a_grant_and_its_own_space() {
    let mut db = weather();
    let role = db.create_role();
    let mut user = db.login(&role);
    user.fails("SELECT detprov.reduce('w', 'mine', 'commute', 1)", "42501");
    user.fails("SELECT detprov.report('w')", "42501");
    db.run(&format!("GRANT USAGE ON SCHEMA w TO {role}; GRANT SELECT ON ALL TABLES IN SCHEMA w TO {role}"));
    user.fails("SELECT detprov.add_relation('w', 'x', 'TABLE w.trip')", "42501");
    user.run("SELECT detprov.reduce('w', 'mine', 'commute', 1); SELECT detprov.add_relation('mine', 'x', 'TABLE mine.trip')");
    assert_eq!(days(&mut user, "mine"), days(&mut db, "w"));
}
