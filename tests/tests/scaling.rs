//! Past one process: parallel plans, and partitions on other servers.

use detprov_tests::{Db, Server};

/// A space of three components, of 2, 3 and 70 leaves, and a relation `s.r` of 3,000 contingent rows.
const SETUP: &str = "
    SELECT detprov.create_space('s', $$SELECT c AS component, ARRAY[c || v] AS path
        FROM (VALUES ('a', 2), ('b', 3), ('c', 70)) sizes (c, size), generate_series(1, size) v$$);
    SELECT detprov.add_relation('s', 'r', $$SELECT i, i % 7 AS g,
        detprov.chosen('s', 'a' || i % 7 % 2 + 1) & detprov.chosen('s', 'b' || i % 7 % 3 + 1)
            - detprov.chosen('s', 'c' || i % 70 + 1) AS support
        FROM generate_series(1, 3000) i$$)";

const AGGREGATES: &str =
    "support_union(support), support_intersect(support), sum(kprov * kprov), product(kprov)";

fn plan(db: &mut Db, query: &str) -> String {
    db.rows(&format!("EXPLAIN (VERBOSE, COSTS OFF) {query}")).join("\n")
}

#[test]
fn parallel_plans_give_the_serial_results() {
    let mut db = Db::create();
    db.run(&format!("{SETUP}; ANALYZE s.r"));
    let queries = [
        format!("SELECT {AGGREGATES} FROM s.r"),
        format!("SELECT {AGGREGATES} FROM s.r WHERE i = 2999"),
        format!("SELECT {AGGREGATES} FROM s.r WHERE i < 0"),
        format!(
            "SELECT g, {AGGREGATES}, sum(cardinality(support)), max(qdepth(kprov)) FROM s.r GROUP BY g ORDER BY g"
        ),
    ];
    db.run("SET max_parallel_workers_per_gather = 0");
    let serial = queries.each_ref().map(|query| db.rows(query));
    db.run(
        "SET max_parallel_workers_per_gather = 2; SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0;
         SET min_parallel_table_scan_size = 0; SET parallel_leader_participation = off",
    );
    for (query, expected) in queries.iter().zip(serial) {
        assert_eq!(db.rows(query), expected);
    }
    for query in [&queries[0], &queries[3]] {
        assert!(plan(&mut db, query).contains("PARTIAL support_union"), "{query}");
    }
}

#[test]
fn servers_that_lack_the_space_run_the_operators_and_the_aggregates() {
    let mut db = Db::create();
    db.run(&format!(
        "{SETUP}; CREATE EXTENSION postgres_fdw; CREATE TABLE whole (LIKE s.r) PARTITION BY LIST (g);
         SET enable_partitionwise_aggregate = on"
    ));
    let servers = [Server::create(), Server::create()];
    for (at, (server, groups)) in servers.iter().zip(["0, 1, 2", "3, 4, 5, 6"]).enumerate() {
        Db::on(server)
            .run("CREATE EXTENSION detprov; CREATE TABLE part (i int, g int, support support, kprov kprov)");
        db.run(&format!(
            "CREATE SERVER s{at} FOREIGN DATA WRAPPER postgres_fdw
                 OPTIONS (host '{}', dbname 'postgres', extensions 'detprov', batch_size '500');
             CREATE USER MAPPING FOR postgres SERVER s{at};
             CREATE FOREIGN TABLE p{at} PARTITION OF whole FOR VALUES IN ({groups})
                 SERVER s{at} OPTIONS (table_name 'part')",
            server.socket.display()
        ));
    }
    db.run("INSERT INTO whole TABLE s.r; ANALYZE whole");
    let a1 = db.one("SELECT detprov.chosen('s', 'a1')");
    for (query, remote) in [
        (format!("SELECT g, {AGGREGATES} FROM whole GROUP BY g ORDER BY g"), "public.support_union(support)"),
        ("SELECT g, qdepth(sum(kprov)) FROM whole GROUP BY g ORDER BY g".into(), "public.sum(kprov)"),
        ("SELECT i FROM whole WHERE support <@ (SELECT detprov.chosen('s', 'a1')) ORDER BY i".into(), "$1"),
        ("SELECT i FROM whole WHERE support @> 150 ORDER BY i".into(), "OPERATOR(public.@>) 150"),
        (format!("SELECT i FROM whole WHERE (~support & '{a1}') <> '{a1}' ORDER BY i"), "OPERATOR(public.&)"),
        (format!("SELECT i FROM whole WHERE kprov::support && '{a1}' ORDER BY i"), "OPERATOR(public.&&)"),
    ] {
        let plan = plan(&mut db, &query);
        let sent = plan.lines().filter(|line| line.contains("Remote SQL") && line.contains(remote));
        assert_eq!(sent.count(), 2, "{plan}");
        let expected = db.rows(&query.replace("whole", "s.r"));
        assert!(!expected.is_empty());
        assert_eq!(db.rows(&query), expected, "{query}");
    }
}
