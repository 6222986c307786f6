-- Entailment: with a rule for the victim, nothing is left to choose, and the depth is 0.

\ir long_running.sql

SELECT detprov.register_isolation('SER, youngest dies', 'SER', victim => 'youngest');
SELECT * FROM detprov.enumerate('rounds', 'SER, youngest dies', 'reactive', schedule => :'history');
SELECT txn, fate FROM detprov.fates('reactive') ORDER BY txn;

-- The same rule as four entailments: at each layer, take what is best for the long transaction's write.
SELECT * FROM detprov.reduce('precise', 'three', 'entail', 1, support => (SELECT support FROM precise.y));
SELECT * FROM detprov.reduce('three', 'two', 'entail', 1, support => (SELECT support FROM three.y));
SELECT * FROM detprov.reduce('two', 'one', 'entail', 1, support => (SELECT support FROM two.y));
SELECT * FROM detprov.reduce('one', 'none', 'entail', 1, support => (SELECT support FROM one.y));
SELECT writer, status(support) FROM "none".y;
