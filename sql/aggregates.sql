CREATE TYPE approx_estimate AS (
    estimate    double precision,
    std_error   double precision,
    low         double precision,
    high        double precision,
    sample_rows bigint
);
COMMENT ON TYPE approx_estimate IS 'an estimate with its error bars';
COMMENT ON COLUMN approx_estimate.estimate IS 'the estimated sum, count or average';
COMMENT ON COLUMN approx_estimate.std_error IS 'the typical size of the estimate''s error';
COMMENT ON COLUMN approx_estimate.low IS 'the lower end of the interval at approx.confidence';
COMMENT ON COLUMN approx_estimate.high IS 'the upper end of the interval at approx.confidence';
COMMENT ON COLUMN approx_estimate.sample_rows IS 'the contributing rows whose probability is below 1';

-- Every aggregate is a form (how it is called) crossed with a statistic (what it
-- computes, on which type). The two tables below list them. src/aggregate/mod.rs
-- has the support functions, whose C names are approx_<family>_<step>.
DO $$
DECLARE
    -- The extension's schema comes first in the path, but others may own objects in it.
    home          constant name := pg_catalog.current_schema();
    original_path constant text := pg_catalog.current_setting('search_path');
    step          record;
    aggregate     record;
    final         text;
BEGIN
    PERFORM pg_catalog.set_config('search_path', 'pg_catalog, pg_temp', true);

    FOR step IN
        SELECT family, name, replace(arguments, ', ...', more) AS arguments, result, strictness
        FROM (VALUES
            ('exact',       'plain',       ''),
            ('plain',       'plain',       ', float8'),
            ('independent', 'independent', ', float8'),
            ('paired',      'paired',      ', float8, int4, float8, float8, int4, bytea')
        ) AS families (family, state, more)
        JOIN (VALUES
            ('add_row',     'internal',             'internal', ''),
            ('add_count',   'internal, "any", ...', 'internal', ''),
            ('add_value',   'internal, "any", ...', 'internal', ''),
            ('combine',     'internal, internal',   'internal', ''),
            ('serialize',   'internal',             'bytea',    'STRICT'),
            ('deserialize', 'bytea, internal',      'internal', 'STRICT')
        ) AS steps (name, arguments, result, strictness)
        ON CASE WHEN name = 'add_row' THEN family = 'exact' ELSE name ^@ 'add' OR family = state END
    LOOP
        EXECUTE format(
            $sql$
            CREATE FUNCTION approx.agg_%1$s(%2$s) RETURNS %3$s
                LANGUAGE c IMMUTABLE PARALLEL SAFE %4$s AS 'MODULE_PATHNAME', 'approx_%1$s';
            COMMENT ON FUNCTION approx.agg_%1$s IS 'internal: aggregate support function';
            $sql$,
            step.family || '_' || step.name, step.arguments, step.result, step.strictness);
    END LOOP;

    FOR aggregate IN
        SELECT prefix || statistic || suffix AS name,
               CASE input WHEN '*' THEN '*' ELSE 'x ' || input || more END AS arguments,
               CASE suffix WHEN '' THEN result ELSE format('%I.approx_estimate', home) END AS result,
               family, state, state_bytes, transition,
               family || '_' || statistic || suffix AS final,
               CASE suffix WHEN '' THEN '_' || result ELSE '' END AS final_type,
               format(description, noun) AS description
        FROM (VALUES
            ('exact', 'plain', 160, format('%I.approx_', home), '', '',
             '%s, estimated from the table''s synopsis'),
            ('exact', 'plain', 160, format('%I.approx_', home), '_ci', '',
             '%s with error bars, estimated from the table''s synopsis'),
            ('plain', 'plain', 160, format('%I.approx_', home), '', ', probability float8',
             '%s, estimated from rows sampled with the given probability'),
            ('independent', 'independent', 320, format('%I.approx_', home), '_ci', ', probability float8',
             '%s with error bars, estimated from rows sampled independently with the given probability'),
            ('plain', 'plain', 160, 'approx.estimate_', '', ', probability float8',
             'internal: %s over the rows of a synopsis'),
            ('paired', 'paired', 2048, 'approx.estimate_', '',
             ', probability float8, draw int4, unseen_rows float8, unseen_value float8, whole_groups int4, tails bytea',
             'internal: %s over the rows of a synopsis, held against approx.max_error'),
            ('paired', 'paired', 2048, 'approx.estimate_', '_ci',
             ', probability float8, draw int4, unseen_rows float8, unseen_value float8, whole_groups int4, tails bytea',
             'internal: %s with error bars over the rows of a synopsis')
        ) AS forms (family, state, state_bytes, prefix, suffix, more, description)
        JOIN (VALUES
            ('sum',   'int2',    'int8',    'add_value', 'sum'),
            ('sum',   'int4',    'int8',    'add_value', 'sum'),
            ('sum',   'int8',    'numeric', 'add_value', 'sum'),
            ('sum',   'float4',  'float4',  'add_value', 'sum'),
            ('sum',   'float8',  'float8',  'add_value', 'sum'),
            ('sum',   'numeric', 'numeric', 'add_value', 'sum'),
            ('sum',   'money',   'money',   'add_value', 'sum'),
            ('sum',   'interval', 'interval', 'add_value', 'sum'),
            ('avg',   'interval', 'interval', 'add_value', 'average'),
            ('avg',   'int2',    'numeric', 'add_value', 'average'),
            ('avg',   'int4',    'numeric', 'add_value', 'average'),
            ('avg',   'int8',    'numeric', 'add_value', 'average'),
            ('avg',   'float4',  'float8',  'add_value', 'average'),
            ('avg',   'float8',  'float8',  'add_value', 'average'),
            ('avg',   'numeric', 'numeric', 'add_value', 'average'),
            ('count', '"any"',   'int8',    'add_count', 'number of non-null values'),
            ('count', '*',       'int8',    'add_row',   'number of rows')
            -- These counts use sum's transition function, so PostgreSQL keeps one state for sum(x) and count(x).
            UNION ALL
            SELECT 'count', input, 'int8', 'add_value', 'number of non-null values'
            FROM unnest('{int2, int4, int8, float4, float8, numeric}'::text[]) AS input
        ) AS statistics (statistic, input, result, transition, noun)
        ON CASE WHEN input = '*' THEN family = 'exact'
                WHEN (statistic, transition) = ('count', 'add_value') THEN prefix = 'approx.estimate_'
                ELSE (family, prefix) <> ('plain', 'approx.estimate_') END
    LOOP
        final := 'approx.agg_' || aggregate.final || aggregate.final_type;
        IF to_regproc(final) IS NULL THEN
            EXECUTE format(
                $sql$
                CREATE FUNCTION %1$s(internal) RETURNS %2$s
                    LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'approx_%3$s';
                COMMENT ON FUNCTION %1$s IS 'internal: aggregate final function';
                $sql$,
                final, aggregate.result, aggregate.final);
        END IF;
        EXECUTE format(
            $sql$
            CREATE AGGREGATE %1$s(%2$s) (
                stype = internal,
                sspace = %3$s,
                sfunc = approx.agg_%4$s_%5$s,
                combinefunc = approx.agg_%6$s_combine,
                serialfunc = approx.agg_%6$s_serialize,
                deserialfunc = approx.agg_%6$s_deserialize,
                finalfunc = %7$s,
                finalfunc_modify = read_only,
                parallel = safe
            );
            COMMENT ON AGGREGATE %1$s(%2$s) IS %8$L;
            $sql$,
            aggregate.name, aggregate.arguments, aggregate.state_bytes, aggregate.family,
            aggregate.transition, aggregate.state, final, aggregate.description);
    END LOOP;

    PERFORM set_config('search_path', original_path, true);
END
$$;
