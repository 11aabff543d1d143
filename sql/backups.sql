-- pg_dump reads an extension's table with the rights of its own role, and our catalog is private.
-- So it is given this table instead, which is always empty, with a filter that adds the entries which
-- that role may see. A restore inserts them here, and the trigger moves them to the catalog.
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

-- Row security does not apply to TRUNCATE, which default privileges may have granted.
CREATE TRIGGER guard BEFORE TRUNCATE ON approx.synopsis_catalog EXECUTE FUNCTION approx.guard_stored_rows();
CREATE TRIGGER guard BEFORE TRUNCATE ON approx.change_log EXECUTE FUNCTION approx.guard_stored_rows();
CREATE TRIGGER guard BEFORE TRUNCATE ON approx.workload_catalog EXECUTE FUNCTION approx.guard_stored_rows();
CREATE TRIGGER guard BEFORE TRUNCATE ON approx.blobs EXECUTE FUNCTION approx.guard_stored_rows();
