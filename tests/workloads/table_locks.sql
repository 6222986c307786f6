-- When, and in which order, the parser, the rewriter, the planner, triggers and tuple routing lock tables.
CREATE TABLE t (k int PRIMARY KEY, v int);
INSERT INTO t VALUES (1, 10), (2, 20);
CREATE TABLE u (k int);
INSERT INTO u VALUES (1);

-- workload a view's tables are locked after those that the statement names
-- levels read committed
CREATE VIEW seen AS TABLE t;
-- transaction a
SELECT count(*) FROM seen, u;
-- transaction b
LOCK u;
LOCK t;

-- workload an updatable view's table is locked after the statement's others
-- levels read committed
CREATE VIEW seen AS TABLE t;
-- transaction a
UPDATE seen SET v = 0 WHERE k IN (TABLE u);
-- transaction b
LOCK u;
LOCK t;

-- workload a rule's table is locked before any action runs
-- levels read committed
CREATE RULE noted AS ON INSERT TO t DO ALSO INSERT INTO u VALUES (NEW.k);
-- transaction a
INSERT INTO t VALUES (3, 0);
-- transaction b
LOCK u;
INSERT INTO t VALUES (3, 1);

-- workload a table that the plan leaves out is locked all the same
-- levels read committed
-- transaction a
WITH unused AS (TABLE u) SELECT v FROM t WHERE k = 1 OR (false AND EXISTS (TABLE u));
-- transaction b
LOCK u;
UPDATE t SET v = 0;

-- workload ORDER BY is analysed after WHERE
-- levels read committed
CREATE TABLE w (k int);
-- transaction a
SELECT 1 AS n FROM w WHERE k IN (TABLE u) ORDER BY (SELECT max(k) FROM t);
-- transaction b
LOCK t;
LOCK u;

-- workload the branches of a union, and the source of a MERGE
-- levels read committed
-- transaction a
MERGE INTO t USING (TABLE u UNION SELECT 2) AS s ON s.k = t.k WHEN MATCHED THEN UPDATE SET v = 0;
-- transaction b
LOCK u;
LOCK t;

-- workload the planner locks only the partitions that it keeps, in their order
-- levels read committed
CREATE TABLE p (k int) PARTITION BY LIST (k);
CREATE TABLE p3 PARTITION OF p FOR VALUES IN (3);
CREATE TABLE p2 PARTITION OF p FOR VALUES IN (2);
CREATE TABLE p1 PARTITION OF p FOR VALUES IN (1);
-- transaction a
SELECT count(*) FROM p WHERE k > 1;
-- transaction b
LOCK p1, p3;
LOCK p2;

-- workload a child that a constraint excludes is locked
-- levels read committed
CREATE TABLE child (CHECK (k > 5)) INHERITS (u);
-- transaction a
SELECT v, (SELECT count(*) FROM u WHERE k = 1) AS n FROM t;
-- transaction b
LOCK child;
LOCK t;

-- workload a row that moves locks its new partition
-- levels read committed
CREATE TABLE p (k int) PARTITION BY LIST (k);
CREATE TABLE p1 PARTITION OF p FOR VALUES IN (1);
CREATE TABLE p2 PARTITION OF p FOR VALUES IN (2);
INSERT INTO p VALUES (1);
-- transaction a
UPDATE p SET k = 2 WHERE k = 1;
-- transaction b
LOCK p2 IN SHARE MODE;
SELECT k FROM p1 FOR UPDATE;

-- workload a row that breaks its partition's check has locked the tables on its way
-- levels read committed
CREATE TABLE p (k int) PARTITION BY RANGE (k);
CREATE TABLE low PARTITION OF p FOR VALUES FROM (1) TO (5) PARTITION BY LIST (k);
CREATE TABLE one PARTITION OF low FOR VALUES IN (1);
ALTER TABLE one ADD CHECK (k = 0);
-- transaction a
UPDATE t SET v = 0 WHERE k = 1;
INSERT INTO p VALUES (1);
-- transaction b
LOCK ONLY low IN SHARE MODE;
UPDATE t SET v = 1 WHERE k = 1;

-- workload a NULL that a foreign key refuses
-- levels read committed
ALTER TABLE t ADD UNIQUE (k, v);
CREATE TABLE w (k int, v int, FOREIGN KEY (k, v) REFERENCES t (k, v) MATCH FULL);
-- transaction a
INSERT INTO w VALUES (1, NULL);
-- transaction b
LOCK t IN EXCLUSIVE MODE;
LOCK w IN EXCLUSIVE MODE;

-- workload a standard body's tables are locked before it runs
-- levels read committed
CREATE FUNCTION both_tables() RETURNS void BEGIN ATOMIC UPDATE t SET v = v * 2; INSERT INTO u VALUES (1); END;
-- transaction a
SELECT both_tables()::text AS r;
-- transaction b
LOCK u;
UPDATE t SET v = v + 1;

-- workload a SQL procedure's tables are locked before it runs
-- levels read committed
CREATE PROCEDURE both_tables() LANGUAGE sql AS $$ UPDATE t SET v = v * 2; INSERT INTO u VALUES (1) $$;
-- transaction a
CALL both_tables();
-- transaction b
LOCK u;
UPDATE t SET v = v + 1;

-- workload an inlined set's tables are locked by the planner
-- levels read committed, repeatable read
CREATE FUNCTION keys() RETURNS SETOF int STABLE LANGUAGE sql AS $$ TABLE u $$;
-- transaction a
SELECT n FROM keys() AS n, t WHERE k = 1;
-- transaction b
LOCK u;
INSERT INTO u VALUES (2);
LOCK t;

-- workload a function's statement sees what was committed while it waited for its table
-- levels read committed
CREATE FUNCTION counted() RETURNS bigint LANGUAGE plpgsql AS $$ BEGIN RETURN (SELECT count(*) FROM u); END $$;
CREATE FUNCTION steady() RETURNS bigint STABLE LANGUAGE plpgsql AS $$ BEGIN RETURN (SELECT count(*) FROM u); END $$;
-- transaction a
SELECT counted(), steady(), v FROM t WHERE k = 1;
-- transaction b
LOCK u;
INSERT INTO u VALUES (2);
UPDATE t SET v = 0;

-- workload a statement that cannot be planned has waited for its table
-- levels read committed
-- transaction a
UPDATE t SET v = 0;
SELECT 1 / 0 FROM u;
-- transaction b
LOCK u;
UPDATE t SET v = 1;

-- workload the conditions of MERGE are analysed in their order
-- levels read committed
CREATE TABLE w (k int);
-- transaction a
MERGE INTO w USING (VALUES (1)) AS one (k) ON w.k IN (TABLE u) WHEN MATCHED AND w.k IN (SELECT k FROM t) THEN DELETE;
-- transaction b
LOCK u;
LOCK t;

-- workload a grouped output is analysed before WHERE
-- levels read committed
CREATE TABLE w (k int);
-- transaction a
SELECT (TABLE u) AS n FROM w WHERE k IN (SELECT k FROM t) GROUP BY 1;
-- transaction b
LOCK u;
LOCK t;

-- workload LOCK of a view takes its FROM list before its subqueries, and passes over a materialized view
-- levels read committed
CREATE MATERIALIZED VIEW kept AS SELECT 1 AS n;
CREATE VIEW seen AS SELECT (SELECT max(k) FROM t) FROM u, kept;
-- transaction a
LOCK seen;
-- transaction b
TABLE kept;
LOCK u;
LOCK t;

-- workload what LOCK may be given, and the privileges that it takes
-- levels read committed
CREATE FUNCTION attempt(statement text) RETURNS text LANGUAGE plpgsql AS $$
  BEGIN EXECUTE statement; RETURN 'ok'; EXCEPTION WHEN OTHERS THEN RETURN SQLSTATE || SQLERRM; END $$;
CREATE SEQUENCE s;
CREATE MATERIALIZED VIEW kept AS SELECT 1 AS n;
CREATE VIEW owners AS TABLE t;
CREATE VIEW invokers WITH (security_invoker) AS TABLE t;
CREATE VIEW private AS TABLE t;
GRANT UPDATE ON owners, invokers TO pg_monitor;
GRANT INSERT ON u TO pg_monitor;
DO $$ BEGIN EXECUTE format('GRANT USAGE ON SCHEMA %I TO pg_monitor', current_schema); END $$;
-- transaction a
SET LOCAL ROLE pg_monitor;
SELECT name, attempt('LOCK ' || name) FROM unnest('{s, kept, t_pkey, owners, invokers, private}'::text[]) AS name;
SELECT mode, attempt(format('LOCK u IN %s MODE', mode)), attempt(format('LOCK owners IN %s MODE', mode)) AS view
  FROM unnest('{access share, row share, row exclusive, share}'::text[]) AS mode;
