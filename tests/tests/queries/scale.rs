//! Spaces too large to visit, and queries too large to answer.

use detprov_tests::Db;
use itertools::Itertools;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

/// The space `sp` of independent tuples: `r(x)` for each x, and `s(x, y)` for each y too, with the weights of
/// the table `tuples`.
fn independent(xs: u32, ys: u32) -> Db {
    let mut db = Db::create();
    db.run(&format!(
        "CREATE TABLE tuples AS
             SELECT 'r' || x AS name, x, 0 AS y, (1 + x % 7) / 10.0::float8 AS p FROM generate_series(1, {xs}) AS x
             UNION ALL
             SELECT format('s%s_%s', x, y), x, y, (1 + x * y % 5) / (3.0 * {xs} + 3)
             FROM generate_series(1, {xs}) AS x, generate_series(1, {ys}) AS y;
         SELECT detprov.create_space('sp', $$
             SELECT name AS component, ARRAY[name] AS path, p AS weight FROM tuples
             UNION ALL SELECT name, ARRAY['not ' || name], 1 - p FROM tuples$$);
         SELECT detprov.add_relation('sp', 'r', $$SELECT x, detprov.chosen('sp', name) AS support FROM tuples WHERE y = 0$$);
         SELECT detprov.add_relation('sp', 's', $$SELECT x, y, detprov.chosen('sp', name) AS support FROM tuples WHERE y > 0$$)"
    ));
    db
}

#[track_caller]
fn assert_probability(db: &mut Db, query: &str, expected: &str) {
    let got: f64 =
        db.one(&format!("SELECT probability(detprov.holds('sp', $q${query}$q$))")).parse().unwrap();
    let expected: f64 = db.one(expected).parse().unwrap();
    assert!(
        (got - expected).abs() < 1e-9 && expected > 0.0 && expected < 1.0,
        "{query}: {got}, not {expected}"
    );
}

#[test]
fn join_probabilities_equal_the_sum_over_possible_worlds() {
    let mut db = independent(3, 2);
    for query in [
        "EXISTS (SELECT FROM r JOIN s USING (x))",
        "EXISTS (SELECT FROM r a, s, r b WHERE a.x = s.x AND s.y = b.x)",
        "EXISTS (SELECT FROM r WHERE x NOT IN (SELECT y FROM s))",
        "(SELECT count(*) FROM r JOIN s USING (x)) >= 2",
    ] {
        let worlds = format!(
            "WITH numbered AS (SELECT *, row_number() OVER ()::int - 1 AS bit FROM tuples)
             SELECT sum((SELECT exp(sum(ln(CASE world >> bit & 1 WHEN 1 THEN p ELSE 1 - p END))) FROM numbered))
             FROM generate_series(0, 511) AS world
             WHERE (WITH r AS (SELECT x FROM numbered WHERE y = 0 AND world >> bit & 1 = 1),
                         s AS (SELECT x, y FROM numbered WHERE y > 0 AND world >> bit & 1 = 1) SELECT {query})"
        );
        assert_probability(&mut db, &format!("SELECT {query}"), &worlds);
    }
}

#[test]
fn a_hierarchical_query_over_ten_thousand_tuples_is_exact() {
    let mut db = independent(1000, 9);
    let safe_plan = "SELECT 1 - exp(sum(ln(1 - r.p * s.p))) FROM tuples AS r
         JOIN (SELECT x, 1 - exp(sum(ln(1 - p))) AS p FROM tuples WHERE y > 0 GROUP BY x) AS s USING (x) WHERE y = 0";
    assert_probability(&mut db, "SELECT EXISTS (SELECT FROM r JOIN s USING (x))", safe_plan);
    assert_probability(
        &mut db,
        "SELECT EXISTS (SELECT FROM r WHERE x IN (SELECT x FROM s) LIMIT 1)",
        safe_plan,
    );
    assert_probability(
        &mut db,
        "SELECT EXISTS (SELECT FROM r JOIN s a USING (x) JOIN s b USING (x) JOIN s c USING (x))",
        safe_plan,
    );
}

#[test]
fn a_count_has_the_binomial_distribution() {
    let mut db = independent(60, 0);
    db.run("SELECT detprov.create_view('sp', 'n', 'SELECT count(*) FROM r')");
    let binomial = "cardinality(support) = factorial(60) / factorial(count) / factorial(60 - count)";
    assert_eq!(db.one(&format!("SELECT count(*) FROM sp.n WHERE {binomial}")), "61");
}

#[test]
fn a_majority_of_many_tuples_needs_no_support_for_each_count() {
    let mut db = independent(401, 0);
    for query in ["SELECT count(*) > 200 FROM r", "SELECT EXISTS (TABLE r) AND (SELECT sum(2) FROM r) > 401"]
    {
        assert_eq!(
            db.one(&format!("SELECT cardinality(detprov.holds('sp', '{query}')) = 2::numeric ^ 400")),
            "t"
        );
    }
}

#[test]
fn the_hardness_gadget_is_decided_over_sixty_pairs_of_writers() {
    let mut db = Db::create();
    db.run(
        "CREATE TABLE o (i int PRIMARY KEY, v boolean);
         INSERT INTO o SELECT generate_series(1, 60);
         SELECT detprov.add_transaction('w', format('%s_%s', i, v), format('UPDATE o SET v = %L WHERE i = %s', v, i))
         FROM generate_series(1, 60) AS i, unnest('{true,false}'::boolean[]) AS v",
    );
    assert_eq!(
        db.one("SELECT determinations FROM detprov.enumerate('w', 'read committed', space => 'sp')"),
        (1_u64 << 60).to_string()
    );

    // Some neighbours differ, or all are equal: valid, but only as a whole.
    let differ = (1..60).flat_map(|i| [true, false].map(|v| vec![(i, v), (i + 1, !v)]));
    let valid: Vec<Vec<(u32, bool)>> = differ.chain([true, false].map(|v| vec![(1, v), (60, v)])).collect();
    let mut random = ChaCha8Rng::seed_from_u64(1);
    let loose = (1..59).map(|i| (i..i + 3).map(|j| (j, random.random())).collect()).collect();
    for terms in [valid.clone(), valid[..valid.len() - 1].to_vec(), loose] {
        let conjunctive = |term: &Vec<(u32, bool)>| {
            let tables = term.iter().map(|(i, _)| format!("o o{i}")).join(", ");
            format!(
                "SELECT 1 FROM {tables} WHERE {}",
                term.iter().map(|(i, v)| format!("o{i}.i = {i} AND o{i}.v = {v}")).join(" AND ")
            )
        };
        let scalar = |term: &Vec<(u32, bool)>| {
            term.iter().map(|(i, v)| format!("(SELECT v FROM o WHERE i = {i}) = {v}")).join(" AND ")
        };
        let union = format!("SELECT EXISTS ({})", terms.iter().map(conjunctive).join(" UNION "));
        let formula = format!("SELECT {}", terms.iter().map(scalar).join(" OR "));
        db.run(&format!(
            "DROP TABLE IF EXISTS found; CREATE TABLE found AS SELECT detprov.holds('sp', '{union}')"
        ));
        assert_eq!(db.one(&format!("SELECT holds = detprov.holds('sp', '{formula}') FROM found")), "t");
        assert_eq!(
            db.one("SELECT status(holds), witness(~holds) IS NULL FROM found"),
            if terms == valid { "robust|t" } else { "contingent|f" }
        );
        if terms != valid {
            let against = db.rows(
                "SELECT v FROM sp.o WHERE support @> (SELECT members(~holds) FROM found LIMIT 1) ORDER BY i",
            );
            assert!(
                !terms.iter().any(|term| term.iter().all(|&(i, v)| (against[i as usize - 1] == "t") == v))
            );
        }
    }
}

#[test]
fn work_that_explodes_meets_a_limit() {
    let mut db = independent(40, 1);
    let holds = |query: &str| format!("SELECT detprov.holds('sp', $q${query}$q$)");
    db.run("SET detprov.max_states = 1000");
    for query in [
        "SELECT sum(2::numeric ^ x) > 0 FROM r",
        "SELECT array_agg(x) IS NULL FROM r",
        "SELECT rank() OVER (ORDER BY x) > 0 FROM r",
    ] {
        assert!(db.fails(&holds(query), "54000").message().contains("detprov.max_states"));
    }
    db.run("SET detprov.max_memory = '8MB'");
    for query in [
        "SELECT EXISTS (SELECT FROM r JOIN s ON r.x + s.x = 41)",
        "SELECT count(*) > 0 FROM r a, r b, r c, r d, r e",
        "WITH RECURSIVE n (i) AS (SELECT x FROM r UNION SELECT i + 1 FROM n) SELECT count(*) > 0 FROM n",
    ] {
        assert!(db.fails(&holds(query), "54000").message().contains("detprov.max_memory"));
    }
    db.run("RESET detprov.max_memory");
    db.fails(&holds(&format!("SELECT (SELECT min(x) FROM r){} > 0", " + 1".repeat(100_000))), "54001");
    let chain = (1..1500).map(|i| format!("c{i} AS (TABLE c{})", i - 1)).join(", ");
    db.fails(&holds(&format!("WITH c0 AS (TABLE r), {chain} SELECT EXISTS (TABLE c1499)")), "54001");
}

#[test]
fn a_long_query_can_be_cancelled() {
    let mut db = independent(40, 1);
    db.run("SET detprov.max_states = 1000000000; SET statement_timeout = '200ms'");
    for query in
        ["SELECT sum(2::numeric ^ x) > 0 FROM r", "SELECT EXISTS (SELECT FROM r JOIN s ON r.x + s.x = 41)"]
    {
        db.fails(&format!("SELECT detprov.holds('sp', '{query}')"), "57014");
    }
    db.run("RESET statement_timeout; CREATE TABLE still_writable ()");
}
