-- The aggregates. Each skips NULL, and gives NULL for no rows.

CREATE FUNCTION detprov._combine(internal, internal) RETURNS internal
    AS 'MODULE_PATHNAME', 'aggregate_combine_wrapper' LANGUAGE c IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION detprov._combine(internal, internal)
    IS 'internal: adds a worker''s result to an aggregate''s state';

CREATE FUNCTION detprov._serialize(internal) RETURNS bytea
    AS 'MODULE_PATHNAME', 'aggregate_result_wrapper' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION detprov._serialize(internal) IS 'internal: a worker''s result of an aggregate';

CREATE FUNCTION detprov._support_result(internal) RETURNS support
    AS 'MODULE_PATHNAME', 'aggregate_result_wrapper' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION detprov._support_result(internal) IS 'internal: the result of an aggregate of supports';

CREATE FUNCTION detprov._kprov_result(internal) RETURNS kprov
    AS 'MODULE_PATHNAME', 'aggregate_result_wrapper' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION detprov._kprov_result(internal) IS 'internal: the result of an aggregate of kprovs';

CREATE FUNCTION detprov._union_step(internal, support) RETURNS internal
    AS 'MODULE_PATHNAME', 'union_step_wrapper' LANGUAGE c IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION detprov._union_step(internal, support)
    IS 'internal: adds a row to support_union(support)';

CREATE FUNCTION detprov._union_deserialize(bytea, internal) RETURNS internal
    AS 'MODULE_PATHNAME', 'union_deserialize_wrapper' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION detprov._union_deserialize(bytea, internal)
    IS 'internal: reads a worker''s result of support_union(support)';

CREATE AGGREGATE support_union(support) (
    STYPE = internal, SSPACE = 256, SFUNC = detprov._union_step, FINALFUNC = detprov._support_result,
    COMBINEFUNC = detprov._combine, SERIALFUNC = detprov._serialize,
    DESERIALFUNC = detprov._union_deserialize, PARALLEL = SAFE
);
COMMENT ON AGGREGATE support_union(support) IS 'the determinations in any of the supports';

CREATE FUNCTION detprov._intersection_step(internal, support) RETURNS internal
    AS 'MODULE_PATHNAME', 'intersection_step_wrapper' LANGUAGE c IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION detprov._intersection_step(internal, support)
    IS 'internal: adds a row to support_intersect(support)';

CREATE FUNCTION detprov._intersection_deserialize(bytea, internal) RETURNS internal
    AS 'MODULE_PATHNAME', 'intersection_deserialize_wrapper' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION detprov._intersection_deserialize(bytea, internal)
    IS 'internal: reads a worker''s result of support_intersect(support)';

CREATE AGGREGATE support_intersect(support) (
    STYPE = internal, SSPACE = 256, SFUNC = detprov._intersection_step, FINALFUNC = detprov._support_result,
    COMBINEFUNC = detprov._combine, SERIALFUNC = detprov._serialize,
    DESERIALFUNC = detprov._intersection_deserialize, PARALLEL = SAFE
);
COMMENT ON AGGREGATE support_intersect(support) IS 'the determinations in all of the supports';

CREATE FUNCTION detprov._sum_step(internal, kprov) RETURNS internal
    AS 'MODULE_PATHNAME', 'sum_step_wrapper' LANGUAGE c IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION detprov._sum_step(internal, kprov) IS 'internal: adds a row to sum(kprov)';

CREATE FUNCTION detprov._sum_deserialize(bytea, internal) RETURNS internal
    AS 'MODULE_PATHNAME', 'sum_deserialize_wrapper' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION detprov._sum_deserialize(bytea, internal)
    IS 'internal: reads a worker''s result of sum(kprov)';

CREATE AGGREGATE sum(kprov) (
    STYPE = internal, SSPACE = 256, SFUNC = detprov._sum_step, FINALFUNC = detprov._kprov_result,
    COMBINEFUNC = detprov._combine, SERIALFUNC = detprov._serialize,
    DESERIALFUNC = detprov._sum_deserialize, PARALLEL = SAFE
);
COMMENT ON AGGREGATE sum(kprov) IS 'the sum of the kprovs, in each determination';

CREATE FUNCTION detprov._product_step(internal, kprov) RETURNS internal
    AS 'MODULE_PATHNAME', 'product_step_wrapper' LANGUAGE c IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION detprov._product_step(internal, kprov) IS 'internal: adds a row to product(kprov)';

CREATE FUNCTION detprov._product_deserialize(bytea, internal) RETURNS internal
    AS 'MODULE_PATHNAME', 'product_deserialize_wrapper' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION detprov._product_deserialize(bytea, internal)
    IS 'internal: reads a worker''s result of product(kprov)';

CREATE AGGREGATE product(kprov) (
    STYPE = internal, SSPACE = 256, SFUNC = detprov._product_step, FINALFUNC = detprov._kprov_result,
    COMBINEFUNC = detprov._combine, SERIALFUNC = detprov._serialize,
    DESERIALFUNC = detprov._product_deserialize, PARALLEL = SAFE
);
COMMENT ON AGGREGATE product(kprov) IS 'the product of the kprovs, in each determination';
