//! Stable models and recursion, against clingo and a recursive CTE.

use detprov_tests::Db;
use itertools::Itertools;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::measure;
use crate::report::{Report, Target};

/// 2^22 models that stay factored, and an atom that follows from any of their choices.
pub fn even_loops(report: &mut Report) {
    let program = "n(1..22). a(X) :- n(X), not b(X). b(X) :- n(X), not a(X). some :- a(X).";
    let mut db = against_clingo(report, "22 independent even loops", program, Target::Faster(100.0));
    let holding = db.one("SELECT cardinality(support) FROM detprov.atoms('s') WHERE atom = 'some'");
    assert_eq!(holding, ((1 << 22) - 1).to_string());
}

/// One component that takes real search.
pub fn queens(report: &mut Report) {
    let program = "n(1..10).
        1 { q(R, C) : n(C) } 1 :- n(R).
        :- q(R1, C), q(R2, C), R1 < R2.
        :- q(R1, C1), q(R2, C2), R1 < R2, R1 + C1 = R2 + C2.
        :- q(R1, C1), q(R2, C2), R1 < R2, R1 - C1 = R2 - C2.";
    against_clingo(report, "10 queens, all 724 models", program, Target::Within(2.0));
}

/// The transitive closure of a random graph of 1,000 nodes, with two edges out of each.
pub fn closure(report: &mut Report) {
    const RULES: &str = "path(X, Y) :- edge(X, Y). path(X, Z) :- path(X, Y), edge(Y, Z).";
    let mut random = ChaCha8Rng::seed_from_u64(1);
    let edges = (0..2000)
        .map(|edge| format!("({}, {})", edge / 2, random.random_range(0..1000)))
        .unique()
        .collect_vec();
    let mut db = Db::create();
    db.run(&format!(
        "CREATE TABLE edge (a int, b int); INSERT INTO edge VALUES {}; ANALYZE edge",
        edges.join(", ")
    ));

    let (ours, _) =
        measure::space(&db, &format!("detprov.solve('s', '{RULES}', '{{edge}}', provenance => false)"));
    let (cte, _) = measure::statement(
        &db,
        "DROP TABLE IF EXISTS path",
        "CREATE TABLE path AS WITH RECURSIVE p (a, b) AS (
             TABLE edge UNION SELECT p.a, edge.b FROM p JOIN edge ON edge.a = p.b) TABLE p",
    );
    let program = format!("{RULES} edge{}. #show path/2.", edges.join(". edge"));
    let (clingo, _) = measure::clingo(&program);

    let expected = db.rows("SELECT format('path(%s,%s)', a, b) FROM path").into_iter().sorted().collect_vec();
    assert!(db.rows("SELECT format('path(%s,%s)', arg1, arg2) FROM s.path").iter().sorted().eq(&expected));
    let model = measure::run_clingo(&program, "--verbose=0");
    assert!(model.split_whitespace().filter(|word| word.starts_with("path(")).sorted().eq(&expected));

    let work = format!("transitive closure of 1,000 nodes: {} paths", expected.len());
    report.compare(&work, ours, "a recursive CTE into a table", cte, Target::Faster(1.0));
    report.compare(&work, ours, "clingo", clingo, Target::Faster(1.0));
}

fn against_clingo(report: &mut Report, work: &str, program: &str, target: Target) -> Db {
    let db = Db::create();
    let (ours, determinations) = measure::space(&db, &format!("detprov.solve('s', '{program}')"));
    let (theirs, models) = measure::clingo(program);
    assert_eq!(determinations, models);
    report.compare(work, ours, "clingo", theirs, target);
    db
}
