-- A level without discretion is fully reactive: given the interleaving, it has nothing left to choose.
CREATE TABLE account (id int PRIMARY KEY, balance int);
INSERT INTO account VALUES (1, 100);

SELECT count(detprov.add_transaction('lost', name, $$
    SELECT balance FROM account WHERE id = 1 \gset
    UPDATE account SET balance = :balance + 10 WHERE id = 1 $$))
FROM unnest('{a, b}'::text[]) AS name \gset

SELECT l.name AS level, e.determinations, e.depth, e.anomalies
FROM detprov.isolation_levels AS l, detprov.enumerate('lost', l.name, schedule => '{a, b, a, b, a, b}') AS e;
