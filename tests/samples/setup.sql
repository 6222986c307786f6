-- One of everything that detprov stores: what the tests dump, replicate and upgrade.

CREATE TABLE doctor (name text PRIMARY KEY, on_call boolean NOT NULL);
INSERT INTO doctor VALUES ('alice', true), ('zoë', true);
SELECT detprov.add_transaction('oncall', name, format($$
    SELECT count(*) >= 2 AS covered FROM doctor WHERE on_call \gset
    \if :covered
        UPDATE doctor SET on_call = false WHERE name = %L;
    \endif
$$, name)) FROM doctor ORDER BY name;
SELECT detprov.enumerate('oncall', 'repeatable read', space => 'rr');
SELECT detprov.create_view('rr', 'resting', 'SELECT name FROM doctor WHERE NOT on_call');

-- A level of the user's own, a session, and several components.
CREATE TABLE cell (id int PRIMARY KEY, v int NOT NULL);
INSERT INTO cell VALUES (1, 0), (2, 0);
SELECT detprov.register_isolation('lenient', 'SI', write_conflict => 'order');
SELECT detprov.add_session('race', 'first', 'UPDATE cell SET v = 1 WHERE id = 1; UPDATE cell SET v = 1 WHERE id = 1');
SELECT detprov.add_transaction('race', 'second', 'UPDATE cell SET v = 2 WHERE id = 1');
SELECT detprov.add_transaction('race', 'third', 'UPDATE cell SET v = 3 WHERE id = 2');
SELECT detprov.add_transaction('race', 'fourth', 'UPDATE cell SET v = 4 WHERE id = 2');
SELECT detprov.enumerate('race', 'lenient', space => 'raced');

SELECT detprov.solve('models', 'a(c). p(X) :- a(X), not b(X). r(X) :- p(X), not s(X). s(X) :- p(X), not r(X).');

SELECT detprov.solve('cheapest', '1 { buy(tea; cake; f(1, 2)) } 2. #minimize { 1, X : buy(X) }. #show buy/1. #show paid : buy(_).');

-- Retries, a notification, an assumption, and a table of which only the touched rows are kept.
CREATE TABLE stock (id int PRIMARY KEY, n int);
INSERT INTO stock SELECT id, 5 FROM generate_series(1, 3) id;
SELECT detprov.add_transaction('shop', name, $$
    SELECT n FROM stock WHERE id = 1 AND random() < 2 \gset
    UPDATE stock SET n = :n - 1 WHERE id = 1;
    SELECT pg_notify('left', (:n - 1)::text)
$$) FROM unnest('{ann, bob}'::text[]) name;
SELECT detprov.enumerate('shop', 'read committed', 'sold', store => 'touched');
SELECT detprov.enumerate('shop', 'repeatable read', 'retried', grain => 'row', plans => 'server', retries => 1);

-- A trace with a child that outlives its parent.
CREATE TABLE span (id int, parent int, host text, name text, start numeric, "end" numeric);
INSERT INTO span VALUES
    (1, NULL, 'web', 'get', 0, 10), (2, 1, 'db', 'load', 2, 8), (3, 1, 'cache', 'read', 3, 7), (4, 1, 'ads', 'log', 1, 22);
SELECT detprov.trace_space('traced', 'span', 2, 1);

-- Large enough for each kind of roaring container: arrays, bitmaps and runs.
SELECT detprov.create_space('flat', 200000);

-- Weights, layers, and more determinations than a bigint counts.
SELECT detprov.create_space('weather', $$
    SELECT 'day' || to_char(day, 'FM00') AS component, ARRAY[sky || day] || coat AS path, weight
      FROM generate_series(1, 50) day,
           (VALUES ('sun', '{}'::text[], 0.5::float8), ('rain', '{coat}', 0.375), ('rain', '{none}', 0.125)) v (sky, coat, weight)
$$);
SELECT detprov.add_relation('weather', 'wet', $$
    SELECT day, detprov.chosen('weather', 'rain' || day) AS support FROM generate_series(1, 3) day
$$);

-- The user's own columns. The table sorts before detprov's, and its constraint and indexes call detprov in a restore.
CREATE TABLE a_kept (name text PRIMARY KEY, support support CHECK (support @> support), kprov kprov);
CREATE INDEX ON a_kept USING hash (support);
CREATE INDEX ON a_kept (kprov);
INSERT INTO a_kept VALUES
    ('everything', detprov.everything('rr'), NULL),
    ('nothing', detprov.nothing('weather'), NULL),
    ('sparse', detprov.support_of('flat', '{1, 70000, 200000}'), NULL),
    ('run', detprov.support_of('flat', ARRAY(SELECT generate_series(100, 90000)::bigint)), NULL),
    ('dense', detprov.support_of('flat', ARRAY(SELECT generate_series(2, 8400, 2)::bigint)), NULL);
INSERT INTO a_kept SELECT 'doctors', support_intersect(support), sum(kprov) FROM rr.doctor WHERE NOT on_call;
INSERT INTO a_kept SELECT 'cells', support_intersect(support), product(kprov) FROM raced.cell WHERE v IN (2, 4);
INSERT INTO a_kept SELECT 'wet', support_union(support), sum(kprov * kprov) + sum(kprov * kprov) FROM weather.wet;
