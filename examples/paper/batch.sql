-- A batch has two layers: the seal, which says who is in it, and then the order.
CREATE TABLE s (k int PRIMARY KEY, y text);
INSERT INTO s VALUES (5, 'old');

SELECT detprov.add_transaction('race', 't6', $$UPDATE s SET y = 'six' WHERE k = 5$$),
       detprov.add_transaction('race', 't7', $$UPDATE s SET y = 'seven' WHERE k = 5$$),
       detprov.add_transaction('race', 'tq', $$SELECT y FROM s WHERE k = 5$$),
       detprov.register_isolation('SI batch', 'SI', discretion => 'batch') \gset

SELECT * FROM detprov.enumerate('race', 'SI batch', 'race', '{t6, t7, t6, t7, tq, tq}');
SELECT label, r.tuple, qdepth(r.support), t.token, t.writer
FROM detprov.determinations('race') AS d
JOIN detprov.results('race') AS r ON r.support @> d.id
JOIN detprov.tokens('race') AS t ON t.token = conditioned(r.kprov, d.id) ORDER BY id;

-- The three protocols have the same two layers. The second is victims, an order of validation, or one of actions.
SELECT count(detprov.add_transaction('both', name, format($$
    SELECT y FROM s WHERE k = 5; UPDATE s SET y = %L WHERE k = 5 $$, name)))
FROM unnest('{a, b}'::text[]) AS name \gset
SELECT count(detprov.register_isolation(base || ' batch', base, discretion => 'batch'))
FROM unnest('{2PL, OCC, MVTO}'::text[]) AS base \gset

SELECT e.* FROM unnest('{2PL, OCC, MVTO}'::text[]) AS base,
                detprov.enumerate('both', base || ' batch', schedule => '{a, b, a, b, a, b}') AS e;
SELECT space, id, label FROM unnest('{both_2pl_batch, both_occ_batch, both_mvto_batch}'::text[]) AS space,
                             detprov.determinations(space);
