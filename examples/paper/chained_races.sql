-- n first-committer races. Where each pair reads what the pair before it wrote, each race is a layer of its own.
-- Where none does, the races are independent, and share one.
\set n 8
CREATE TABLE item (k int PRIMARY KEY, v int);
INSERT INTO item SELECT k, 0 FROM generate_series(0, :n) AS k;

SELECT count(detprov.add_transaction(workload, side || i, format($$
           SELECT v FROM item WHERE k = %s \gset
           UPDATE item SET v = 2 * :v + %s WHERE k = %s $$,
           CASE workload WHEN 'chained' THEN i - 1 ELSE 0 END, (side = 'b')::int, i)))
FROM unnest('{chained, unchained}'::text[]) AS workload, generate_series(1, :n) AS i, unnest('{a, b}'::text[]) AS side \gset

SELECT array_agg(side || i ORDER BY i, step, side) AS schedule
FROM generate_series(1, :n) AS i, generate_series(1, 3) AS step, unnest('{a, b}'::text[]) AS side \gset

SELECT detprov.register_isolation('SI any order', 'SI', discretion => 'commit order') \gset
SELECT e.* FROM unnest('{chained, unchained}'::text[]) AS workload,
                detprov.enumerate(workload, 'SI any order', workload, :'schedule') AS e;

SELECT k, count(*) AS "values", max(qdepth(support)) AS qdepth FROM chained.item GROUP BY k ORDER BY k;
SELECT label FROM detprov.determinations('chained') LIMIT 1;
SELECT label FROM detprov.determinations('unchained') LIMIT 1;
