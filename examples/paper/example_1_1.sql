-- The paper's Example 1.1. No cycle can form, so SER allows all that read committed does: 8 determinations.
CREATE TABLE s (k int, y text);
INSERT INTO s VALUES (0, 'b');

SELECT detprov.add_transaction('example', 't1', $$INSERT INTO s VALUES (1, 'b')$$),
       detprov.add_transaction('example', 't2', $$INSERT INTO s VALUES (2, 'd')$$),
       detprov.add_transaction('example', 't3', $$DELETE FROM s WHERE k = 2$$),
       detprov.add_transaction('example', 'tq', $$SELECT DISTINCT y FROM s$$) \gset

SELECT e.* FROM unnest('{read committed, SER}'::text[]) AS level, detprov.enumerate('example', level) AS e;

-- tq always sees b, by one row or by two. It sees d in half of the determinations.
SELECT id, label, conditioned(b.kprov, id) AS b, conditioned(d.kprov, id) AS d
FROM detprov.determinations('example_ser'), detprov.results('example_ser') AS b, detprov.results('example_ser') AS d
WHERE b.tuple ->> 'y' = 'b' AND d.tuple ->> 'y' = 'd' ORDER BY id;
