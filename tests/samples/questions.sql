-- What is asked of setup.sql's database. The answers are what stored data means, so no later build may change
-- them: nothing here depends on the wording of a message or on how a support is printed.
\pset format unaligned
\pset tuples_only on

SELECT space, determinations, depth FROM detprov.spaces ORDER BY 1;
SELECT workload, name, md5(script) FROM detprov.workloads ORDER BY 1, 2;

SELECT name, status(support), cardinality(support), qdepth(support), round(probability(support)::numeric, 9),
       ARRAY(SELECT members(support) LIMIT 3), conditioned(kprov, (SELECT members(support) LIMIT 1))
  FROM a_kept ORDER BY 1;
SELECT name, on_call, ARRAY(SELECT members(support)), conditioned(kprov, 1) FROM rr.doctor ORDER BY 1, 2;
SELECT name, ARRAY(SELECT members(support)) FROM rr.resting ORDER BY 1;
SELECT id, v, ARRAY(SELECT members(support)) FROM raced.cell ORDER BY 1, 2;

SELECT id, label, depth, schedule, anomaly FROM detprov.determinations('rr');
SELECT txn, fate, sqlstate, ARRAY(SELECT members(support)) FROM detprov.fates('rr') ORDER BY 1, 2, 3;
SELECT txn, step, tag, answer, ARRAY(SELECT members(support)) FROM detprov.steps('rr') ORDER BY 1, 2, 3, 4;
SELECT txn, step, tuple, conditioned(kprov, 1) FROM detprov.results('rr') ORDER BY 1, 2, 3;
SELECT token, relation, tuple, writer FROM detprov.tokens('rr') ORDER BY 1;
SELECT anomaly, class, cycle, cardinality(support) FROM detprov.anomalies('rr') ORDER BY 1, 3;
SELECT atom, wfs, stratified, cardinality(support) FROM detprov.atoms('models') ORDER BY 1;

-- Indexes and hash partitions on disk depend on these.
SELECT name, support_hash(support), support_hash_extended(support, 1), kprov_hash(kprov) FROM a_kept ORDER BY support, 1;

-- Old values must meet new ones of their space, and be found by their indexes.
SELECT support = detprov.holds('rr', 'SELECT NOT EXISTS (SELECT FROM doctor WHERE on_call)') FROM a_kept WHERE name = 'doctors';
SET enable_seqscan = off;
SELECT name FROM a_kept WHERE support = detprov.support_of('flat', '{1, 70000, 200000}');
RESET enable_seqscan;

-- What 0.1.0 did not store.
SELECT EXISTS (SELECT FROM detprov.spaces WHERE space = 'sold') AS is_later \gset
\if :is_later
SELECT txn, channel, payload, ARRAY(SELECT members(support)) FROM detprov.notifications('sold') ORDER BY 1, 3;
SELECT space, assumption, txn, step FROM unnest('{sold, retried, traced}'::text[]) space, detprov.assumptions(space) ORDER BY 1, 2, 3;
SELECT id, n, ARRAY(SELECT members(support)) FROM sold.stock ORDER BY 1, 2;
SELECT id, n, ARRAY(SELECT members(support)) FROM retried.stock ORDER BY 1, 2;
SELECT ARRAY(SELECT members(detprov.chosen('sold', 'ann.2 < bob.2')));
SELECT position, txn, step, statement, event FROM detprov.timeline('sold', 1);
SELECT atom, ARRAY(SELECT members(support & detprov.optimal('cheapest'))) FROM detprov.atoms('cheapest') ORDER BY 1;
SELECT name, cardinality(support) FROM traced.critical_path ORDER BY 1;
\endif
