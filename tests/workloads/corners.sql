-- The places where the bridge stands in for the server: sizes, commit, planning, conditions and table locks.
CREATE TABLE t (k int PRIMARY KEY, v int);
INSERT INTO t VALUES (1, 10), (2, 20);
CREATE TABLE u (k int);

-- workload a row with a value out of line, and rows and entries at the limits
-- levels read committed
CREATE FUNCTION noise(n int) RETURNS text IMMUTABLE LANGUAGE sql AS
  $$ SELECT left(string_agg(md5(g::text), ''), n) FROM generate_series(1, n / 32 + 1) AS g $$;
CREATE TABLE doc (body text, tag text UNIQUE, flat text, words text[], span numrange);
ALTER TABLE doc ALTER flat SET STORAGE PLAIN;
CREATE INDEX ON doc USING gin (words);
CREATE INDEX ON doc USING gist (span);
INSERT INTO doc VALUES (noise(13000));
CREATE FUNCTION attempt(statement text) RETURNS text LANGUAGE plpgsql AS $$
  BEGIN EXECUTE statement; RETURN 'ok'; EXCEPTION WHEN OTHERS THEN RETURN SQLSTATE || SQLERRM; END $$;
-- transaction a
SELECT n, attempt(format('INSERT INTO doc (tag) VALUES (noise(%s))', n)) FROM unnest('{2692, 2693, 9000}'::int[]) AS n;
SELECT n, attempt(format('UPDATE doc SET flat = noise(%s) WHERE tag IS NULL', n)) FROM generate_series(8104, 8116, 4) AS n;
SELECT n, attempt(format('INSERT INTO doc (words) VALUES (ARRAY[noise(%s)])', n)) FROM unnest('{2600, 2800}'::int[]) AS n;
SELECT n, attempt(format('INSERT INTO doc (span) VALUES (numrange(0, translate(noise(%s), %L, %L)::numeric))', n, 'abcdef', '012345'))
  FROM unnest('{6000, 20000}'::int[]) AS n;
SELECT attempt($q$INSERT INTO doc (tag) VALUES (repeat('x', 9000))$q$);
SELECT attempt($q$INSERT INTO doc (tag) VALUES ('x'), ('x')$q$);
DELETE FROM doc WHERE body IS NULL;

-- workload what a deferred trigger writes keeps the timing of its own constraints
-- levels read committed
CREATE TABLE late (k int CONSTRAINT parent REFERENCES t INITIALLY DEFERRED);
CREATE TABLE early (k int CONSTRAINT parent REFERENCES t DEFERRABLE);
CREATE TABLE always (k int CONSTRAINT parent REFERENCES t);
CREATE FUNCTION bill() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
  IF NEW.k = 3 THEN INSERT INTO late VALUES (NEW.k); ELSE INSERT INTO early VALUES (NEW.k); END IF;
  INSERT INTO t VALUES (NEW.k, 0); RETURN NULL; END $$;
CREATE CONSTRAINT TRIGGER bill AFTER INSERT ON u INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION bill();
-- session a
INSERT INTO u VALUES (3);
INSERT INTO u VALUES (4);
BEGIN;
SET CONSTRAINTS ALL DEFERRED;
INSERT INTO u VALUES (5);
COMMIT;
BEGIN;
INSERT INTO late VALUES (6);
SET CONSTRAINTS bill IMMEDIATE;
COMMIT;

-- workload a stable function that the planner calls sees what the statement sees
CREATE FUNCTION value_of(n int) RETURNS int STABLE LANGUAGE plpgsql AS $$
  DECLARE r int; BEGIN SELECT v INTO STRICT r FROM t WHERE k = n; RETURN r; END $$;
CREATE FUNCTION twice(n int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN RETURN 2 * n; END $$;
CREATE FUNCTION matches() RETURNS bigint LANGUAGE plpgsql AS $$
  BEGIN RETURN (SELECT count(*) FROM u WHERE k <> twice(1) AND k = value_of(3)); END $$;
-- transaction a
INSERT INTO t VALUES (3, 30) ON CONFLICT DO NOTHING;
SELECT matches();
-- transaction b
SELECT k FROM u WHERE k = value_of(3);

-- workload SQL functions are inlined, and modelled functions stand anywhere
-- levels read committed
CREATE SEQUENCE s;
CREATE FUNCTION iif(c boolean, x anyelement, y anyelement) RETURNS anyelement LANGUAGE sql AS
  $$ SELECT CASE WHEN c THEN x ELSE y END $$;
CREATE FUNCTION or_next(x int, y int) RETURNS bigint LANGUAGE sql AS $$ SELECT CASE WHEN x = 10 THEN nextval('s') ELSE y END $$;
CREATE FUNCTION stamp(n bigint DEFAULT nextval('s')) RETURNS bigint LANGUAGE plpgsql AS $$ BEGIN RETURN n; END $$;
CREATE FUNCTION shares(most int DEFAULT 20) RETURNS TABLE (k int, share int) STABLE LANGUAGE sql AS
  $$ SELECT k, 100 / (v - 10) FROM t WHERE v <= most $$;
-- transaction a
SELECT iif(v = 10, 0, 100 / (v - 10)), or_next(v, 100 / (v - 10)), stamp() FROM t;
SELECT s::text, n FROM shares() AS s, nextval('s') AS n WHERE k = 2;
-- transaction b
SELECT stamp(), a.k, b.k FROM t AS a, t AS b WHERE a.k < b.k;

-- workload a condition is evaluated under its function's settings, and at its trigger's depth
-- levels read committed
CREATE TABLE sale (at timestamptz);
CREATE FUNCTION in_tokyo() RETURNS bigint LANGUAGE plpgsql SET timezone = 'Asia/Tokyo' AS $$
  BEGIN RETURN (SELECT count(*) FROM sale WHERE at::date = '2024-01-02'); END $$;
CREATE FUNCTION in_london() RETURNS bigint LANGUAGE plpgsql SET timezone = 'Europe/London' AS $$
  BEGIN RETURN (SELECT count(*) FROM sale WHERE at::date = '2024-01-02'); END $$;
CREATE FUNCTION deep() RETURNS trigger LANGUAGE plpgsql AS $$
  BEGIN UPDATE t SET v = v + 1 WHERE k = pg_trigger_depth(); RETURN NULL; END $$;
CREATE TRIGGER deep AFTER INSERT ON sale FOR EACH ROW EXECUTE FUNCTION deep();
-- transaction a
UPDATE t SET v = 0 WHERE k = pg_trigger_depth();
SELECT in_london(), in_tokyo();
-- transaction b
INSERT INTO sale VALUES ('2024-01-01 20:00+00');
-- transaction c after b
DELETE FROM sale;

-- workload which of two equal values is shown depends on heap order
-- levels read committed
CREATE TABLE price (p numeric);
-- transaction a
INSERT INTO price VALUES (1.0);
-- transaction b
INSERT INTO price VALUES (1.00);
-- transaction c after a b
SELECT p::text FROM (SELECT DISTINCT p FROM price) AS s;
SELECT max(p)::text FROM price;
DELETE FROM price;

-- workload tables are locked in the parser's order
-- levels read committed
-- transaction a
WITH s AS (SELECT k FROM t) INSERT INTO u TABLE s;
-- transaction b
LOCK u;
LOCK t;

-- workload a SQL function's tables are locked before it runs
-- levels read committed
CREATE FUNCTION both_tables() RETURNS int LANGUAGE sql AS $$ UPDATE t SET v = v * 2; INSERT INTO u VALUES (1) RETURNING k $$;
CREATE FUNCTION count_u() RETURNS bigint STABLE LANGUAGE sql AS $$ SELECT count(*) FROM u $$;
-- session a
SELECT both_tables();
SELECT v, count_u() FROM t;
-- transaction b
LOCK u;
UPDATE t SET v = v + 1;

-- workload a NULL foreign key waits for its parent's table, and keeps no lock
-- levels read committed
ALTER TABLE u ADD FOREIGN KEY (k) REFERENCES t;
-- transaction a
INSERT INTO u VALUES (NULL);
-- transaction b
LOCK t IN EXCLUSIVE MODE NOWAIT;
LOCK u IN EXCLUSIVE MODE;

-- workload a routed row locks its partitions before it looks for its key
-- levels read committed
CREATE TABLE p (k int PRIMARY KEY) PARTITION BY RANGE (k);
CREATE TABLE low PARTITION OF p DEFAULT PARTITION BY LIST (k);
CREATE TABLE one PARTITION OF low DEFAULT;
INSERT INTO p VALUES (1);
-- transaction a
INSERT INTO p VALUES (1) ON CONFLICT DO NOTHING;
-- transaction b
LOCK ONLY low IN SHARE MODE;
LOCK ONLY p IN SHARE MODE;

-- workload a NULL in an exclusion key hides nothing from ON CONFLICT
-- levels read committed
CREATE TABLE booking (id int PRIMARY KEY, busy int4range, EXCLUDE USING gist (busy WITH &&));
-- transaction a
INSERT INTO booking VALUES (1, NULL), (1, NULL) ON CONFLICT (id) DO NOTHING;

-- workload ON CONFLICT reads the row that it finds, if this server's does
-- levels serializable
ALTER TABLE u ADD PRIMARY KEY (k);
INSERT INTO u VALUES (1);
-- transaction a
INSERT INTO t VALUES (1, 0) ON CONFLICT DO NOTHING;
DELETE FROM u;
-- transaction b
INSERT INTO u VALUES (1) ON CONFLICT DO NOTHING;
DELETE FROM t;

-- workload ROLLBACK TO recovers after two failed statements
-- levels read committed
-- transaction a
SAVEPOINT s;
INSERT INTO t VALUES (3, 0);
RELEASE s;
\if :ERROR
ROLLBACK TO s;
UPDATE t SET v = v + 1 \gset
\endif
-- transaction b
INSERT INTO t VALUES (3, 0);

-- workload a handler reads the server's own messages
-- levels read committed
CREATE SEQUENCE s MAXVALUE 5;
CREATE FUNCTION attempt(statement text) RETURNS text LANGUAGE plpgsql AS $$
  DECLARE detail text; BEGIN EXECUTE statement; RETURN 'ok';
  EXCEPTION WHEN OTHERS THEN GET STACKED DIAGNOSTICS detail = PG_EXCEPTION_DETAIL; RETURN SQLERRM || detail; END $$;
-- transaction a
SELECT attempt('INSERT INTO t VALUES (2, 0)') AS a, attempt('SELECT FROM t FOR UPDATE NOWAIT') AS b, attempt('LOCK t NOWAIT') AS c;
SELECT setval('s', 5), attempt('SELECT lastval()') AS a, attempt($q$SELECT nextval('s')$q$) AS b;
-- transaction b
UPDATE t SET v = 0 WHERE k = 1;

-- workload a value out of line is copied, compared, kept in a composite and given to a trigger
-- levels read committed, repeatable read
CREATE TABLE doc (id int PRIMARY KEY, body text, data jsonb, parts text[]);
INSERT INTO doc SELECT 1, string_agg(md5(g::text), ''), jsonb_agg(md5(g::text)), array_agg(md5(g::text)) FROM generate_series(1, 400) AS g;
ALTER TABLE doc ADD extra text DEFAULT repeat('y', 30);
CREATE INDEX ON doc USING hash (body);
CREATE TABLE history (old doc, size int);
CREATE FUNCTION keep() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN INSERT INTO history VALUES (OLD, length(OLD.body)); RETURN NULL; END $$;
CREATE CONSTRAINT TRIGGER keep AFTER UPDATE ON doc INITIALLY DEFERRED FOR EACH ROW WHEN (OLD IS DISTINCT FROM NEW) EXECUTE FUNCTION keep();
-- transaction a
UPDATE doc SET parts[2] = 'x' WHERE body = (SELECT body FROM doc) RETURNING md5(doc::text);
-- transaction b
INSERT INTO doc SELECT 1, body || body FROM doc ON CONFLICT (id) DO UPDATE SET body = excluded.body RETURNING length(body);

-- workload deferred triggers fire in order, outlive a savepoint's release and not its rollback
-- levels read committed
CREATE FUNCTION fold() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN UPDATE t SET v = v * 10 + NEW.k WHERE k = 1; RETURN NULL; END $$;
CREATE CONSTRAINT TRIGGER fold AFTER INSERT ON u INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION fold();
CREATE FUNCTION hurry() RETURNS void LANGUAGE plpgsql AS $$ BEGIN SET CONSTRAINTS fold IMMEDIATE; RAISE 'no'; EXCEPTION WHEN raise_exception THEN INSERT INTO u VALUES (4); END $$;
-- transaction a
INSERT INTO u VALUES (1);
SAVEPOINT s;
INSERT INTO u VALUES (2);
SET CONSTRAINTS ALL IMMEDIATE;
ROLLBACK TO s;
INSERT INTO u VALUES (3);
RELEASE s;
SELECT hurry()::text AS r, v FROM t;

-- workload a handler reads the fields of each constraint's error
-- levels read committed
CREATE TABLE booking (id int UNIQUE DEFERRABLE, k int REFERENCES t, busy int4range, name text, EXCLUDE USING gist (busy WITH &&));
CREATE UNIQUE INDEX lowered ON booking (lower(name), k) NULLS NOT DISTINCT;
INSERT INTO booking VALUES (1, 1, '[1,3)', 'A');
CREATE FUNCTION fields(statement text) RETURNS text LANGUAGE plpgsql AS $$ DECLARE d text; c text; t text; h text; BEGIN EXECUTE statement; RETURN 'ok';
  EXCEPTION WHEN OTHERS THEN GET STACKED DIAGNOSTICS d = PG_EXCEPTION_DETAIL, c = CONSTRAINT_NAME, t = TABLE_NAME, h = PG_EXCEPTION_HINT;
  RETURN concat_ws('|', SQLERRM, d, c, t, h); END $$;
-- transaction a
SELECT fields('INSERT INTO booking VALUES (1, 2)') AS a, fields('INSERT INTO booking VALUES (2, 3)') AS b, fields('DELETE FROM t') AS c;
SELECT fields($q$INSERT INTO booking VALUES (2, 2, '[2,4)')$q$) AS a, fields($q$INSERT INTO booking VALUES (2, 1, NULL, 'a')$q$) AS b;
SELECT fields('INSERT INTO t VALUES (3, 0), (3, 1) ON CONFLICT (k) DO UPDATE SET v = 2') AS a, fields('INSERT INTO t VALUES (NULL)') AS b;

-- workload what an upsert reads when its condition fails, and when it finds no row
-- levels serializable
-- transaction a
INSERT INTO t VALUES (1, 0) ON CONFLICT (k) DO UPDATE SET v = 0 WHERE false;
INSERT INTO u VALUES (1);
-- transaction b
SELECT count(*) FROM u;
UPDATE t SET v = 1 WHERE k = 1;

-- workload a sequence's value outlasts a rollback, and setval without is_called defines nothing
-- levels read committed
CREATE SEQUENCE s;
CREATE SEQUENCE r CACHE 3;
CREATE FUNCTION attempt(statement text) RETURNS text LANGUAGE plpgsql AS $$
  DECLARE r text; BEGIN EXECUTE statement INTO r; RETURN r; EXCEPTION WHEN OTHERS THEN RETURN SQLERRM; END $$;
-- transaction a
SELECT nextval('r') AS a, setval('s', 5) AS b, lastval() AS c, setval('r', 7, false) AS d, lastval() AS e, currval('r') AS f, nextval('r') AS g;
SELECT attempt($q$SELECT nextval('s') / 0$q$) AS a, lastval() AS b;

-- workload the stored size of initial values, of small ones and of new ones
-- levels read committed
CREATE TABLE doc (body text CHECK (pg_column_size(body) < 10000));
INSERT INTO doc VALUES (repeat('x', 9000));
-- transaction a
INSERT INTO doc VALUES ('short');
SELECT pg_column_size(body), pg_column_compression(body) FROM doc;
INSERT INTO doc VALUES (repeat('y', 9000)) RETURNING pg_column_size(body);

-- workload lastval takes a privilege that an identity column does not
-- levels read committed
CREATE TABLE counted (id int GENERATED ALWAYS AS IDENTITY);
GRANT INSERT ON counted TO pg_monitor;
DO $$ BEGIN EXECUTE format('GRANT USAGE ON SCHEMA %I TO pg_monitor', current_schema); END $$;
CREATE FUNCTION attempt(statement text) RETURNS text LANGUAGE plpgsql AS $$
  DECLARE r text; BEGIN EXECUTE statement INTO r; RETURN r; EXCEPTION WHEN OTHERS THEN RETURN SQLERRM; END $$;
-- transaction a
SET LOCAL ROLE pg_monitor;
INSERT INTO counted DEFAULT VALUES;
SELECT attempt('SELECT lastval()') AS a, attempt($q$SELECT currval('t')$q$) AS b;

-- workload a row that is too big fails before SSI is told of its write
-- levels serializable
CREATE TABLE plain (id int PRIMARY KEY, body text);
ALTER TABLE plain ALTER body SET STORAGE PLAIN;
INSERT INTO plain VALUES (1, '');
-- transaction a
UPDATE plain SET body = 'x' WHERE id = 2;
UPDATE plain SET body = repeat('x', 9000) WHERE id = 1;
-- transaction b
SELECT id FROM plain;
INSERT INTO plain VALUES (3, '');
