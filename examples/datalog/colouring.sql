-- Colours a map with three colours so that neighbours differ. Each colouring is a determination.

CREATE TABLE edge (a text, b text);
INSERT INTO edge VALUES
    ('WA', 'NT'), ('WA', 'SA'), ('NT', 'SA'), ('NT', 'QLD'), ('SA', 'QLD'),
    ('SA', 'NSW'), ('SA', 'VIC'), ('QLD', 'NSW'), ('NSW', 'VIC');

SELECT * FROM detprov.solve('australia', $$
    colour(red). colour(green). colour(blue).
    node("TAS").
    node(X) :- edge(X, _).
    node(X) :- edge(_, X).

    { paint(X, C) : colour(C) } = 1 :- node(X).
    :- edge(X, Y), paint(X, C), paint(Y, C).
$$, edb => '{edge}');

-- Which states share a colour, and how often? An island is free; the mainland's pairs are forced.
SELECT p.arg1 AS state, q.arg1 AS other,
       status(support_union(p.support & q.support)),
       round(ratio(support_union(p.support & q.support))::numeric, 2) AS ratio
  FROM australia.paint AS p JOIN australia.paint AS q ON p.arg2 = q.arg2 AND p.arg1 <> q.arg1
 WHERE p.arg1 = 'WA'
 GROUP BY 1, 2 ORDER BY 1, 2;

-- One colouring in which Tasmania and Victoria are both blue.
SELECT arg1 AS state, arg2 AS colour
  FROM australia.paint
 WHERE support @> (SELECT members(support_intersect(support)) FROM australia.paint
                    WHERE arg1 IN ('TAS', 'VIC') AND arg2 = 'blue' LIMIT 1)
 ORDER BY 1;
