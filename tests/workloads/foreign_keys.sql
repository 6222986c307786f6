-- Foreign keys: their locks, their snapshots and their actions.
CREATE TABLE parent (id int PRIMARY KEY, n int);
INSERT INTO parent VALUES (1, 0), (2, 0);

-- workload a delete finds a child that its snapshot lacks
CREATE TABLE child (parent int REFERENCES parent);
-- transaction a
SELECT count(*) AS n FROM child;
DELETE FROM parent WHERE id = 1;
-- transaction b
INSERT INTO child VALUES (1);

-- workload a cascade finds a child that its snapshot lacks
CREATE TABLE child (parent int REFERENCES parent ON DELETE CASCADE ON UPDATE SET NULL);
-- transaction a
SELECT count(*) AS n FROM child;
DELETE FROM parent WHERE id = 1;
UPDATE parent SET id = 3 WHERE id = 2;
-- transaction b
INSERT INTO child VALUES (1);
-- transaction c after b
INSERT INTO child VALUES (2);

-- workload a child needs a parent that its snapshot lacks
CREATE TABLE child (parent int REFERENCES parent);
-- transaction a
SELECT count(*) AS n FROM child;
INSERT INTO child VALUES (3);
-- transaction b
INSERT INTO parent VALUES (3, 0);

-- workload a child of a parent that was updated, or replaced
CREATE TABLE child (parent int REFERENCES parent);
-- transaction a
SELECT count(*) AS n FROM child;
INSERT INTO child VALUES (1);
INSERT INTO child VALUES (2);
-- transaction b
UPDATE parent SET n = 1 WHERE id = 1;
DELETE FROM parent WHERE id = 2;
INSERT INTO parent VALUES (2, 1);

-- workload a second update of a child checks its unchanged key
CREATE TABLE child (parent int REFERENCES parent, n int);
INSERT INTO child VALUES (1, 0);
-- transaction a
UPDATE child SET n = n + 1;
UPDATE child SET n = n + 1;
-- transaction b
SELECT id FROM parent FOR UPDATE SKIP LOCKED;
UPDATE child SET n = n * 10;

-- workload a parent goes while its last child does
CREATE TABLE child (parent int REFERENCES parent ON DELETE RESTRICT);
INSERT INTO child VALUES (1);
-- transaction a
SELECT count(*) AS n FROM child;
DELETE FROM parent WHERE id = 1;
-- transaction b
UPDATE child SET parent = 2;

-- workload a deferred key is checked at commit
CREATE TABLE child (parent int REFERENCES parent DEFERRABLE INITIALLY DEFERRED);
-- transaction a
INSERT INTO child VALUES (1), (3);
INSERT INTO parent VALUES (3, 0);
-- transaction b
DELETE FROM parent WHERE id = 1;
INSERT INTO parent VALUES (1, 1);

-- workload a deferred check of a row that is gone is skipped
CREATE TABLE child (parent int REFERENCES parent DEFERRABLE INITIALLY DEFERRED);
-- transaction a
INSERT INTO child VALUES (1);
UPDATE child SET parent = 2;
SAVEPOINT s;
INSERT INTO child VALUES (9);
ROLLBACK TO s;
-- transaction b
DELETE FROM parent WHERE id = 1;

-- workload a cascade down a table that refers to itself
CREATE TABLE node (id int PRIMARY KEY, up int REFERENCES node ON DELETE CASCADE);
INSERT INTO node VALUES (1, NULL), (2, 1), (3, 2);
-- transaction a
DELETE FROM node WHERE id = 1;
-- transaction b
INSERT INTO node VALUES (4, 3);
UPDATE node SET up = NULL WHERE id = 2;

-- workload a default that points at a parent being deleted
CREATE TABLE child (parent int DEFAULT 2 REFERENCES parent ON DELETE SET DEFAULT);
INSERT INTO child VALUES (1);
-- transaction a
DELETE FROM parent WHERE id = 1;
-- transaction b
DELETE FROM parent WHERE id = 2;
