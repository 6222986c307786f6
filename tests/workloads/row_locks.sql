-- Row locks, their queues, and the recheck after a wait.
CREATE TABLE t (k int PRIMARY KEY, v int);
INSERT INTO t VALUES (1, 10), (2, 20);

-- workload three writers queue for one row
-- transaction a
UPDATE t SET v = v * 2 WHERE k = 1 RETURNING v;
-- transaction b
UPDATE t SET v = v + 1 WHERE k = 1 RETURNING v;
-- transaction c
UPDATE t SET v = v - 5 WHERE k = 1 RETURNING v;
ROLLBACK;

-- workload a share locker passes a queued writer
-- levels read committed
-- transaction a
SELECT v FROM t WHERE k = 1 FOR SHARE;
-- transaction b
UPDATE t SET v = 0;
-- transaction c
SELECT v FROM t WHERE k = 1 FOR SHARE;
SELECT v FROM t WHERE k = 2 FOR SHARE;

-- workload a holder upgrades past a queued writer
-- levels read committed, repeatable read
-- transaction a
SELECT v FROM t WHERE k = 1 FOR SHARE;
UPDATE t SET v = v + 1 WHERE k = 1;
-- transaction b
DELETE FROM t WHERE k = 1 RETURNING v;
-- transaction c
SELECT v FROM t WHERE k = 1 FOR KEY SHARE;

-- workload a writer waits for the sharers one at a time
-- levels read committed
-- transaction a
SELECT v FROM t WHERE k = 1 FOR SHARE;
-- transaction b
SELECT v FROM t WHERE k = 1 FOR SHARE;
UPDATE t SET v = v + 1 WHERE k = 2;
-- transaction c
UPDATE t SET v = 0 WHERE k = 2;
UPDATE t SET v = 0 WHERE k = 1;

-- workload a deadlock through the queue of a row
-- levels read committed
-- transaction a
UPDATE t SET v = v + 1 WHERE k = 1;
UPDATE t SET v = v + 1 WHERE k = 2;
-- transaction b
UPDATE t SET v = v * 2 WHERE k = 1;
-- transaction c
UPDATE t SET v = v * 3 WHERE k = 2;
UPDATE t SET v = v * 3 WHERE k = 1;

-- workload NOWAIT and SKIP LOCKED behind a waiter
-- levels read committed
-- transaction a
SELECT v FROM t WHERE k = 1 FOR SHARE;
-- transaction b
SELECT v FROM t WHERE k = 1 FOR UPDATE;
-- transaction c
SELECT k FROM t FOR SHARE SKIP LOCKED;
SELECT k FROM t FOR NO KEY UPDATE NOWAIT;

-- workload key share follows an update that keeps the key
-- transaction a
UPDATE t SET v = 11 WHERE k = 1;
UPDATE t SET k = 3 WHERE k = 1;
-- transaction b
SELECT v FROM t WHERE k = 1 FOR KEY SHARE;
SELECT v FROM t WHERE k = 1 FOR KEY SHARE;

-- workload key share outlives the version that it locked
-- levels read committed, repeatable read
-- transaction a
SELECT v FROM t WHERE k = 1 FOR KEY SHARE;
UPDATE t SET v = 0 WHERE k = 2;
-- transaction b
UPDATE t SET v = 11 WHERE k = 1;
-- transaction c
DELETE FROM t WHERE k IN (1, 2) RETURNING v;

-- workload key share from an old snapshot meets a later delete
-- levels repeatable read
-- transaction a
SELECT count(*) AS n FROM t;
SELECT v FROM t WHERE k = 1 FOR KEY SHARE;
-- transaction b
UPDATE t SET v = 11 WHERE k = 1;
-- transaction c after b
DELETE FROM t WHERE k = 1;

-- workload an update under FOR UPDATE counts as a key update
-- transaction a
SELECT v FROM t WHERE k = 1 FOR UPDATE;
UPDATE t SET v = 11 WHERE k = 1;
-- transaction b
SELECT count(*) AS n FROM t;
SELECT v FROM t WHERE k = 1 FOR KEY SHARE;

-- workload setting a key to itself is no key update
-- transaction a
UPDATE t SET k = k, v = 11 WHERE k = 1;
-- transaction b
SELECT v FROM t WHERE k = 1 FOR KEY SHARE NOWAIT;

-- workload a row that fails its recheck stays locked
-- levels read committed
-- transaction a
UPDATE t SET v = 0 WHERE k = 1;
-- transaction b
UPDATE t SET v = v + 1 WHERE v = 10;
-- transaction c
SELECT k, v FROM t FOR UPDATE SKIP LOCKED;

-- workload a sort is not done again after the wait
-- transaction a
UPDATE t SET v = 30 WHERE k = 1;
-- transaction b
SELECT k, v FROM t ORDER BY v LIMIT 1 FOR UPDATE;

-- workload the recheck keeps the other side of a join
CREATE TABLE u (k int, n int);
INSERT INTO u VALUES (1, 1), (2, 2);
-- transaction a
UPDATE u SET n = n + 100;
UPDATE t SET v = v + 1 WHERE k = 1;
-- transaction b
UPDATE t SET v = v + n FROM u WHERE u.k = t.k AND t.k = 1 RETURNING v;

-- workload an updated row moves to the end of the heap
-- levels read committed
-- transaction a
UPDATE t SET v = 11 WHERE k = 1;
-- transaction b
SELECT k FROM t LIMIT 1 FOR UPDATE;
-- transaction c
UPDATE t SET v = v + 1;

-- workload a MERGE meets one row twice
-- transaction a
MERGE INTO t USING (VALUES (1), (3)) AS s (k) ON t.k = s.k OR t.v = s.k WHEN MATCHED THEN UPDATE SET v = v + 1;
-- transaction b
UPDATE t SET v = 3 WHERE k = 1;

-- workload a recheck finds that its own statement has changed the row since
-- levels read committed
CREATE FUNCTION touch() RETURNS bool LANGUAGE sql AS 'UPDATE t SET v = v + 1 WHERE k = 1; SELECT true';
-- transaction a
WITH first AS (UPDATE t SET v = v * 2 WHERE k = 1 RETURNING touch()) DELETE FROM t USING first;
-- transaction b
UPDATE t SET v = 0 WHERE k = 1;

-- workload a recheck finds that its own statement has deleted the row since
-- levels read committed
CREATE FUNCTION remove() RETURNS bool LANGUAGE sql AS 'DELETE FROM t WHERE k = 1; SELECT true';
-- transaction a
UPDATE t SET v = v + 1 WHERE k = 1 AND remove();
-- transaction b
UPDATE t SET v = 0 WHERE k = 1;

-- workload a key-share lock follows a changed key to the very last version
-- levels read committed
-- transaction a
SELECT k, v FROM t WHERE k <> 2 FOR KEY SHARE;
-- transaction b
UPDATE t SET k = 3 WHERE k = 1;
-- transaction c
UPDATE t SET v = 0 WHERE k = 3;
