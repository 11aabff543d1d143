-- Turns the objects of 0.1.0 into those of a fresh install. The other files here explain each one.

-- A table that leaves the extension is no longer dumped with it.
ALTER EXTENSION pg_approx DROP TABLE approx.synopsis_catalog;
ALTER EXTENSION pg_approx ADD TABLE approx.synopsis_catalog;
ALTER EXTENSION pg_approx DROP TABLE approx.change_log;
ALTER EXTENSION pg_approx ADD TABLE approx.change_log;
ALTER EXTENSION pg_approx DROP TABLE approx.workload_catalog;
ALTER EXTENSION pg_approx ADD TABLE approx.workload_catalog;
ALTER EXTENSION pg_approx DROP SEQUENCE approx.workload_catalog_id_seq;
ALTER EXTENSION pg_approx ADD SEQUENCE approx.workload_catalog_id_seq;
ALTER TABLE approx.synopsis_catalog ENABLE ROW LEVEL SECURITY;
ALTER TABLE approx.change_log ENABLE ROW LEVEL SECURITY;
ALTER TABLE approx.workload_catalog ENABLE ROW LEVEL SECURITY;

CREATE TABLE approx.blobs (
    built_at    bigint NOT NULL,
    item        bigint NOT NULL,
    synopsis_id integer NOT NULL,
    piece       integer NOT NULL,
    bytes       bytea NOT NULL
);
CREATE INDEX blobs_item_idx ON approx.blobs (synopsis_id, built_at, item);
ALTER TABLE approx.blobs ALTER bytes SET STORAGE PLAIN, REPLICA IDENTITY FULL, ENABLE ROW LEVEL SECURITY;
COMMENT ON TABLE approx.blobs IS 'internal: the column summaries and column segments of each synopsis';

CREATE FUNCTION approx.is_drawn_support(internal) RETURNS internal
    LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'approx_is_drawn_support';
COMMENT ON FUNCTION approx.is_drawn_support IS 'internal: gives approx.is_drawn the columns that it needs of a row';
ALTER FUNCTION approx.is_drawn SUPPORT approx.is_drawn_support;

CREATE FUNCTION approx.count_write(synopsis_id integer) RETURNS boolean
    LANGUAGE c AS 'MODULE_PATHNAME', 'approx_count_write';
COMMENT ON FUNCTION approx.count_write IS 'internal: counts a write that a synopsis does not follow; true if it could not';

CREATE FUNCTION approx.guard_stored_rows() RETURNS trigger
    LANGUAGE c AS 'MODULE_PATHNAME', 'approx_guard_stored_rows';
COMMENT ON FUNCTION approx.guard_stored_rows IS 'internal: the trigger that lets only its owner change a synopsis';

CREATE FUNCTION approx.unrestricted_rows(outliers regclass) RETURNS SETOF record
    LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'unrestricted_rows_wrapper';
COMMENT ON FUNCTION approx.unrestricted_rows IS 'internal: the leading columns of the stored outliers, or none if they have row security';

GRANT EXECUTE ON FUNCTION approx.count_write, approx.guard_stored_rows, approx.unrestricted_rows TO PUBLIC;

DROP EVENT TRIGGER approx_follow_ddl;
CREATE EVENT TRIGGER approx_follow_ddl ON ddl_command_end
    WHEN TAG IN ('CREATE TABLE', 'CREATE FOREIGN TABLE', 'CREATE SCHEMA', 'CREATE TRIGGER',
                 'ALTER TABLE', 'ALTER FOREIGN TABLE', 'ALTER MATERIALIZED VIEW', 'ALTER TRIGGER', 'ALTER TYPE',
                 'ALTER VIEW', 'REFRESH MATERIALIZED VIEW', 'REVOKE', 'ALTER EXTENSION')
    EXECUTE FUNCTION approx.follow_ddl();
ALTER EVENT TRIGGER approx_follow_ddl ENABLE ALWAYS;
COMMENT ON EVENT TRIGGER approx_follow_ddl IS 'keeps synopses right when their tables change';

CREATE EVENT TRIGGER approx_before_ddl ON ddl_command_start
    WHEN TAG IN ('ALTER TABLE', 'CREATE TABLE', 'DROP TABLE', 'DROP FOREIGN TABLE', 'REFRESH MATERIALIZED VIEW')
    EXECUTE FUNCTION approx.follow_ddl();
ALTER EVENT TRIGGER approx_before_ddl ENABLE ALWAYS;
COMMENT ON EVENT TRIGGER approx_before_ddl IS 'internal: prepares for a partition that comes or goes, and upgrades a restored synopsis of 0.1.0';

CREATE FUNCTION approx.before_distributing(relation regclass) RETURNS regclass
    LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'before_distributing_wrapper';
COMMENT ON FUNCTION approx.before_distributing IS 'internal: drops the triggers of a synopsis whose table Citus is about to take over';
GRANT EXECUTE ON FUNCTION approx.before_distributing TO PUBLIC;

CREATE EVENT TRIGGER approx_before_rewrite ON table_rewrite EXECUTE FUNCTION approx.follow_ddl();
ALTER EVENT TRIGGER approx_before_rewrite ENABLE ALWAYS;
COMMENT ON EVENT TRIGGER approx_before_rewrite IS 'internal: notes that a command computes the rows of a table anew';

COMMENT ON FUNCTION approx.follow_restore IS 'internal: notices an entry that comes from a dump of 0.1.0';

CREATE OR REPLACE VIEW approx.synopses WITH (security_barrier) AS
SELECT c.relation, c.synopsis, s.method, s.measures, s.table_rows, s.outlier_rows, s.sample_rows,
       s.size_bytes, c.built_at, s.maintained, s.staleness, s.needs_refresh,
       s.group_by, s.budget_rows, s.follows, s.unusable_reason, s.outlier_low, s.outlier_high,
       s.last_error, s.last_error_at
FROM approx.synopsis_catalog AS c,
     pg_catalog.json_to_record(approx.synopsis_status(c.relation)::pg_catalog.json) AS s (
         method text, measures text[], group_by text[], table_rows bigint, outlier_rows bigint,
         sample_rows bigint, budget_rows bigint, size_bytes bigint, maintained boolean, follows text,
         staleness double precision, needs_refresh boolean, unusable_reason text,
         outlier_low double precision[], outlier_high double precision[], last_error text, last_error_at timestamptz)
WHERE s.method IS NOT NULL;
COMMENT ON COLUMN approx.synopses.outlier_low IS 'for each measure, the value below which a row is an outlier';
COMMENT ON COLUMN approx.synopses.outlier_high IS 'for each measure, the value above which a row is an outlier';
COMMENT ON COLUMN approx.synopses.last_error IS 'why the background worker or approx.refresh_stale last failed on this build';

CREATE FUNCTION approx.table_activity(relation oid) RETURNS text
    LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'approx_table_activity';
COMMENT ON FUNCTION approx.table_activity IS 'internal: the rows of approx.activity for one table, as JSON';

CREATE VIEW approx.activity WITH (security_barrier) AS
SELECT c.relation, CASE WHEN a.reason IS NULL THEN 'estimated' ELSE 'exact' END AS answer, a.reason, a.calls
FROM approx.synopsis_catalog AS c,
     pg_catalog.json_to_recordset(approx.table_activity(c.relation)::pg_catalog.json) AS a (reason text, calls bigint);
COMMENT ON VIEW approx.activity IS 'how queries on the tables that you may read were answered since the server started';
GRANT SELECT ON approx.activity TO PUBLIC;

CREATE FUNCTION approx.look_after(relation regclass, may_commit boolean) RETURNS void
    LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'look_after_wrapper';
COMMENT ON FUNCTION approx.look_after IS 'internal: the work of approx.refresh_stale on one synopsis';
GRANT EXECUTE ON FUNCTION approx.table_activity, approx.look_after TO PUBLIC;

CREATE TABLE approx.dump (
    relation text NOT NULL,
    synopsis text,
    query    text
);
ALTER TABLE approx.dump REPLICA IDENTITY FULL;
COMMENT ON TABLE approx.dump IS 'internal: carries synopses and workloads through a dump';

CREATE FUNCTION approx.dumped_rows() RETURNS TABLE (relation text, synopsis text, query text)
    LANGUAGE c STABLE AS 'MODULE_PATHNAME', 'dumped_rows_wrapper';
COMMENT ON FUNCTION approx.dumped_rows IS 'internal: the synopses and workload queries that your dump holds';

SELECT pg_catalog.pg_extension_config_dump('approx.dump', 'WHERE false UNION ALL SELECT * FROM approx.dumped_rows()');

CREATE FUNCTION approx.take_dump() RETURNS trigger
    LANGUAGE c AS 'MODULE_PATHNAME', 'approx_take_dump';
COMMENT ON FUNCTION approx.take_dump IS 'internal: moves restored rows from approx.dump to the catalog';

CREATE TRIGGER take_dump AFTER INSERT ON approx.dump FOR EACH STATEMENT EXECUTE FUNCTION approx.take_dump();

GRANT SELECT, INSERT ON approx.dump TO PUBLIC;
GRANT EXECUTE ON FUNCTION approx.dumped_rows TO PUBLIC;

CREATE TRIGGER guard BEFORE TRUNCATE ON approx.synopsis_catalog EXECUTE FUNCTION approx.guard_stored_rows();
CREATE TRIGGER guard BEFORE TRUNCATE ON approx.change_log EXECUTE FUNCTION approx.guard_stored_rows();
CREATE TRIGGER guard BEFORE TRUNCATE ON approx.workload_catalog EXECUTE FUNCTION approx.guard_stored_rows();
CREATE TRIGGER guard BEFORE TRUNCATE ON approx.blobs EXECUTE FUNCTION approx.guard_stored_rows();

CREATE FUNCTION approx.check_group(level integer, VARIADIC bounds_and_keys "any") RETURNS boolean
    LANGUAGE c VOLATILE PARALLEL RESTRICTED AS 'MODULE_PATHNAME', 'approx_check_group';
COMMENT ON FUNCTION approx.check_group IS 'internal: holds one group of an estimated query against the error target';
GRANT EXECUTE ON FUNCTION approx.check_group TO PUBLIC;

CREATE PROCEDURE approx.refresh_concurrently(relation regclass, seed bigint DEFAULT NULL)
    LANGUAGE c AS 'MODULE_PATHNAME', 'refresh_concurrently_wrapper';
COMMENT ON PROCEDURE approx.refresh_concurrently IS 'builds a table''s synopsis again while writers go on';

CREATE FUNCTION approx.fold_writes(relation regclass) RETURNS boolean
    LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'fold_writes_wrapper';
COMMENT ON FUNCTION approx.fold_writes IS 'brings the column segments of a table''s synopsis up to date with recent writes';

CREATE OR REPLACE PROCEDURE approx.refresh_stale() LANGUAGE plpgsql AS $$
DECLARE
    target pg_catalog.regclass;
BEGIN
    FOREACH target IN ARRAY ARRAY(
        SELECT s.relation
        FROM approx.synopses AS s
        JOIN pg_catalog.pg_class AS c ON c.oid OPERATOR(pg_catalog.=) s.relation::pg_catalog.oid
        WHERE pg_catalog.pg_has_role(c.relowner, 'USAGE')
        ORDER BY s.built_at)
    LOOP
        IF approx.may_commit() THEN
            COMMIT;
        END IF;
        PERFORM approx.look_after(target, approx.may_commit());
    END LOOP;
END
$$;

-- The aggregates that estimate their error take other arguments.
DO $$
DECLARE
    original_path constant text := pg_catalog.current_setting('search_path');
    step          text;
    old           record;
BEGIN
    PERFORM pg_catalog.set_config('search_path', 'pg_catalog, pg_temp', true);
    FOREACH step IN ARRAY '{add_count, add_value}'::text[] LOOP
        EXECUTE format(
            $sql$
            CREATE FUNCTION approx.agg_paired_%1$s(%2$s, int4, bytea) RETURNS internal
                LANGUAGE c IMMUTABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'approx_paired_%1$s';
            COMMENT ON FUNCTION approx.agg_paired_%1$s(%2$s, int4, bytea) IS 'internal: aggregate support function';
            $sql$,
            step, 'internal, "any", float8, int4, float8, float8');
        FOR old IN
            SELECT oid::regprocedure AS signature, proname, proargtypes[0]::regtype AS input, aggfinalfn,
                   obj_description(oid, 'pg_proc') AS description
            FROM pg_proc JOIN pg_aggregate ON aggfnoid = oid
            WHERE aggtransfn = format('approx.agg_paired_%s(internal, "any", float8, int4, float8, float8, bool)', step)::regprocedure
        LOOP
            EXECUTE format(
                $sql$
                DROP AGGREGATE %1$s;
                CREATE AGGREGATE approx.%2$I(x %3$s, %4$s) (
                    stype = internal, sspace = 2048, sfunc = approx.agg_paired_%5$s, finalfunc = %6$s,
                    combinefunc = approx.agg_paired_combine, serialfunc = approx.agg_paired_serialize,
                    deserialfunc = approx.agg_paired_deserialize, finalfunc_modify = read_only, parallel = safe);
                COMMENT ON AGGREGATE approx.%2$I(x %3$s, %4$s) IS %7$L;
                $sql$,
                old.signature, old.proname, old.input,
                'probability float8, draw int4, unseen_rows float8, unseen_value float8, whole_groups int4, tails bytea',
                step, old.aggfinalfn, old.description);
        END LOOP;
        EXECUTE format('DROP FUNCTION approx.agg_paired_%s(internal, "any", float8, int4, float8, float8, bool)', step);
    END LOOP;
    PERFORM set_config('search_path', original_path, true);
END
$$;

-- Each sum and average of double precision gets siblings for money and intervals.
DO $$
DECLARE
    original_path constant text := pg_catalog.current_setting('search_path');
    home          constant regnamespace := (SELECT extnamespace FROM pg_catalog.pg_extension WHERE extname OPERATOR(pg_catalog.=) 'pg_approx');
    old           record;
    final         text;
BEGIN
    PERFORM pg_catalog.set_config('search_path', 'pg_catalog, pg_temp', true);
    FOR old IN
        SELECT format('%s.%I', pronamespace::regnamespace, proname) AS name, input, pg_aggregate.*,
               regexp_replace(pg_get_function_identity_arguments(oid), 'double precision', input) AS arguments,
               obj_description(oid, 'pg_proc') AS description
        FROM pg_proc JOIN pg_aggregate ON aggfnoid = oid,
             (VALUES ('sum', 'money'), ('sum', 'interval'), ('avg', 'interval')) AS new (statistic, input)
        WHERE pronamespace IN (home, 'approx'::regnamespace) AND proargtypes[0] = 'float8'::regtype
          AND proname ~ ('^(approx|estimate)_' || statistic || '(_ci)?$') AND aggtransfn::text ^@ 'approx.agg_'
    LOOP
        final := regexp_replace(old.aggfinalfn::text, 'float8$', old.input);
        IF to_regproc(final) IS NULL THEN
            EXECUTE format(
                $sql$
                CREATE FUNCTION %1$s(internal) RETURNS %2$s LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', %3$L;
                COMMENT ON FUNCTION %1$s IS 'internal: aggregate final function';
                $sql$,
                final, old.input, (SELECT prosrc FROM pg_proc WHERE oid = old.aggfinalfn));
        END IF;
        EXECUTE format(
            $sql$
            CREATE AGGREGATE %1$s(%2$s) (
                stype = internal, sspace = %3$s, sfunc = %4$s, combinefunc = %5$s, serialfunc = %6$s,
                deserialfunc = %7$s, finalfunc = %8$s, finalfunc_modify = read_only, parallel = safe);
            COMMENT ON AGGREGATE %1$s(%2$s) IS %9$L;
            $sql$,
            old.name, old.arguments, old.aggtransspace, old.aggtransfn, old.aggcombinefn, old.aggserialfn,
            old.aggdeserialfn, final, old.description);
    END LOOP;
    PERFORM set_config('search_path', original_path, true);
END
$$;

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

-- It gets more arguments, and keeps the privileges that it had.
ALTER FUNCTION approx.create_synopsis RENAME TO create_synopsis_before;
CREATE FUNCTION approx.create_synopsis(
    relation     regclass,
    measures     text[]  DEFAULT NULL,
    max_rows     bigint  DEFAULT NULL,
    fraction     float8  DEFAULT NULL,
    outlier_rows bigint  DEFAULT NULL,
    group_by     text[]  DEFAULT NULL,
    method       text    DEFAULT 'auto',
    columns      text[]  DEFAULT NULL,
    maintain     boolean DEFAULT NULL,
    seed         bigint  DEFAULT NULL,
    distinct_on  text[]  DEFAULT NULL,
    schema       text    DEFAULT NULL,
    if_not_exists boolean DEFAULT false
) RETURNS regclass
    LANGUAGE c AS 'MODULE_PATHNAME', 'create_synopsis_wrapper';
COMMENT ON FUNCTION approx.create_synopsis IS 'builds the synopsis of a table and returns its view';
DO $$
DECLARE
    original_path constant text := pg_catalog.current_setting('search_path');
    privileges    pg_catalog.aclitem[];
    privilege     record;
BEGIN
    PERFORM pg_catalog.set_config('search_path', 'pg_catalog, pg_temp', true);
    SELECT proacl INTO privileges FROM pg_proc WHERE oid = 'approx.create_synopsis_before'::regproc;
    IF privileges IS NOT NULL THEN
        REVOKE ALL ON FUNCTION approx.create_synopsis FROM PUBLIC;
        FOR privilege IN SELECT * FROM aclexplode(privileges) LOOP
            EXECUTE format('GRANT EXECUTE ON FUNCTION approx.create_synopsis TO %s %s',
                           CASE privilege.grantee WHEN 0 THEN 'PUBLIC' ELSE privilege.grantee::regrole::text END,
                           CASE WHEN privilege.is_grantable THEN 'WITH GRANT OPTION' END);
        END LOOP;
        -- A dump leaves out the privileges that an extension's script has set.
        DELETE FROM pg_init_privs WHERE (classoid, objoid) = ('pg_proc'::regclass, 'approx.create_synopsis'::regproc);
    END IF;
    PERFORM set_config('search_path', original_path, true);
END
$$;
DROP FUNCTION approx.create_synopsis_before;

-- The synopses themselves keep their rows.
CREATE FUNCTION approx.upgrade_synopses() RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'approx_upgrade_synopses';
SELECT approx.upgrade_synopses();
DROP FUNCTION approx.upgrade_synopses();
