-- Variances and percentiles. The rewriter turns them, and min and max, into calls of this one aggregate.
-- Its question says which is meant, and its last argument gives the type of the result.
CREATE FUNCTION approx.agg_statistic_add(internal, "any", float8, int4, bytea, "any", anyelement) RETURNS internal
    LANGUAGE c IMMUTABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'approx_statistic_add';
COMMENT ON FUNCTION approx.agg_statistic_add IS 'internal: aggregate support function';
CREATE FUNCTION approx.agg_statistic(internal, "any", float8, int4, bytea, "any", anyelement) RETURNS anyelement
    LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'approx_statistic';
COMMENT ON FUNCTION approx.agg_statistic IS 'internal: aggregate final function';
CREATE AGGREGATE approx.estimate_statistic(
    x "any", probability float8, draw int4, question bytea, fractions "any", result anyelement
) (
    stype = internal, sspace = 32768, sfunc = approx.agg_statistic_add,
    finalfunc = approx.agg_statistic, finalfunc_extra, finalfunc_modify = read_only, parallel = safe
);
COMMENT ON AGGREGATE approx.estimate_statistic("any", float8, int4, bytea, "any", anyelement)
    IS 'internal: a variance, a percentile or an extreme over the rows of a synopsis';

CREATE FUNCTION approx.agg_exact_add_deviation(internal, "any") RETURNS internal
    LANGUAGE c IMMUTABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'approx_exact_add_deviation';
COMMENT ON FUNCTION approx.agg_exact_add_deviation IS 'internal: aggregate support function';

-- Each public form is a copy of the built-in aggregate, so it gives the exact result if it is not rewritten.
DO $$
DECLARE
    home          constant name := pg_catalog.current_schema();
    original_path constant text := pg_catalog.current_setting('search_path');
    original      record;
    final         text;
BEGIN
    PERFORM pg_catalog.set_config('search_path', 'pg_catalog, pg_temp', true);
    FOR original IN
        SELECT proname AS name, pg_aggregate.*, pg_get_function_identity_arguments(oid) AS arguments,
               proargtypes[0] = 'float8[]'::regtype AS is_of_array, proargtypes[1]::regtype AS sorted,
               CASE WHEN proname ^@ 'percentile' THEN 'percentile'
                    WHEN proname ^@ 'stddev' THEN 'standard deviation' ELSE 'variance' END AS noun
        FROM pg_proc JOIN pg_aggregate ON aggfnoid = oid
        WHERE pronamespace = 'pg_catalog'::regnamespace AND oid < 16384
          AND proname ~ '^(percentile_(cont|disc)|(stddev|var)_(samp|pop)|stddev|variance)$'
        ORDER BY oid
    LOOP
        EXECUTE format(
            $sql$
            CREATE AGGREGATE %1$I.%2$I(%3$s) (%4$s, parallel = safe);
            COMMENT ON AGGREGATE %1$I.%2$I(%3$s) IS '%5$s, estimated from the table''s synopsis';
            $sql$,
            home, 'approx_' || original.name, original.arguments,
            concat_ws(', ', 'stype = ' || original.aggtranstype::regtype, 'sfunc = ' || original.aggtransfn,
                      'finalfunc = ' || original.aggfinalfn, 'initcond = ' || quote_literal(original.agginitval),
                      'combinefunc = ' || nullif(original.aggcombinefn, 0)::regproc,
                      'serialfunc = ' || nullif(original.aggserialfn, 0)::regproc,
                      'deserialfunc = ' || nullif(original.aggdeserialfn, 0)::regproc,
                      CASE WHEN original.aggfinalextra THEN 'finalfunc_extra' END,
                      CASE original.aggkind WHEN 'o' THEN 'finalfunc_modify = shareable' END),
            original.noun);
        CONTINUE WHEN original.is_of_array;

        final := CASE original.name WHEN 'stddev' THEN 'stddev_samp' WHEN 'variance' THEN 'var_samp' ELSE original.name END
            || CASE original.sorted WHEN 'interval'::regtype THEN '_interval_ci' ELSE '_ci' END;
        IF to_regproc('approx.agg_exact_' || final) IS NULL THEN
            EXECUTE format(
                $sql$
                CREATE FUNCTION approx.agg_exact_%1$s(internal%2$s) RETURNS %3$I.approx_estimate
                    LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'approx_exact_%1$s';
                COMMENT ON FUNCTION approx.agg_exact_%1$s IS 'internal: aggregate final function';
                $sql$,
                final, ', float8, ' || original.sorted, home);
        END IF;
        EXECUTE format(
            $sql$
            CREATE AGGREGATE %1$I.%2$I(%3$s) (stype = internal, finalfunc = approx.agg_exact_%4$s, %5$s, parallel = safe);
            COMMENT ON AGGREGATE %1$I.%2$I(%3$s) IS '%6$s with error bars, estimated from the table''s synopsis';
            $sql$,
            home, 'approx_' || original.name || '_ci', original.arguments, final,
            CASE original.aggkind
                WHEN 'o' THEN 'sfunc = ordered_set_transition, finalfunc_extra, finalfunc_modify = shareable'
                ELSE 'sfunc = approx.agg_exact_add_deviation' END,
            original.noun);
    END LOOP;
    PERFORM set_config('search_path', original_path, true);
END
$$;

-- A subquery that groups by a column of distinct_on calls these with each key and the sample of keys.
CREATE FUNCTION approx.is_sampled_key(key "any", sample bytea, probability float8, max_rows float8) RETURNS boolean
    LANGUAGE c STABLE PARALLEL RESTRICTED AS 'MODULE_PATHNAME', 'approx_is_sampled_key';
COMMENT ON FUNCTION approx.is_sampled_key IS 'internal: whether a key is in a sample of keys';
CREATE FUNCTION approx.key_probability(key "any", sample bytea) RETURNS float8
    LANGUAGE c IMMUTABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'approx_key_probability';
COMMENT ON FUNCTION approx.key_probability IS 'internal: the inclusion probability of a sampled key';
CREATE FUNCTION approx.key_draw(key "any", sample bytea) RETURNS int4
    LANGUAGE c IMMUTABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'approx_key_draw';
COMMENT ON FUNCTION approx.key_draw IS 'internal: the mark of a sampled key';
GRANT EXECUTE ON FUNCTION approx.is_sampled_key, approx.key_probability, approx.key_draw TO PUBLIC;
