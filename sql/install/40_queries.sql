-- Queries over a space. They take the caller's search_path, since the query's names are the caller's.

CREATE FUNCTION detprov.holds(space text, query text) RETURNS support
    LANGUAGE c VOLATILE AS 'MODULE_PATHNAME', 'holds_wrapper';
COMMENT ON FUNCTION detprov.holds(text, text) IS
    'the determinations in which a Boolean query is true';

CREATE FUNCTION detprov.create_view(space text, name text, query text, provenance boolean DEFAULT true) RETURNS void
    LANGUAGE c VOLATILE AS 'MODULE_PATHNAME', 'create_view_wrapper';
COMMENT ON FUNCTION detprov.create_view(text, text, text, boolean) IS
    'stores a query''s tuples in a space, each with its support and kprov';
