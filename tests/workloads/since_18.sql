-- What PostgreSQL 18 added.
CREATE TABLE t (k int PRIMARY KEY, v int);
INSERT INTO t VALUES (1, 10), (2, 20);

-- workload RETURNING gives the old row that was really replaced
-- transaction a
UPDATE t SET v = v + 1 WHERE k = 1 RETURNING old.v AS before, new.v AS after, old.xmin = new.xmin AS same;
INSERT INTO t VALUES (3, 0) ON CONFLICT (k) DO UPDATE SET v = t.v + 1 RETURNING old.v AS before, new.v AS after, old.ctid IS NULL AS fresh;
-- transaction b
INSERT INTO t VALUES (3, 5);
DELETE FROM t WHERE k = 2 RETURNING old.v AS before, new.v AS after, new.xmin IS NULL AS gone;
UPDATE t SET v = v * 2 WHERE k = 1;

-- workload the old row of one that moves to another partition
-- levels read committed
CREATE TABLE job (id int, state text) PARTITION BY LIST (state);
CREATE TABLE open PARTITION OF job FOR VALUES IN ('new', 'taken');
CREATE TABLE closed PARTITION OF job DEFAULT;
INSERT INTO job VALUES (1, 'new');
-- transaction a
UPDATE job SET state = 'done' RETURNING old.state, old.tableoid::regclass::text AS was, old.xmin = new.xmin AS same;
-- transaction b
UPDATE job SET state = 'taken' WHERE state = 'new';

-- workload a virtual column in a condition, a check and NOT NULL
CREATE TABLE line (id int, price int, amount int, total int GENERATED ALWAYS AS (price * amount) VIRTUAL NOT NULL CHECK (total < 100));
INSERT INTO line VALUES (1, 5, 5);
-- transaction a
UPDATE line SET price = 15 WHERE total < 60 RETURNING total;
-- transaction b
UPDATE line SET amount = 10 WHERE total < 80;

-- workload constraints that are not enforced
-- levels read committed
CREATE SEQUENCE s;
CREATE TABLE child (k int REFERENCES t NOT ENFORCED, CHECK (k < 0) NOT ENFORCED, CHECK (nextval('s') > 0));
-- transaction a
INSERT INTO child VALUES (1);
SELECT currval('s');
-- transaction b
DELETE FROM t WHERE k = 1;

-- workload a key without overlaps
CREATE TABLE lease (room int4range, during int4range, PRIMARY KEY (room, during WITHOUT OVERLAPS));
-- transaction a
INSERT INTO lease VALUES ('[1,2)', '[1,5)');
-- transaction b
INSERT INTO lease VALUES ('[1,2)', '[4,8)') ON CONFLICT DO NOTHING;
-- transaction c
INSERT INTO lease SELECT room, during * '[5,9)' FROM lease;

-- workload a foreign key over a period
CREATE TABLE lease (room int4range, during int4range, PRIMARY KEY (room, during WITHOUT OVERLAPS));
CREATE TABLE stay (room int4range, during int4range, FOREIGN KEY (room, PERIOD during) REFERENCES lease (room, PERIOD during));
INSERT INTO lease VALUES ('[1,2)', '[1,5)'), ('[1,2)', '[5,9)');
-- transaction a
INSERT INTO stay VALUES ('[1,2)', '[3,7)');
-- transaction b
UPDATE lease SET during = '[6,9)' WHERE lower(during) = 5;

-- workload a SQL function locks each statement's tables when it comes to it
-- levels read committed
CREATE TABLE u (k int);
CREATE FUNCTION work() RETURNS bigint LANGUAGE sql AS $$ UPDATE t SET v = 0 WHERE k = 1; SELECT count(*) FROM u $$;
-- transaction a
SELECT work();
SELECT work();
-- transaction b
LOCK u;
UPDATE t SET v = 1 WHERE k = 1;

-- workload a skip scan and a list made of OR give rows in the index's order
-- levels read committed
SET enable_indexscan = on;
SET enable_seqscan = off;
SET enable_bitmapscan = off;
CREATE TABLE pair (a int, b int, n int DEFAULT 0, PRIMARY KEY (a, b));
INSERT INTO pair VALUES (2, 1), (1, 1), (1, 2);
-- transaction a
UPDATE pair SET n = 1 WHERE b = 1;
SELECT k FROM t WHERE k = 2 OR k = 1 LIMIT 1;
-- transaction b
UPDATE pair SET n = 2 WHERE a = 2 AND b = 1;
UPDATE pair SET n = 2 WHERE a = 1 AND b = 1;
