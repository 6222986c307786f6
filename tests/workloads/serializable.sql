-- Serializable snapshot isolation: who is aborted, and when.
CREATE TABLE x (v int);
CREATE TABLE y (v int);
INSERT INTO x VALUES (0);
INSERT INTO y VALUES (0);

-- workload a reader that does not say READ ONLY
-- levels serializable
-- transaction pivot
SELECT v FROM y;
UPDATE x SET v = 1;
-- transaction out
UPDATE y SET v = 1;
-- transaction reader
SELECT (TABLE x) AS x, (TABLE y) AS y;

-- workload a reader that says READ ONLY
-- levels serializable
-- transaction pivot
SELECT v FROM y;
UPDATE x SET v = 1;
-- transaction out
UPDATE y SET v = 1;
-- transaction reader
BEGIN READ ONLY;
SELECT (TABLE x) AS x, (TABLE y) AS y;

-- workload a deferrable reader waits for a safe snapshot
-- levels serializable
-- transaction pivot
SELECT v FROM y;
UPDATE x SET v = 1;
-- transaction out
UPDATE y SET v = 1;
-- transaction reader
BEGIN READ ONLY DEFERRABLE;
SELECT (TABLE x) AS x, (TABLE y) AS y;

-- workload a reader is aborted after the pivot has committed
-- levels serializable
-- transaction pivot
UPDATE x SET v = (TABLE y) + 1;
-- transaction out
UPDATE y SET v = 1;
-- transaction reader
BEGIN READ ONLY;
SELECT v FROM y;
SELECT v FROM x;

-- workload a doomed transaction runs on until it touches a row
-- levels serializable
CREATE SEQUENCE ticket;
-- transaction a
UPDATE x SET v = (TABLE y) + 1;
SELECT nextval('ticket') AS n;
SELECT v FROM x;
ROLLBACK;
-- transaction b
UPDATE y SET v = (TABLE x) + 1;
SELECT nextval('ticket') AS n;

-- workload a savepoint does not save a doomed transaction
-- levels serializable
-- transaction a
SELECT v FROM y;
SAVEPOINT s;
UPDATE x SET v = 1;
\if :ERROR
ROLLBACK TO s;
\endif
-- transaction b
UPDATE y SET v = (TABLE x) + 1;

-- workload reads and conflicts outlive a rollback to a savepoint
-- levels serializable
-- transaction a
SAVEPOINT s;
UPDATE x SET v = (TABLE y) + 1;
ROLLBACK TO s;
-- transaction b
SELECT v FROM x;
UPDATE y SET v = 1;

-- workload a ring of three
-- levels serializable
CREATE TABLE z (v int);
-- transaction a
INSERT INTO x SELECT count(*) FROM y;
-- transaction b
INSERT INTO y SELECT count(*) FROM z;
-- transaction c
INSERT INTO z SELECT count(*) FROM x;

-- workload a chain of three is a false alarm, unless its head rolls back
-- levels serializable
-- transaction a
SELECT count(*) AS n FROM x;
ROLLBACK;
-- transaction b
INSERT INTO x SELECT count(*) FROM y;
-- transaction c
INSERT INTO y VALUES (1);

-- workload a scan that stops early locks the table, and one that never starts does not
-- levels serializable
INSERT INTO x VALUES (1);
-- transaction a
SELECT v FROM x LIMIT 1;
INSERT INTO y VALUES (1);
-- transaction b
SELECT v FROM y WHERE (SELECT count(*) FROM x) > 2;
INSERT INTO x VALUES (2);
SELECT v FROM y LIMIT 1;

-- workload a row lock is no write
-- levels serializable
-- transaction a
SELECT v FROM x FOR UPDATE;
UPDATE y SET v = 1;
-- transaction b
SELECT v FROM y;
SELECT v FROM x FOR SHARE;

-- workload a weaker transaction between two serializable ones
-- levels serializable
-- transaction a
SELECT v FROM y;
UPDATE x SET v = 1;
-- transaction b
BEGIN ISOLATION LEVEL REPEATABLE READ;
UPDATE y SET v = 1;
-- transaction c
UPDATE y SET v = (TABLE x) + 10;

-- workload a session reads its own earlier commit
-- levels repeatable read, serializable
-- session s
UPDATE y SET v = 1;
SELECT (TABLE x) AS x, (TABLE y) AS y;
-- transaction pivot
SELECT v FROM y;
UPDATE x SET v = 1;

-- workload a writer that began with LOCK TABLE is missed by its readers
-- levels serializable
CREATE TABLE gate (n int);
-- transaction a
LOCK gate;
UPDATE x SET v = (TABLE y) + 1;
-- transaction b
UPDATE y SET v = 1;
SELECT v FROM x;
