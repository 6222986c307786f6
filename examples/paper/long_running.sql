-- Depth without bound. One long transaction reads x and writes y; each of r short ones writes x and reads y.
-- Each commit request closes a cycle with the long one, and the system picks a victim again, if it is still there.
\set r 50
CREATE TABLE item (k text PRIMARY KEY, v int);
INSERT INTO item VALUES ('x', 0), ('y', 0);

SELECT detprov.add_transaction('long', 'long', $$
    SELECT v FROM item WHERE k = 'x'; UPDATE item SET v = -1 WHERE k = 'y' $$) \gset
SELECT count(detprov.add_transaction('long', 't' || i, format($$
           UPDATE item SET v = %s WHERE k = 'x'; SELECT v FROM item WHERE k = 'y' $$, i))) AS rounds,
       '{long, long}' || (SELECT array_agg('t' || i ORDER BY i) FROM generate_series(1, :r) AS i, generate_series(1, 3))
           || '{long}' AS schedule
FROM generate_series(1, :r) AS i \gset

SELECT detprov.register_isolation('SER victim', 'SER', discretion => 'victim'),
       detprov.register_isolation('SI victim', 'SI', discretion => 'victim'),
       detprov.register_isolation('SER youngest', 'SER', victim => 'youngest') \gset

SELECT space, determinations, depth
FROM unnest('{SER victim, SI victim, SER youngest}'::text[]) AS level,
     detprov.enumerate('long', level, schedule => :'schedule');

-- The long transaction's write is there only if it is spared in every round.
SELECT k, v, cardinality(support), qdepth(support) FROM long_ser_victim.item WHERE k = 'y' ORDER BY v;
SELECT id, label FROM detprov.determinations('long_ser_victim') LIMIT 3;
