-- The role is kept by name, so that a dump can be restored where it is missing.
CREATE TABLE approx.workload_catalog (
    id            bigserial PRIMARY KEY,
    relation      regclass NOT NULL,
    query         text NOT NULL,
    weight        double precision NOT NULL,
    role          name NOT NULL,
    search_path   text NOT NULL,
    -- For a captured query: which one it is, and how much of which count its weight includes.
    fingerprint   bytea,
    counted_since bigint,
    counted_calls bigint,
    UNIQUE (relation, fingerprint)
);
COMMENT ON TABLE approx.workload_catalog IS 'internal: the stored workload; read approx.workload instead';
COMMENT ON SEQUENCE approx.workload_catalog_id_seq IS 'internal: the ids of workload queries';
ALTER TABLE approx.workload_catalog ENABLE ROW LEVEL SECURITY;

CREATE FUNCTION approx.captured_queries()
    RETURNS TABLE (slot integer, relation regclass, role oid, search_path text, query text, calls bigint, since bigint)
    LANGUAGE c VOLATILE PARALLEL RESTRICTED
    AS 'MODULE_PATHNAME', 'captured_queries_wrapper';
COMMENT ON FUNCTION approx.captured_queries IS 'internal: the queries on the caller''s tables that are in shared memory';

-- Grouped, because sessions that race can leave one query in two slots.
CREATE VIEW approx.workload_buffer AS
SELECT min(c.slot) AS slot, c.relation, r.rolname AS role, c.search_path, c.query,
       sum(c.calls)::bigint AS calls, min(c.since) AS since,
       sha256(convert_to(format('%L %L %L', r.rolname, c.search_path, c.query), getdatabaseencoding())) AS fingerprint
FROM approx.captured_queries() AS c
JOIN pg_catalog.pg_roles AS r ON r.oid = c.role
GROUP BY c.relation, r.rolname, c.search_path, c.query;
COMMENT ON VIEW approx.workload_buffer IS 'internal: the captured queries in shared memory; read approx.workload instead';

CREATE VIEW approx.workload WITH (security_barrier) AS
SELECT coalesce(stored.id, -1 - held.slot) AS id,
       relation,
       coalesce(stored.query, held.query) AS query,
       coalesce(stored.weight, 0) + greatest(0, held.calls
           - CASE WHEN stored.counted_since = held.since THEN stored.counted_calls ELSE 0 END) AS weight,
       fingerprint IS NOT NULL AS captured,
       coalesce(stored.role, held.role) AS role,
       coalesce(stored.search_path, held.search_path) AS search_path
FROM approx.workload_catalog AS stored
FULL JOIN approx.workload_buffer AS held USING (relation, fingerprint)
JOIN pg_catalog.pg_class AS c ON c.oid = relation
WHERE pg_has_role(c.relowner, 'USAGE');
COMMENT ON VIEW approx.workload IS 'the added and captured queries of the tables that you own';
GRANT SELECT ON approx.workload TO PUBLIC;

CREATE FUNCTION approx.add_workload(query text, weight double precision DEFAULT 1) RETURNS bigint
    LANGUAGE c VOLATILE
    AS 'MODULE_PATHNAME', 'add_workload_wrapper';
COMMENT ON FUNCTION approx.add_workload IS 'add a query, without running it, to the workload of its fact table; returns its id';

CREATE FUNCTION approx.clear_workload(relation regclass) RETURNS bigint
    LANGUAGE c VOLATILE
    AS 'MODULE_PATHNAME', 'clear_workload_wrapper';
COMMENT ON FUNCTION approx.clear_workload IS 'remove the added and captured queries of a table; returns how many';

CREATE FUNCTION approx.save_workload() RETURNS bigint
    LANGUAGE c VOLATILE
    AS 'MODULE_PATHNAME', 'save_workload_wrapper';
COMMENT ON FUNCTION approx.save_workload IS 'store the captured queries of your tables, so that they outlast a restart; returns how many had new calls';
