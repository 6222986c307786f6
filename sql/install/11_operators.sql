-- The operators. None reads a catalog, so postgres_fdw may send them to another server.

CREATE FUNCTION support_or(support, support) RETURNS support
    AS 'MODULE_PATHNAME', 'support_or_wrapper' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION support_or(support, support) IS 'the determinations in either support: the operator |';
CREATE OPERATOR | (LEFTARG = support, RIGHTARG = support, FUNCTION = support_or, COMMUTATOR = |);

CREATE FUNCTION support_and(support, support) RETURNS support
    AS 'MODULE_PATHNAME', 'support_and_wrapper' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION support_and(support, support) IS 'the determinations in both supports: the operator &';
CREATE OPERATOR & (LEFTARG = support, RIGHTARG = support, FUNCTION = support_and, COMMUTATOR = &);

CREATE FUNCTION support_minus(support, support) RETURNS support
    AS 'MODULE_PATHNAME', 'support_minus_wrapper' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION support_minus(support, support)
    IS 'the determinations in the first support only: the operator -';
CREATE OPERATOR - (LEFTARG = support, RIGHTARG = support, FUNCTION = support_minus);

CREATE FUNCTION support_not(support) RETURNS support
    AS 'MODULE_PATHNAME', 'support_not_wrapper' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION support_not(support) IS 'the other determinations of the space: the operator ~';
CREATE OPERATOR ~ (RIGHTARG = support, FUNCTION = support_not);

CREATE FUNCTION support_contains(support, support) RETURNS boolean
    AS 'MODULE_PATHNAME', 'support_contains_wrapper' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION support_contains(support, support)
    IS 'whether the first support holds all of the second: the operator @>';
CREATE OPERATOR @> (
    LEFTARG = support, RIGHTARG = support, FUNCTION = support_contains,
    COMMUTATOR = <@, RESTRICT = contsel, JOIN = contjoinsel
);

CREATE FUNCTION support_contained(support, support) RETURNS boolean
    AS 'MODULE_PATHNAME', 'support_contained_wrapper' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION support_contained(support, support)
    IS 'whether the second support holds all of the first: the operator <@';
CREATE OPERATOR <@ (
    LEFTARG = support, RIGHTARG = support, FUNCTION = support_contained,
    COMMUTATOR = @>, RESTRICT = contsel, JOIN = contjoinsel
);

-- A determination is in about half of all supports, so these two keep the planner's default estimate.
CREATE FUNCTION support_contains_id(support, numeric) RETURNS boolean
    AS 'MODULE_PATHNAME', 'support_contains_id_wrapper' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION support_contains_id(support, numeric)
    IS 'whether the support holds the determination with this id: the operator @>';
CREATE OPERATOR @> (LEFTARG = support, RIGHTARG = numeric, FUNCTION = support_contains_id, COMMUTATOR = <@);

CREATE FUNCTION support_id_contained(numeric, support) RETURNS boolean
    AS 'MODULE_PATHNAME', 'support_id_contained_wrapper' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION support_id_contained(numeric, support)
    IS 'whether the determination with this id is in the support: the operator <@';
CREATE OPERATOR <@ (LEFTARG = numeric, RIGHTARG = support, FUNCTION = support_id_contained, COMMUTATOR = @>);

CREATE FUNCTION support_overlaps(support, support) RETURNS boolean
    AS 'MODULE_PATHNAME', 'support_overlaps_wrapper' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION support_overlaps(support, support)
    IS 'whether the supports share a determination: the operator &&';
CREATE OPERATOR && (LEFTARG = support, RIGHTARG = support, FUNCTION = support_overlaps, COMMUTATOR = &&);

CREATE FUNCTION kprov_add(kprov, kprov) RETURNS kprov
    AS 'MODULE_PATHNAME', 'kprov_add_wrapper' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION kprov_add(kprov, kprov) IS 'the sum in each determination: the operator +';
CREATE OPERATOR + (LEFTARG = kprov, RIGHTARG = kprov, FUNCTION = kprov_add, COMMUTATOR = +);

CREATE FUNCTION kprov_mul(kprov, kprov) RETURNS kprov
    AS 'MODULE_PATHNAME', 'kprov_mul_wrapper' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION kprov_mul(kprov, kprov) IS 'the product in each determination: the operator *';
CREATE OPERATOR * (LEFTARG = kprov, RIGHTARG = kprov, FUNCTION = kprov_mul, COMMUTATOR = *);

CREATE FUNCTION kprov_restrict(kprov, support) RETURNS kprov
    AS 'MODULE_PATHNAME', 'kprov_restrict_wrapper' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION kprov_restrict(kprov, support)
    IS 'the kprov within the support, and 0 outside it: the operator &';
CREATE OPERATOR & (LEFTARG = kprov, RIGHTARG = support, FUNCTION = kprov_restrict);

CREATE FUNCTION kprov_support(kprov) RETURNS support
    AS 'MODULE_PATHNAME', 'kprov_support_wrapper' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION kprov_support(kprov)
    IS 'the determinations in which the kprov is not 0: the cast to support';
CREATE CAST (kprov AS support) WITH FUNCTION kprov_support(kprov) AS ASSIGNMENT;
