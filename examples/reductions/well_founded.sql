-- Coarsening: the well-founded reading does not choose between stable models, so only the seal layer is left.

SELECT * FROM detprov.solve('stable', $$
    a(c).
    p(c) :- a(c).        r(c) :- not s(c).
    q(c) :- not p(c).    s(c) :- not r(c).
$$);
SELECT * FROM detprov.reduce('stable', 'merged', 'coarsen', 2);

-- The merged determination holds whatever either model held. The two atoms whose status that changed are the
-- ones that the well-founded model leaves undefined.
SELECT atom, wfs, status(support), qdepth(support) FROM detprov.atoms('stable') ORDER BY atom;
SELECT (SELECT status(support) FROM merged.r) AS r, (SELECT status(support) FROM merged.s) AS s;
