-- Equality, and an order that is total across spaces but means nothing else.

CREATE FUNCTION support_eq(support, support) RETURNS boolean
    AS 'MODULE_PATHNAME', 'support_eq_wrapper' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION support_eq(support, support) IS 'the operator = on supports';
CREATE OPERATOR = (
    LEFTARG = support, RIGHTARG = support, FUNCTION = support_eq,
    COMMUTATOR = =, NEGATOR = <>, RESTRICT = eqsel, JOIN = eqjoinsel, HASHES, MERGES
);

CREATE FUNCTION support_ne(support, support) RETURNS boolean
    AS 'MODULE_PATHNAME', 'support_ne_wrapper' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION support_ne(support, support) IS 'the operator <> on supports';
CREATE OPERATOR <> (
    LEFTARG = support, RIGHTARG = support, FUNCTION = support_ne,
    COMMUTATOR = <>, NEGATOR = =, RESTRICT = neqsel, JOIN = neqjoinsel
);

CREATE FUNCTION support_lt(support, support) RETURNS boolean
    AS 'MODULE_PATHNAME', 'support_lt_wrapper' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION support_lt(support, support) IS 'the operator < on supports';
CREATE OPERATOR < (
    LEFTARG = support, RIGHTARG = support, FUNCTION = support_lt,
    COMMUTATOR = >, NEGATOR = >=, RESTRICT = scalarltsel, JOIN = scalarltjoinsel
);

CREATE FUNCTION support_le(support, support) RETURNS boolean
    AS 'MODULE_PATHNAME', 'support_le_wrapper' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION support_le(support, support) IS 'the operator <= on supports';
CREATE OPERATOR <= (
    LEFTARG = support, RIGHTARG = support, FUNCTION = support_le,
    COMMUTATOR = >=, NEGATOR = >, RESTRICT = scalarlesel, JOIN = scalarlejoinsel
);

CREATE FUNCTION support_gt(support, support) RETURNS boolean
    AS 'MODULE_PATHNAME', 'support_gt_wrapper' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION support_gt(support, support) IS 'the operator > on supports';
CREATE OPERATOR > (
    LEFTARG = support, RIGHTARG = support, FUNCTION = support_gt,
    COMMUTATOR = <, NEGATOR = <=, RESTRICT = scalargtsel, JOIN = scalargtjoinsel
);

CREATE FUNCTION support_ge(support, support) RETURNS boolean
    AS 'MODULE_PATHNAME', 'support_ge_wrapper' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION support_ge(support, support) IS 'the operator >= on supports';
CREATE OPERATOR >= (
    LEFTARG = support, RIGHTARG = support, FUNCTION = support_ge,
    COMMUTATOR = <=, NEGATOR = <, RESTRICT = scalargesel, JOIN = scalargejoinsel
);

CREATE FUNCTION support_cmp(support, support) RETURNS integer
    AS 'MODULE_PATHNAME', 'support_cmp_wrapper' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION support_cmp(support, support) IS 'orders supports for sorts and B-trees';

CREATE FUNCTION support_hash(support) RETURNS integer
    AS 'MODULE_PATHNAME', 'support_hash_wrapper' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION support_hash(support) IS 'hashes a support';

CREATE FUNCTION support_hash_extended(support, bigint) RETURNS bigint
    AS 'MODULE_PATHNAME', 'support_hash_extended_wrapper' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION support_hash_extended(support, bigint) IS 'hashes a support with a seed';

CREATE OPERATOR CLASS support_ops DEFAULT FOR TYPE support USING btree AS
    OPERATOR 1 <, OPERATOR 2 <=, OPERATOR 3 =, OPERATOR 4 >=, OPERATOR 5 >,
    FUNCTION 1 support_cmp(support, support);
CREATE OPERATOR CLASS support_ops DEFAULT FOR TYPE support USING hash AS
    OPERATOR 1 =, FUNCTION 1 support_hash(support), FUNCTION 2 support_hash_extended(support, bigint);

CREATE FUNCTION kprov_eq(kprov, kprov) RETURNS boolean
    AS 'MODULE_PATHNAME', 'kprov_eq_wrapper' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION kprov_eq(kprov, kprov) IS 'the operator = on kprovs';
CREATE OPERATOR = (
    LEFTARG = kprov, RIGHTARG = kprov, FUNCTION = kprov_eq,
    COMMUTATOR = =, NEGATOR = <>, RESTRICT = eqsel, JOIN = eqjoinsel, HASHES, MERGES
);

CREATE FUNCTION kprov_ne(kprov, kprov) RETURNS boolean
    AS 'MODULE_PATHNAME', 'kprov_ne_wrapper' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION kprov_ne(kprov, kprov) IS 'the operator <> on kprovs';
CREATE OPERATOR <> (
    LEFTARG = kprov, RIGHTARG = kprov, FUNCTION = kprov_ne,
    COMMUTATOR = <>, NEGATOR = =, RESTRICT = neqsel, JOIN = neqjoinsel
);

CREATE FUNCTION kprov_lt(kprov, kprov) RETURNS boolean
    AS 'MODULE_PATHNAME', 'kprov_lt_wrapper' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION kprov_lt(kprov, kprov) IS 'the operator < on kprovs';
CREATE OPERATOR < (
    LEFTARG = kprov, RIGHTARG = kprov, FUNCTION = kprov_lt,
    COMMUTATOR = >, NEGATOR = >=, RESTRICT = scalarltsel, JOIN = scalarltjoinsel
);

CREATE FUNCTION kprov_le(kprov, kprov) RETURNS boolean
    AS 'MODULE_PATHNAME', 'kprov_le_wrapper' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION kprov_le(kprov, kprov) IS 'the operator <= on kprovs';
CREATE OPERATOR <= (
    LEFTARG = kprov, RIGHTARG = kprov, FUNCTION = kprov_le,
    COMMUTATOR = >=, NEGATOR = >, RESTRICT = scalarlesel, JOIN = scalarlejoinsel
);

CREATE FUNCTION kprov_gt(kprov, kprov) RETURNS boolean
    AS 'MODULE_PATHNAME', 'kprov_gt_wrapper' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION kprov_gt(kprov, kprov) IS 'the operator > on kprovs';
CREATE OPERATOR > (
    LEFTARG = kprov, RIGHTARG = kprov, FUNCTION = kprov_gt,
    COMMUTATOR = <, NEGATOR = <=, RESTRICT = scalargtsel, JOIN = scalargtjoinsel
);

CREATE FUNCTION kprov_ge(kprov, kprov) RETURNS boolean
    AS 'MODULE_PATHNAME', 'kprov_ge_wrapper' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION kprov_ge(kprov, kprov) IS 'the operator >= on kprovs';
CREATE OPERATOR >= (
    LEFTARG = kprov, RIGHTARG = kprov, FUNCTION = kprov_ge,
    COMMUTATOR = <=, NEGATOR = <, RESTRICT = scalargesel, JOIN = scalargejoinsel
);

CREATE FUNCTION kprov_cmp(kprov, kprov) RETURNS integer
    AS 'MODULE_PATHNAME', 'kprov_cmp_wrapper' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION kprov_cmp(kprov, kprov) IS 'orders kprovs for sorts and B-trees';

CREATE FUNCTION kprov_hash(kprov) RETURNS integer
    AS 'MODULE_PATHNAME', 'kprov_hash_wrapper' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION kprov_hash(kprov) IS 'hashes a kprov';

CREATE FUNCTION kprov_hash_extended(kprov, bigint) RETURNS bigint
    AS 'MODULE_PATHNAME', 'kprov_hash_extended_wrapper' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION kprov_hash_extended(kprov, bigint) IS 'hashes a kprov with a seed';

CREATE OPERATOR CLASS kprov_ops DEFAULT FOR TYPE kprov USING btree AS
    OPERATOR 1 <, OPERATOR 2 <=, OPERATOR 3 =, OPERATOR 4 >=, OPERATOR 5 >,
    FUNCTION 1 kprov_cmp(kprov, kprov);
CREATE OPERATOR CLASS kprov_ops DEFAULT FOR TYPE kprov USING hash AS
    OPERATOR 1 =, FUNCTION 1 kprov_hash(kprov), FUNCTION 2 kprov_hash_extended(kprov, bigint);
