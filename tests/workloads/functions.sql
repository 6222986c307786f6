-- Functions, triggers, exception blocks and savepoints.
CREATE TABLE t (k int PRIMARY KEY, v int);
INSERT INTO t VALUES (1, 10), (2, 20);

-- workload an exception block catches a deadlock
-- levels read committed, repeatable read
CREATE FUNCTION try(id int) RETURNS text LANGUAGE plpgsql AS $$ BEGIN
  UPDATE t SET v = v + 1 WHERE k = id; RETURN 'done'; EXCEPTION WHEN OTHERS THEN RETURN SQLSTATE; END $$;
-- transaction a
UPDATE t SET v = 0 WHERE k = 1;
SELECT try(2) AS how;
-- transaction b
UPDATE t SET v = 0 WHERE k = 2;
SELECT try(1) AS how;

-- workload an exception block undoes its writes and lets a waiter go
-- levels read committed
-- transaction a
DO $$ BEGIN UPDATE t SET v = 0 WHERE k = 1; INSERT INTO t VALUES (3, 0);
  EXCEPTION WHEN unique_violation THEN UPDATE t SET v = v + 1 WHERE k = 2; END $$;
-- transaction b
INSERT INTO t VALUES (3, 30);
-- transaction c
UPDATE t SET v = v * 2 WHERE k < 3;

-- workload an upsert by a loop
-- levels read committed
CREATE FUNCTION put(id int) RETURNS int LANGUAGE plpgsql AS $$ BEGIN FOR turn IN 1..3 LOOP
  UPDATE t SET v = v + 1 WHERE k = id; IF FOUND THEN RETURN turn; END IF;
  BEGIN INSERT INTO t VALUES (id, 1); RETURN -turn; EXCEPTION WHEN unique_violation THEN END;
  END LOOP; RETURN 0; END $$;
-- transaction a
SELECT put(3) AS turn;
-- transaction b
SELECT put(3) AS turn;
-- transaction c
DELETE FROM t WHERE k = 3;

-- workload a volatile function sees a commit that its caller does not
CREATE FUNCTION fresh() RETURNS bigint LANGUAGE sql VOLATILE AS 'SELECT sum(v) FROM t';
CREATE FUNCTION stale() RETURNS bigint LANGUAGE sql STABLE AS 'SELECT sum(v) FROM t';
-- transaction a
UPDATE t SET v = v + 1;
-- transaction b
UPDATE t SET v = v + 100 RETURNING fresh(), stale();

-- workload a BEFORE trigger locks its row, and sees the newest version
CREATE TABLE seen (old int, new int);
CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
  INSERT INTO seen VALUES (OLD.v, NEW.v); IF NEW.v > 21 THEN RETURN NULL; END IF; RETURN NEW; END $$;
CREATE TRIGGER note BEFORE UPDATE ON t FOR EACH ROW EXECUTE FUNCTION note();
-- transaction a
UPDATE t SET v = v + 1 WHERE k = 1;
SELECT k FROM t FOR SHARE SKIP LOCKED;
-- transaction b
UPDATE t SET v = v * 2 WHERE k = 1;

-- workload a trigger changes a row that its statement has yet to reach
-- levels read committed
CREATE FUNCTION meddle() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
  UPDATE t SET v = 0 WHERE k = 2 AND v > 20; RETURN NEW; END $$;
CREATE TRIGGER meddle BEFORE UPDATE ON t FOR EACH ROW WHEN (OLD.k = 1) EXECUTE FUNCTION meddle();
-- transaction a
UPDATE t SET v = v + 1 WHERE k = 2;
-- transaction b
UPDATE t SET v = v * 2;

-- workload a deferred trigger waits at commit
CREATE TABLE total (v bigint);
INSERT INTO total VALUES (30);
CREATE FUNCTION retotal() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
  UPDATE total SET v = (SELECT sum(v) FROM t); RETURN NULL; END $$;
CREATE CONSTRAINT TRIGGER retotal AFTER UPDATE ON t DEFERRABLE INITIALLY DEFERRED
  FOR EACH ROW EXECUTE FUNCTION retotal();
-- transaction a
UPDATE t SET v = 11 WHERE k = 1;
-- transaction b
UPDATE total SET v = 0;
UPDATE t SET v = v + 1 WHERE k = 2;

-- workload a weaker lock survives the rollback of a stronger one
-- levels read committed
-- transaction a
SELECT v FROM t WHERE k = 1 FOR KEY SHARE;
SAVEPOINT s;
DELETE FROM t WHERE k = 1;
ROLLBACK TO s;
-- transaction b
UPDATE t SET v = 11 WHERE k = 1;
SELECT k FROM t FOR UPDATE SKIP LOCKED;

-- workload a failed step gives up its savepoint's locks at once
-- levels read committed
-- transaction a
SAVEPOINT s;
UPDATE t SET v = 0 WHERE k = 1;
INSERT INTO t VALUES (2, 0);
ROLLBACK TO s;
SELECT v FROM t WHERE k = 1;
-- transaction b
UPDATE t SET v = v + 1 WHERE k = 1;

-- workload a released savepoint belongs to the one around it
-- levels read committed, repeatable read
-- transaction a
SAVEPOINT s;
SAVEPOINT r;
INSERT INTO t VALUES (3, 1);
RELEASE r;
ROLLBACK TO s;
SELECT count(*) AS n FROM t;
-- transaction b
INSERT INTO t VALUES (3, 2);

-- workload an exception block wakes nobody who waits for an earlier lock
-- levels read committed
CREATE TABLE log (n int);
CREATE SEQUENCE ticket;
-- transaction a
UPDATE t SET v = 1 WHERE k = 1;
DO $$ BEGIN INSERT INTO log VALUES (1); RAISE 'undo';
  EXCEPTION WHEN raise_exception THEN UPDATE t SET v = 1 WHERE k = 2; END $$;
SELECT nextval('ticket') AS n;
-- transaction b
UPDATE t SET v = nextval('ticket') WHERE k = 2;
UPDATE t SET v = 2 WHERE k = 1;

-- workload a waiter for a released savepoint waits for the whole transaction
-- levels read committed
CREATE SEQUENCE ticket;
-- transaction a
SAVEPOINT s;
SAVEPOINT r;
UPDATE t SET v = nextval('ticket') WHERE k = 1;
RELEASE r;
SELECT nextval('ticket') AS n;
ROLLBACK TO s;
UPDATE t SET v = v + 100 WHERE k = 1;
-- transaction b
UPDATE t SET v = v * 10 + nextval('ticket') WHERE k = 1 RETURNING nextval('ticket') AS n;
