-- Unique keys, upserts, MERGE and exclusion constraints.
CREATE TABLE t (k int PRIMARY KEY, v int);
INSERT INTO t VALUES (1, 10), (2, 20);

-- workload two inserters wake together when the first rolls back
-- levels read committed, serializable
-- transaction a
INSERT INTO t VALUES (3, 1);
ROLLBACK;
-- transaction b
INSERT INTO t VALUES (3, 2);
-- transaction c
INSERT INTO t VALUES (3, 3) ON CONFLICT DO NOTHING;

-- workload an insert waits for a row that is made and removed
-- transaction a
INSERT INTO t VALUES (3, 1);
DELETE FROM t WHERE k = 3;
UPDATE t SET v = 0 WHERE k = 1;
-- transaction b
UPDATE t SET v = 5 WHERE k = 1;
INSERT INTO t VALUES (3, 2);

-- workload an insert waits for an update of the row that has its key
-- transaction a
UPDATE t SET v = 11 WHERE k = 1;
UPDATE t SET k = 3 WHERE k = 1;
-- transaction b
INSERT INTO t VALUES (1, 0);

-- workload a duplicate of a key that was read is a serialization failure
-- transaction a
SELECT count(*) AS n FROM t WHERE k = 3;
INSERT INTO t VALUES (3, 1);
-- transaction b
SELECT count(*) AS n FROM t WHERE k = 3;
INSERT INTO t VALUES (3, 2);

-- workload two unique indexes are checked in turn
-- levels read committed
CREATE UNIQUE INDEX ON t (v);
-- transaction a
INSERT INTO t VALUES (3, 30);
-- transaction b
INSERT INTO t VALUES (4, 30);
-- transaction c
INSERT INTO t VALUES (4, 40) ON CONFLICT (k) DO UPDATE SET v = 41;

-- workload an upsert meets a row that its snapshot lacks
-- transaction a
SELECT count(*) AS n FROM t;
INSERT INTO t VALUES (3, 1) ON CONFLICT DO NOTHING;
INSERT INTO t VALUES (1, 1) ON CONFLICT (k) DO UPDATE SET v = t.v + 1 RETURNING v;
-- transaction b
INSERT INTO t VALUES (3, 2);
-- transaction c after b
DELETE FROM t WHERE k = 1;

-- workload an upsert that changes nothing still locks
-- transaction a
INSERT INTO t VALUES (1, 0) ON CONFLICT (k) DO UPDATE SET v = 0 WHERE false;
-- transaction b
SELECT k FROM t FOR SHARE SKIP LOCKED;
SELECT k FROM t FOR KEY SHARE SKIP LOCKED;

-- workload MERGE looks at its conditions again, and inserts after a delete
-- transaction a
UPDATE t SET v = 99 WHERE k = 1;
DELETE FROM t WHERE k = 2;
-- transaction b
MERGE INTO t USING (VALUES (1)) s (id) ON k = id WHEN MATCHED AND v > 50 THEN DELETE
  WHEN MATCHED THEN UPDATE SET v = v + 1;
MERGE INTO t USING (VALUES (2)) s (id) ON k = id WHEN MATCHED THEN UPDATE SET v = 0
  WHEN NOT MATCHED THEN INSERT VALUES (id, 1);

-- workload waiters on an exclusion constraint deadlock
-- levels read committed
CREATE TABLE booking (who text, hours int4range, EXCLUDE USING gist (hours WITH &&));
-- transaction a
INSERT INTO booking VALUES ('a', '[1,3)');
ROLLBACK;
-- transaction b
INSERT INTO booking VALUES ('b', '[2,4)');
-- transaction c
INSERT INTO booking VALUES ('c', '[2,5)');

-- workload deferred unique checks deadlock at commit
CREATE TABLE seat (who text, place int UNIQUE DEFERRABLE INITIALLY DEFERRED);
-- transaction a
INSERT INTO seat VALUES ('a', 1);
INSERT INTO seat VALUES ('a', 2);
-- transaction b
INSERT INTO seat VALUES ('b', 2), ('b', 1);

-- workload SET CONSTRAINTS runs the checks that are due
CREATE TABLE seat (who text, place int UNIQUE DEFERRABLE INITIALLY DEFERRED);
INSERT INTO seat VALUES ('old', 1);
-- transaction a
INSERT INTO seat VALUES ('a', 1);
SET CONSTRAINTS ALL IMMEDIATE;
INSERT INTO seat VALUES ('a', 2);
-- transaction b
UPDATE seat SET place = 2;

-- workload a sequence is not rolled back, nor run again after a wait
CREATE TABLE event (id serial, k int UNIQUE);
-- transaction a
INSERT INTO event (k) VALUES (1) RETURNING id;
UPDATE t SET v = nextval('event_id_seq') WHERE k = 1;
-- transaction b
UPDATE t SET v = nextval('event_id_seq') WHERE k = 1;
INSERT INTO event (k) VALUES (1), (2) ON CONFLICT DO NOTHING RETURNING id;
