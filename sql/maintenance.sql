-- Writes ------------------------------------------------------------------

-- Writers only append here, so none waits for another. The replica identity
-- lets a FOR ALL TABLES publication carry the deletes that merge rows.
CREATE TABLE approx.change_log (
    synopsis_id  integer NOT NULL,
    changed_rows bigint NOT NULL,
    flaws        integer NOT NULL
);
CREATE INDEX change_log_synopsis_id_idx ON approx.change_log (synopsis_id);
ALTER TABLE approx.change_log REPLICA IDENTITY FULL;
COMMENT ON TABLE approx.change_log IS 'internal: the changes that each synopsis does not reflect';
ALTER TABLE approx.change_log ENABLE ROW LEVEL SECURITY;

CREATE FUNCTION approx.follow_write() RETURNS trigger
    LANGUAGE c AS 'MODULE_PATHNAME', 'approx_follow_write';
COMMENT ON FUNCTION approx.follow_write IS 'internal: the trigger that carries a write over to a synopsis, or counts it';

CREATE FUNCTION approx.is_drawn(row_id tid, VARIADIC table_and_columns "any") RETURNS boolean
    LANGUAGE c AS 'MODULE_PATHNAME', 'approx_is_drawn';
COMMENT ON FUNCTION approx.is_drawn IS 'internal: whether a new row may enter a synopsis';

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

-- DDL ---------------------------------------------------------------------

CREATE FUNCTION approx.follow_ddl() RETURNS event_trigger
    LANGUAGE c AS 'MODULE_PATHNAME', 'approx_follow_ddl';
COMMENT ON FUNCTION approx.follow_ddl IS 'internal: follows a change to a table that has a synopsis';

CREATE FUNCTION approx.follow_drop() RETURNS event_trigger
    LANGUAGE c AS 'MODULE_PATHNAME', 'approx_follow_drop';
COMMENT ON FUNCTION approx.follow_drop IS 'internal: removes what a drop leaves of a synopsis';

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

CREATE EVENT TRIGGER approx_follow_drop ON sql_drop EXECUTE FUNCTION approx.follow_drop();
ALTER EVENT TRIGGER approx_follow_drop ENABLE ALWAYS;
COMMENT ON EVENT TRIGGER approx_follow_drop IS 'removes a synopsis with its table or with any of its parts';

CREATE FUNCTION approx.follow_restore() RETURNS trigger
    LANGUAGE c AS 'MODULE_PATHNAME', 'approx_follow_restore';
COMMENT ON FUNCTION approx.follow_restore IS 'internal: notices an entry that comes from a dump of 0.1.0';

CREATE TRIGGER follow_restore AFTER INSERT ON approx.synopsis_catalog
    FOR EACH ROW EXECUTE FUNCTION approx.follow_restore();

-- Status ------------------------------------------------------------------

CREATE FUNCTION approx.synopsis_status(relation oid) RETURNS text
    LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'approx_synopsis_status';
COMMENT ON FUNCTION approx.synopsis_status IS 'internal: one row of approx.synopses, as JSON';

CREATE VIEW approx.synopses WITH (security_barrier) AS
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
COMMENT ON VIEW approx.synopses IS 'the synopses of the tables that you may read';
COMMENT ON COLUMN approx.synopses.table_rows IS 'rows of the table at the last build';
COMMENT ON COLUMN approx.synopses.staleness IS 'rows changed and not followed, as a share of table_rows';
COMMENT ON COLUMN approx.synopses.follows IS 'the writes that change the synopsis in their own transaction';
COMMENT ON COLUMN approx.synopses.unusable_reason IS 'why queries do not use the synopsis now; NULL if they may';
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

CREATE FUNCTION approx.may_commit() RETURNS boolean
    LANGUAGE c AS 'MODULE_PATHNAME', 'approx_may_commit';
COMMENT ON FUNCTION approx.may_commit IS 'internal: whether the calling procedure is outside a transaction block';

-- A procedure that commits cannot fix its search_path, so every name is qualified.
CREATE PROCEDURE approx.refresh_stale() LANGUAGE plpgsql AS $$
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
COMMENT ON PROCEDURE approx.refresh_stale IS 'refreshes each of your synopses that needs it, in a transaction of its own';

-- Stated, so that default privileges cannot make a write fail.
GRANT SELECT ON approx.synopses TO PUBLIC;
GRANT EXECUTE ON FUNCTION approx.follow_write, approx.is_drawn, approx.synopsis_status, approx.may_commit TO PUBLIC;
GRANT EXECUTE ON FUNCTION approx.count_write, approx.guard_stored_rows, approx.unrestricted_rows TO PUBLIC;
