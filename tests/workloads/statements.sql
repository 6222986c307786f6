-- Statements that meet their own work, and the executor's less common paths after a wait.
CREATE TABLE t (k int PRIMARY KEY, v int);
INSERT INTO t VALUES (1, 10), (2, 20);
CREATE TABLE log (k int, v int);

-- workload an upsert meets one row twice
-- transaction a
INSERT INTO t SELECT 3, v FROM t WHERE v >= 20 ON CONFLICT (k) DO UPDATE SET v = t.v + excluded.v;
-- transaction b
UPDATE t SET v = 30 WHERE k = 1;
INSERT INTO t VALUES (3, 0) ON CONFLICT DO NOTHING;

-- workload a join gives an update one row twice
-- transaction a
UPDATE t SET v = v + s.n FROM (VALUES (1, 1), (1, 2)) AS s (k, n) WHERE t.k = s.k AND v + n <> 12 RETURNING v;
-- transaction b
UPDATE t SET v = 11 WHERE k = 1;

-- workload two parts of one statement change the same row
-- transaction a
WITH gone AS (DELETE FROM t WHERE v > 15 RETURNING *) UPDATE t SET v = v + 1 RETURNING k, v;
-- transaction b
UPDATE t SET v = 30 - v;

-- workload a statement moves rows to another table
-- transaction a
WITH gone AS (DELETE FROM t WHERE v < 15 RETURNING *) INSERT INTO log TABLE gone;
-- transaction b
WITH old AS (SELECT * FROM t WHERE k = 1 FOR UPDATE), new AS (UPDATE t SET v = 12 FROM old WHERE t.k = old.k RETURNING old.*)
  INSERT INTO log TABLE new;

-- workload a statement locks a row that it has updated
-- transaction a
WITH new AS (UPDATE t SET v = v + 1 WHERE k = 1 RETURNING k) SELECT t.* FROM t WHERE (TABLE new) > 0 FOR UPDATE;
-- transaction b
UPDATE t SET v = v * 2;

-- workload an upsert in a statement that has updated its row
-- transaction a
WITH new AS (UPDATE t SET v = v + 1 WHERE v = 10 RETURNING k)
  INSERT INTO t SELECT 1, count(*) FROM new ON CONFLICT (k) DO UPDATE SET v = 0;
-- transaction b
UPDATE t SET v = 5 WHERE k = 1;

-- workload a MERGE deletes a row that its source names twice
-- transaction a
MERGE INTO t USING log ON t.k = log.k WHEN MATCHED THEN DELETE WHEN NOT MATCHED THEN INSERT VALUES (log.k, log.v);
-- transaction b
INSERT INTO log VALUES (1, 1), (1, 2);
-- transaction c
DELETE FROM t WHERE k = 1;

-- workload a MERGE under a BEFORE trigger looks again
CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
  INSERT INTO log VALUES (OLD.k, OLD.v); RETURN coalesce(NEW, OLD); END $$;
CREATE TRIGGER note BEFORE UPDATE OR DELETE ON t FOR EACH ROW EXECUTE FUNCTION note();
-- transaction a
MERGE INTO t USING (VALUES (1)) AS s (k) ON t.k = s.k WHEN MATCHED AND v = 10 THEN UPDATE SET v = 0
  WHEN MATCHED THEN DELETE WHEN NOT MATCHED THEN INSERT VALUES (1, -1);
-- transaction b
UPDATE t SET v = v + 1 WHERE k = 1;
UPDATE t SET k = 5 WHERE k = 1 AND v = 1;

-- workload transition tables hold what the recheck gave
CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
  INSERT INTO log SELECT k, now.v - was.v FROM was JOIN now USING (k); RETURN NULL; END $$;
CREATE TRIGGER note AFTER UPDATE ON t REFERENCING OLD TABLE was NEW TABLE now EXECUTE FUNCTION note();
-- transaction a
UPDATE t SET v = v * 2 WHERE v < 25;
-- transaction b
UPDATE t SET v = v + 10;

-- workload a view's check option sees the rechecked row
CREATE VIEW small AS SELECT * FROM t WHERE v < 25 WITH CHECK OPTION;
-- transaction a
UPDATE small SET v = v + 10 WHERE k = 1;
-- transaction b
UPDATE small SET v = v + 10 WHERE k = 1;

-- workload a trigger instead of an update works from the stale row
CREATE VIEW seen AS SELECT DISTINCT * FROM t;
CREATE FUNCTION put() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
  UPDATE t SET v = NEW.v WHERE k = OLD.k; RETURN NEW; END $$;
CREATE TRIGGER put INSTEAD OF UPDATE ON seen FOR EACH ROW EXECUTE FUNCTION put();
-- transaction a
UPDATE seen SET v = v + 1 WHERE k = 1;
-- transaction b
UPDATE seen SET v = v + 2 WHERE k = 1;

-- workload a rule's action runs before the wait
CREATE RULE note AS ON UPDATE TO t DO ALSO INSERT INTO log VALUES (OLD.k, NEW.v);
-- transaction a
UPDATE t SET v = v + 1 WHERE k = 1;
-- transaction b
UPDATE t SET v = v * 2 WHERE k = 1;

-- workload a generated key changes with the row
CREATE TABLE g (n int, twice int GENERATED ALWAYS AS (n * 2) STORED UNIQUE, note text);
INSERT INTO g (n) VALUES (1);
-- transaction a
UPDATE g SET n = n + 1;
-- transaction b
SELECT twice FROM g FOR KEY SHARE;
INSERT INTO g (n) VALUES (2);

-- workload a loop over locked rows fetches ahead
-- transaction a
DO $$ DECLARE r t; BEGIN FOR r IN SELECT * FROM t ORDER BY k DESC FOR UPDATE LOOP
  UPDATE t SET v = v + r.v WHERE k = 1; INSERT INTO log VALUES (r.k, r.v); END LOOP; END $$;
-- transaction b
UPDATE t SET v = 0 WHERE k = 1;
UPDATE t SET v = 1 WHERE k = 2;

-- workload a cursor keeps its snapshot while its transaction writes
-- transaction a
DO $$ DECLARE c refcursor; r t; BEGIN OPEN c FOR SELECT * FROM t FOR UPDATE;
  UPDATE t SET v = v + 1 WHERE k = 2; LOOP FETCH c INTO r; EXIT WHEN NOT FOUND;
  INSERT INTO log VALUES (r.k, r.v); END LOOP; END $$;
-- transaction b
UPDATE t SET v = v * 2;

-- workload an outer join locks one side
INSERT INTO log VALUES (1, 1);
-- transaction a
SELECT t.v, log.v AS w FROM t LEFT JOIN log ON log.k = t.k AND log.v < t.v FOR UPDATE OF t;
-- transaction b
UPDATE t SET v = 0 WHERE k = 1;
UPDATE log SET k = 2;

-- workload a subquery is not run again for the recheck
-- transaction a
UPDATE t SET v = (SELECT sum(v) FROM t) WHERE v = (SELECT max(v) FROM t);
-- transaction b
UPDATE t SET v = v + 15 WHERE k = 1;
UPDATE t SET v = 20 WHERE k = 2;

-- workload a correlated subquery is run again, on the old snapshot
-- transaction a
DELETE FROM t WHERE NOT EXISTS (SELECT FROM log WHERE log.k = t.k AND log.v = t.v) RETURNING *;
-- transaction b
INSERT INTO log VALUES (1, 11);
UPDATE t SET v = 11 WHERE k = 1;

-- workload keys are swapped under a deferrable constraint
CREATE TABLE seat (who text, place int UNIQUE DEFERRABLE);
INSERT INTO seat VALUES ('ann', 1), ('bob', 2);
-- transaction a
UPDATE seat SET place = place + 1;
-- transaction b
INSERT INTO seat VALUES ('cy', 3);

-- workload NULL keys meet only where they are not distinct
CREATE TABLE n (a int UNIQUE, b int UNIQUE NULLS NOT DISTINCT);
-- transaction a
INSERT INTO n VALUES (NULL, 1);
INSERT INTO n VALUES (NULL, NULL) ON CONFLICT DO NOTHING;
-- transaction b
INSERT INTO n VALUES (NULL, NULL) ON CONFLICT (b) DO UPDATE SET a = 7;

-- workload an upsert changes the key that it conflicts on
-- transaction a
INSERT INTO t VALUES (1, 0) ON CONFLICT (k) DO UPDATE SET k = 3 RETURNING *;
-- transaction b
INSERT INTO t VALUES (1, 1) ON CONFLICT (k) DO UPDATE SET v = t.v + 1 RETURNING *;
INSERT INTO t VALUES (3, 3) ON CONFLICT DO NOTHING;

-- workload an inherited row is rechecked through its parent
CREATE TABLE kid (extra int) INHERITS (t);
INSERT INTO kid VALUES (1, 10, 0);
-- transaction a
UPDATE t SET v = v + 1 WHERE v = 10 RETURNING k, v;
-- transaction b
UPDATE kid SET extra = 1;
UPDATE ONLY t SET v = 0 WHERE k = 1;

-- workload a large value survives the recheck
CREATE TABLE doc (body text, n int);
INSERT INTO doc SELECT string_agg(md5(i::text), ''), 0 FROM generate_series(1, 400) i;
-- transaction a
UPDATE doc SET n = n + 1 RETURNING length(body);
-- transaction b
UPDATE doc SET body = body || n;

-- workload a BEFORE trigger deletes the row that is being updated
CREATE FUNCTION purge() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
  DELETE FROM t WHERE v < 0; RETURN NEW; END $$;
CREATE TRIGGER purge BEFORE UPDATE ON t FOR EACH ROW WHEN (OLD.v < 0 OR OLD.k = 1) EXECUTE FUNCTION purge();
-- transaction a
UPDATE t SET v = v + 1;
-- transaction b
UPDATE t SET v = -5 WHERE k = 2;
