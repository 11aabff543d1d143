-- Checking an answer before relying on it.

CREATE FUNCTION approx.explain(query text)
    RETURNS TABLE (relation regclass, approximated boolean, reason text)
    LANGUAGE c VOLATILE ROWS 1
    AS 'MODULE_PATHNAME', 'explain_wrapper';
COMMENT ON FUNCTION approx.explain IS
    'says, without running a query, which tables it would read from their synopses, and why not the others';

CREATE FUNCTION approx.evaluate(query text)
    RETURNS TABLE (output_column text, groups bigint, missed_groups bigint,
                   mean_error float8, max_error float8, exact_ms float8, approx_ms float8)
    LANGUAGE c VOLATILE ROWS 2
    AS 'MODULE_PATHNAME', 'evaluate_wrapper';
COMMENT ON FUNCTION approx.evaluate IS
    'runs a read-only query exactly and from its synopsis, and reports the relative error of each estimated column and both times';

CREATE FUNCTION approx.check_group(level integer, VARIADIC bounds_and_keys "any") RETURNS boolean
    LANGUAGE c VOLATILE PARALLEL RESTRICTED AS 'MODULE_PATHNAME', 'approx_check_group';
COMMENT ON FUNCTION approx.check_group IS 'internal: holds one group of an estimated query against the error target';
GRANT EXECUTE ON FUNCTION approx.check_group TO PUBLIC;
