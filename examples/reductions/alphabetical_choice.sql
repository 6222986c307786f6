-- Entailment: in each negative cycle, make the alphabetically lowest atom true. Each cycle's layer goes.

SELECT * FROM detprov.solve('stable', $$
    a :- not b.       b :- not a.
    c :- a, not d.    d :- a, not c.
$$);
SELECT * FROM detprov.reduce('stable', 'outer_fixed', 'entail', 1, support => (SELECT support FROM stable.a));
SELECT * FROM detprov.reduce('outer_fixed', 'both_fixed', 'entail', 1, support => (SELECT support FROM outer_fixed.c));

-- The cost: one of the three stable models is left.
SELECT EXISTS (TABLE both_fixed.a) AS a, EXISTS (TABLE both_fixed.b) AS b,
    EXISTS (TABLE both_fixed.c) AS c, EXISTS (TABLE both_fixed.d) AS d;
