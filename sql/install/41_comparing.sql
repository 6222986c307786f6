-- Comparison of spaces and of isolation levels.

CREATE FUNCTION detprov.compare(space_a text, space_b text, relation text)
    RETURNS TABLE (
        tuple jsonb, status_a text, status_b text, qdepth_a int, qdepth_b int, ratio_a float8, ratio_b float8,
        semantic_shift boolean, work_regret int
    )
    LANGUAGE c VOLATILE AS 'MODULE_PATHNAME', 'compare_wrapper';
COMMENT ON FUNCTION detprov.compare(text, text, text) IS
    'a relation in two spaces, tuple by tuple, with semantic shift and work regret';

CREATE FUNCTION detprov.ambient(space text, spaces text[])
    RETURNS TABLE (space text, determinations numeric, depth int)
    LANGUAGE c VOLATILE ROWS 1 AS 'MODULE_PATHNAME', 'ambient_wrapper';
COMMENT ON FUNCTION detprov.ambient(text, text[]) IS
    'makes a space that holds the determinations of several others';

CREATE FUNCTION detprov.lift(support support, space text) RETURNS support
    LANGUAGE c STABLE AS 'MODULE_PATHNAME', 'lift_wrapper';
COMMENT ON FUNCTION detprov.lift(support, text) IS
    'a support as one of an ambient space, extended by zero';

-- The scripts and the invariant need the caller's search_path, so every name here is qualified instead.
CREATE FUNCTION detprov.safe_levels(workload text, invariant text DEFAULT NULL, grain text DEFAULT 'statement')
    RETURNS TABLE (level text, safe boolean, abort_ratio float8, witness text)
    LANGUAGE plpgsql VOLATILE AS $$
DECLARE
    scratch pg_catalog.text := pg_catalog.concat('detprov_', pg_catalog.gen_random_uuid());
    violations @extschema@.support;
BEGIN
    FOREACH level IN ARRAY ARRAY['read committed', 'repeatable read', 'serializable'] LOOP
        PERFORM FROM detprov.enumerate(workload, level, space => scratch, grain => grain);
        IF invariant IS NULL THEN
            SELECT @extschema@.support_union(a.support) INTO violations FROM detprov.anomalies(scratch) AS a;
        ELSE
            violations := OPERATOR(@extschema@.~) detprov.holds(scratch, invariant);
        END IF;
        witness := @extschema@.witness(violations);
        safe := violations IS NULL OR @extschema@.status(violations) OPERATOR(pg_catalog.=) 'impossible';
        SELECT coalesce(@extschema@.ratio(@extschema@.support_union(f.support)), 0) INTO abort_ratio
          FROM detprov.fates(scratch) AS f WHERE f.fate OPERATOR(pg_catalog.=) 'aborted';
        PERFORM detprov.drop_space(scratch);
        RETURN NEXT;
    END LOOP;
END
$$;
COMMENT ON FUNCTION detprov.safe_levels(text, text, text) IS
    'at which of PostgreSQL''s levels an invariant always holds or, with none, there is no anomaly';
