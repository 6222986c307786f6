-- Ten queens on a board of ten by ten, none attacking another. There are 724 ways.

SELECT * FROM detprov.solve('queens', $$
    #const n = 10.
    { queen(R, 1..n) } = 1 :- R = 1..n.
    :- queen(R, C), queen(S, C), R < S.
    :- queen(R, C), queen(S, D), R < S, S - R = |C - D|.
$$);

-- In how many of them does each square hold a queen?
SELECT arg1 AS rank, string_agg(lpad(cardinality(support)::text, 3), ' ' ORDER BY arg2) AS solutions
  FROM queens.queen GROUP BY 1 ORDER BY 1;

-- The first of them, as a board.
SELECT string_agg(CASE WHEN support @> 1 THEN 'Q' ELSE '.' END, ' ' ORDER BY arg2) AS board
  FROM queens.queen GROUP BY arg1 ORDER BY arg1;
