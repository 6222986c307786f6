-- Commutation: the choice between c and d waits for the choice of a. Let it read whether a is derivable under any
-- choice, and the two commute.

SELECT * FROM detprov.solve('precise', $$
    a :- not b.       b :- not a.
    c :- a, not d.    d :- a, not c.
$$);

CREATE TABLE possible AS SELECT atom FROM detprov.atoms('precise') WHERE status(support) <> 'impossible';
SELECT * FROM detprov.solve('conservative', $$
    a :- not b.                   b :- not a.
    c :- possible("a"), not d.    d :- possible("a"), not c.
$$, edb => '{possible}');

-- The cost: it over-derives. Two of its models hold c or d without a.
SELECT space, id, string_agg(atom, ' ' ORDER BY atom) AS model
FROM unnest('{precise, conservative}'::text[]) AS space, detprov.atoms(space), members(support) AS id
WHERE atom NOT LIKE 'possible%' GROUP BY space, id ORDER BY space DESC, model;
