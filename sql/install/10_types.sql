-- The two types. docs/formats.md describes their text and binary forms.

CREATE TYPE support;

CREATE FUNCTION support_in(cstring) RETURNS support
    AS 'MODULE_PATHNAME', 'support_in_wrapper' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION support_in(cstring) IS 'reads the text form of a support';

CREATE FUNCTION support_out(support) RETURNS cstring
    AS 'MODULE_PATHNAME', 'support_out_wrapper' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION support_out(support) IS 'the text form of a support';

CREATE FUNCTION support_recv(internal) RETURNS support
    AS 'MODULE_PATHNAME', 'support_recv_wrapper' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION support_recv(internal) IS 'reads the binary form of a support';

CREATE FUNCTION support_send(support) RETURNS bytea
    AS 'MODULE_PATHNAME', 'support_send_wrapper' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION support_send(support) IS 'the binary form of a support';

-- A roaring bitmap is compressed already.
CREATE TYPE support (
    INPUT = support_in, OUTPUT = support_out, RECEIVE = support_recv, SEND = support_send, STORAGE = external
);
COMMENT ON TYPE support IS 'a set of the determinations of one space';

CREATE TYPE kprov;

CREATE FUNCTION kprov_in(cstring) RETURNS kprov
    AS 'MODULE_PATHNAME', 'kprov_in_wrapper' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION kprov_in(cstring) IS 'reads the text form of a kprov';

CREATE FUNCTION kprov_out(kprov) RETURNS cstring
    AS 'MODULE_PATHNAME', 'kprov_out_wrapper' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION kprov_out(kprov) IS 'the text form of a kprov';

CREATE FUNCTION kprov_recv(internal) RETURNS kprov
    AS 'MODULE_PATHNAME', 'kprov_recv_wrapper' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION kprov_recv(internal) IS 'reads the binary form of a kprov';

CREATE FUNCTION kprov_send(kprov) RETURNS bytea
    AS 'MODULE_PATHNAME', 'kprov_send_wrapper' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION kprov_send(kprov) IS 'the binary form of a kprov';

CREATE TYPE kprov (
    INPUT = kprov_in, OUTPUT = kprov_out, RECEIVE = kprov_recv, SEND = kprov_send, STORAGE = extended
);
COMMENT ON TYPE kprov IS 'a provenance polynomial for each determination of one space';
