-- What PostgreSQL 17 added.
CREATE TABLE t (k int PRIMARY KEY, v int);
INSERT INTO t VALUES (1, 10), (2, 20);
CREATE TABLE u (k int);
INSERT INTO u VALUES (1), (3);

-- workload MERGE finds its match gone, and deletes what the source lacks
-- transaction a
MERGE INTO t USING u ON t.k = u.k WHEN MATCHED THEN UPDATE SET v = v + 1 WHEN NOT MATCHED THEN INSERT VALUES (u.k, 0)
  WHEN NOT MATCHED BY SOURCE AND v < 25 THEN DELETE RETURNING merge_action(), t.*;
-- transaction b
UPDATE t SET k = 4 WHERE k = 1;
UPDATE t SET v = 30 WHERE k = 2;

-- workload MERGE into a view with a check
-- levels read committed, serializable
CREATE VIEW small AS SELECT * FROM t WHERE v < 25 WITH CHECK OPTION;
-- transaction a
MERGE INTO small USING u ON small.k = u.k WHEN MATCHED THEN UPDATE SET v = v + 10 WHEN NOT MATCHED THEN INSERT VALUES (u.k, 0);
-- transaction b
UPDATE t SET v = v + 10 WHERE k = 1;
INSERT INTO t VALUES (3, 30);

-- workload MERGE into a view with a trigger
-- levels read committed
CREATE VIEW seen AS TABLE t;
CREATE FUNCTION add() RETURNS trigger LANGUAGE plpgsql AS $$
  BEGIN UPDATE t SET v = NEW.v WHERE k = OLD.k; RETURN NEW; END $$;
CREATE TRIGGER add INSTEAD OF UPDATE ON seen FOR EACH ROW EXECUTE FUNCTION add();
-- transaction a
MERGE INTO seen USING u ON seen.k = u.k WHEN MATCHED THEN UPDATE SET v = v + 1 RETURNING seen.v;
-- transaction b
UPDATE t SET v = v * 2;

-- workload MERGE in WITH, with a sequence in its condition and its result
-- levels read committed
CREATE SEQUENCE s;
-- transaction a
WITH done AS (MERGE INTO t USING u ON t.k = u.k AND nextval('s') > 0 WHEN MATCHED THEN DELETE RETURNING t.k, currval('s') AS n)
  TABLE done;
-- transaction b
UPDATE t SET v = nextval('s') WHERE k = 1;

-- workload RETURNING of MERGE is analysed before its actions
-- levels read committed
CREATE TABLE w (k int);
-- transaction a
MERGE INTO w USING (VALUES (1)) AS one (k) ON true WHEN MATCHED AND w.k IN (SELECT k FROM t) THEN DELETE RETURNING (SELECT max(k) FROM u);
-- transaction b
LOCK u;
LOCK t;

-- workload JSON_TABLE reads a table in its argument
-- levels read committed, serializable
-- transaction a
UPDATE t SET v = j.n FROM json_table((SELECT jsonb_agg(k ORDER BY k) FROM u), '$[*]' COLUMNS (n int PATH '$')) AS j WHERE t.k = j.n;
-- transaction b
INSERT INTO u SELECT k FROM t WHERE json_value(to_jsonb(v), '$' RETURNING int) > 5;

-- workload MAINTAIN lets a role lock
-- levels read committed
GRANT MAINTAIN ON t TO pg_monitor;
DO $$ BEGIN EXECUTE format('GRANT USAGE ON SCHEMA %I TO pg_monitor', current_schema); END $$;
-- transaction a
SET LOCAL ROLE pg_monitor;
LOCK t;
-- transaction b
SELECT k FROM t FOR UPDATE;

-- workload an exclusion constraint and an identity column of a partitioned table
-- levels read committed
CREATE TABLE booking (id int GENERATED ALWAYS AS IDENTITY, during int4range, EXCLUDE USING gist (during WITH =)) PARTITION BY HASH (during);
CREATE TABLE part PARTITION OF booking FOR VALUES WITH (MODULUS 1, REMAINDER 0);
-- transaction a
INSERT INTO booking (during) VALUES ('[1,3)');
-- transaction b
INSERT INTO part (during) VALUES ('[1,3)');
