-- What PostgreSQL 16 added.
CREATE TABLE t (k int PRIMARY KEY, v int, w int DEFAULT 0);
INSERT INTO t VALUES (1, 10), (2, 20);

-- workload any_value and the JSON aggregates show the order of rows
-- levels read committed
-- transaction a
SELECT any_value(k), json_arrayagg(k) AS keys FROM t;
-- transaction b
UPDATE t SET v = 0 WHERE k = 1;

-- workload an update of a column that only BRIN indexes is heap-only
-- levels serializable
SET enable_indexscan = on;
SET enable_seqscan = off;
CREATE INDEX ON t USING brin (w);
-- transaction a
SELECT v FROM t WHERE k = 1;
UPDATE t SET w = 1 WHERE k = 1;
-- transaction b
SELECT v FROM t WHERE k = 2;
UPDATE t SET w = 1 WHERE k = 2;

-- workload a soft error in a condition
-- levels read committed, serializable
CREATE TABLE raw (k int, body text);
INSERT INTO raw VALUES (1, 'x'), (2, '{}');
-- transaction a
UPDATE raw SET body = '7' WHERE NOT pg_input_is_valid(body, 'int') AND body IS NOT JSON;
-- transaction b
UPDATE raw SET body = 'y' WHERE body IS JSON OBJECT OR pg_input_is_valid(body, 'int');
