-- The workload that the transactions' reductions start from. A long transaction reads x and writes y. Each of four
-- short ones reads y and writes x, and so closes a cycle with it: the system must abort one of the two.

CREATE TABLE x (writer text);
CREATE TABLE y (writer text);
CREATE VIEW rounds AS SELECT 't' || round AS txn, round FROM generate_series(1, 4) AS round;

SELECT detprov.add_transaction('rounds', 'long', $$SELECT * FROM x; INSERT INTO y VALUES ('long')$$);
SELECT count(detprov.add_transaction('rounds', txn, format('SELECT * FROM y; INSERT INTO x VALUES (%L)', txn))) AS short
FROM rounds;
SELECT '{long, long}' || array_agg(txn ORDER BY round) || '{long}' AS history
FROM rounds, generate_series(1, 3) \gset

-- Five transactions, and depth four: each choice of victim arises only if the long one survived the last.
SELECT detprov.register_isolation('SER with victims', 'SER', discretion => 'victim');
SELECT * FROM detprov.enumerate('rounds', 'SER with victims', 'precise', schedule => :'history');
SELECT draw(support) FROM precise.y;
