-- Commutation: "abort this transaction if it is older than a threshold" reads nothing but its own age, so all
-- such commitments commute and make one layer. Any threshold that the long transaction passes breaks every cycle.

\ir long_running.sql

CREATE VIEW ages AS SELECT txn, 5 - round AS age FROM rounds UNION ALL VALUES ('long', 5);
SELECT * FROM detprov.create_space('by_age', $$
    SELECT 'aborts', ARRAY[string_agg('abort ' || txn, ', ' ORDER BY age DESC)]
    FROM generate_series(0, 4) AS threshold JOIN ages ON age > threshold
    GROUP BY threshold ORDER BY threshold DESC$$);
SELECT detprov.add_relation('by_age', 'survivor', $$SELECT txn, ~detprov.chosen('by_age', 'abort ' || txn) AS support FROM ages$$);
SELECT id, label FROM detprov.determinations('by_age');

-- The cost: a precise choice could spare the long transaction, and this one never does.
SELECT txn, ratio(f.support) AS precise, coalesce(ratio(s.support), 0) AS by_age
FROM detprov.fates('precise') f LEFT JOIN by_age.survivor s USING (txn)
WHERE fate = 'committed' ORDER BY txn;

-- detprov.reduce merges one pair of layers at a time, and keeps the outcomes that there were.
SELECT * FROM detprov.reduce('precise', 'three', 'commute', 1);
SELECT * FROM detprov.reduce('three', 'two', 'commute', 1);
SELECT * FROM detprov.reduce('two', 'one', 'commute', 1);
SELECT id, label FROM detprov.determinations('one');
