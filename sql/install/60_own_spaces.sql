-- Spaces of the user's own, and spaces reduced from others.

CREATE FUNCTION detprov.create_space(space text, query text)
RETURNS TABLE (space text, determinations numeric, depth int)
LANGUAGE c ROWS 1 AS 'MODULE_PATHNAME', 'create_described_space_wrapper';
COMMENT ON FUNCTION detprov.create_space(text, text) IS
    'makes a space from a query with a row (component, path, weight) for each determination of each component';

CREATE FUNCTION detprov.add_relation(space text, name text, query text) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'add_relation_wrapper';
COMMENT ON FUNCTION detprov.add_relation IS
    'makes a relation of a space from a query with a support column; each row gets a token';

CREATE FUNCTION detprov.reduce(
    space text, new_space text, mechanism text, layer int,
    policy text DEFAULT NULL, support support DEFAULT NULL, relations text[] DEFAULT NULL
) RETURNS TABLE (
    space text, determinations numeric, depth int,
    determinations_lost numeric, status_changed bigint, provenance_changed bigint
)
LANGUAGE c ROWS 1 SET search_path = pg_catalog, pg_temp AS 'MODULE_PATHNAME', 'reduce_space_wrapper';
COMMENT ON FUNCTION detprov.reduce IS
    'makes a shallower space with the same relations, by truncate, coarsen, commute or entail, and says what it cost';
