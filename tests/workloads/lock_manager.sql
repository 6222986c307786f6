-- Table locks and advisory locks, which wait in the lock manager's own queues.
CREATE TABLE t (k int PRIMARY KEY, v int);
CREATE TABLE u (v int);
INSERT INTO t VALUES (1, 10);

-- workload a reader queues behind a waiting LOCK
-- transaction a
SELECT v FROM t;
-- transaction b
LOCK t;
UPDATE t SET v = 11;
-- transaction c
LOCK t IN ACCESS SHARE MODE NOWAIT;

-- workload a holder goes ahead of the waiter that it blocks
-- levels read committed
-- transaction a
SELECT v FROM t;
UPDATE t SET v = v + 1;
-- transaction b
LOCK t;
UPDATE t SET v = v * 2;

-- workload the deadlock check reorders a queue
-- levels read committed
-- transaction a
SELECT v FROM t;
INSERT INTO u VALUES (1);
-- transaction b
LOCK t;
-- transaction c
LOCK u;
UPDATE t SET v = (SELECT count(*) FROM u);

-- workload two holders upgrade
-- levels read committed
-- transaction a
LOCK t IN SHARE MODE;
UPDATE t SET v = v + 1;
-- transaction b
LOCK t IN SHARE MODE;
UPDATE t SET v = v * 2;

-- workload a statement that waits for a table has its snapshot already, above read committed
-- transaction a
LOCK t;
UPDATE t SET v = 11;
-- transaction b
SELECT v FROM t;
UPDATE t SET v = v + 1;

-- workload a rollback to a savepoint gives locks back
-- levels read committed
-- transaction a
SAVEPOINT s;
LOCK t IN EXCLUSIVE MODE;
SELECT pg_advisory_xact_lock(1);
ROLLBACK TO s;
-- transaction b
SELECT pg_try_advisory_xact_lock(1) AS got;
SELECT v FROM t FOR SHARE;

-- workload a shared try fails behind a waiter
-- levels read committed
-- transaction a
SELECT pg_advisory_xact_lock_shared(1);
SELECT pg_try_advisory_xact_lock(1) AS got;
-- transaction b
SELECT pg_advisory_xact_lock(1);
-- transaction c
SELECT pg_try_advisory_xact_lock_shared(1) AS got, pg_try_advisory_xact_lock(0, 1) AS other;

-- workload a deadlock between an advisory lock and a row
-- transaction a
SELECT pg_advisory_xact_lock(1);
UPDATE t SET v = v + 1;
-- transaction b
UPDATE t SET v = v * 2;
SELECT pg_advisory_xact_lock(1), v FROM t;
