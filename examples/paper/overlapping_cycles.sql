-- T1 and T2 form a cycle, and so do T2 and T3. Aborting T2 breaks both; sparing it takes a second decision.
CREATE TABLE item (k text PRIMARY KEY, v int);
INSERT INTO item VALUES ('a', 0), ('b', 0), ('c', 0);

SELECT detprov.add_transaction('chain', 't1', $$SELECT v FROM item WHERE k = 'b'; UPDATE item SET v = 1 WHERE k = 'a'$$),
       detprov.add_transaction('chain', 't2', $$SELECT v FROM item WHERE k <> 'b'; UPDATE item SET v = 2 WHERE k = 'b'$$),
       detprov.add_transaction('chain', 't3', $$SELECT v FROM item WHERE k = 'b'; UPDATE item SET v = 3 WHERE k = 'c'$$),
       detprov.register_isolation('SER victim', 'SER', discretion => 'victim') \gset

SELECT * FROM detprov.enumerate('chain', 'SER victim', 'chain', '{t1, t2, t3, t1, t2, t3, t1, t2, t3}');
SELECT id, label, depth FROM detprov.determinations('chain');
SELECT k, v, round(ratio(support)::numeric, 3) AS ratio, qdepth(support) FROM chain.item WHERE v = 3;
