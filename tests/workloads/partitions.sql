-- Partitioned tables, and rows that move between partitions.
CREATE TABLE t (k int PRIMARY KEY, v int) PARTITION BY RANGE (k);
CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (10);
CREATE TABLE high PARTITION OF t FOR VALUES FROM (10) TO (20);
INSERT INTO t VALUES (1, 10), (11, 20);

-- workload an update waits for a row that moves
-- transaction a
UPDATE t SET k = 12 WHERE k = 1;
-- transaction b
UPDATE t SET v = v + 1 WHERE v = 10;

-- workload a lock and a delete wait for a row that moves
-- levels read committed
-- transaction a
UPDATE t SET k = 12 WHERE k = 1;
-- transaction b
SELECT k FROM t WHERE v = 10 FOR KEY SHARE;
-- transaction c
DELETE FROM t WHERE v = 10;

-- workload a move waits for an update, and takes the new values along
-- transaction a
UPDATE t SET v = v + 1 WHERE k = 1;
-- transaction b
UPDATE t SET k = k + v + 1 WHERE k = 1 RETURNING k, v;

-- workload a move meets an upsert of its new key
-- transaction a
UPDATE t SET k = 12 WHERE k = 1;
-- transaction b
INSERT INTO t VALUES (12, 0), (1, 0) ON CONFLICT (k) DO UPDATE SET v = t.v + 1;

-- workload a foreign key follows a row that moves
CREATE TABLE child (k int REFERENCES t ON UPDATE CASCADE);
INSERT INTO child VALUES (1);
-- transaction a
UPDATE t SET k = 12 WHERE k = 1;
-- transaction b
INSERT INTO child VALUES (1);

-- workload pruned partitions are not read
-- levels serializable
-- transaction a
UPDATE t SET v = v + 1 WHERE k = 1;
SELECT v FROM t WHERE k < 5;
-- transaction b
UPDATE t SET v = v + 1 WHERE k = 11;
SELECT v FROM t;

-- workload a lock on the parent does not come with a write to a partition
-- levels read committed
-- transaction a
UPDATE low SET v = 0;
-- transaction b
LOCK ONLY t IN SHARE MODE NOWAIT;
LOCK high IN SHARE MODE;
SELECT sum(v) AS total FROM t;
