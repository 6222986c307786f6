-- SER and SI are incomparable: each makes a row robust that the other leaves contingent.

-- Write skew. Each transaction reads what the other writes. SI commits both; SER must abort one when they overlap.
CREATE TABLE item (k text PRIMARY KEY, v int);
CREATE TABLE done (txn text);
INSERT INTO item VALUES ('x', 0), ('y', 0);

SELECT detprov.add_transaction('skew', 't4', $$
           SELECT v FROM item WHERE k = 'x';
           UPDATE item SET v = 1 WHERE k = 'y';
           INSERT INTO done VALUES ('t4') $$),
       detprov.add_transaction('skew', 't5', $$
           SELECT v FROM item WHERE k = 'y';
           UPDATE item SET v = 1 WHERE k = 'x';
           INSERT INTO done VALUES ('t5') $$) \gset

SELECT e.* FROM unnest('{SI, SER}'::text[]) AS level, detprov.enumerate('skew', level) AS e;
SELECT 'SI' AS level, txn, status(support), qdepth(support) FROM skew_si.done UNION ALL
SELECT 'SER', txn, status(support), qdepth(support) FROM skew_ser.done ORDER BY level, txn;

-- Two blind writes of one row. SER commits both, in either order; under SI the first committer wins.
SELECT detprov.add_transaction('blind', 't6', $$UPDATE item SET v = 6 WHERE k = 'x'; INSERT INTO done VALUES ('t6')$$),
       detprov.add_transaction('blind', 't7', $$UPDATE item SET v = 7 WHERE k = 'x'; INSERT INTO done VALUES ('t7')$$) \gset

SELECT e.* FROM unnest('{SI, SER}'::text[]) AS level, detprov.enumerate('blind', level) AS e;
SELECT 'SI' AS level, txn, status(support), qdepth(support) FROM blind_si.done UNION ALL
SELECT 'SER', txn, status(support), qdepth(support) FROM blind_ser.done ORDER BY level, txn;
