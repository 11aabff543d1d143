\pset pager off
\pset footer off
CREATE EXTENSION pg_approx;

\echo
\echo 'Generating a service log of' :rows 'requests, with heavy tails and uneven tenants.'
\o /dev/null
\ir ../../tests/client/src/datasets/service_log.sql
\o
VACUUM (FREEZE, ANALYZE) requests, tenants;

\echo
\timing on
\set ECHO queries
SELECT approx.create_synopsis('requests', '{latency_ms, bytes, cost}', distinct_on => '{user_id}', seed => 1);
SET approx.mode = auto;
\set ECHO none
\timing off
VACUUM;

CREATE TABLE panels (number integer GENERATED ALWAYS AS IDENTITY, panel text, query text);
INSERT INTO panels (panel, query) VALUES
    ('Headline figures', 'SELECT count(*), sum(bytes), sum(cost), avg(latency_ms) FROM requests'),
    ('Requests by day', 'SELECT ts::date, count(*) FROM requests GROUP BY 1'),
    ('Cost by plan', 'SELECT plan, sum(cost) FROM requests JOIN tenants t ON t.id = tenant_id GROUP BY 1'),
    ('Top five endpoints', 'SELECT endpoint, sum(bytes) FROM requests GROUP BY 1 ORDER BY 2 DESC LIMIT 5'),
    ('p95 latency', 'SELECT percentile_cont(0.95) WITHIN GROUP (ORDER BY latency_ms) FROM requests'),
    ('Distinct users', 'SELECT count(DISTINCT user_id) FROM requests'),
    ('Traffic by tenant', 'SELECT tenant_id, sum(bytes) FROM requests GROUP BY 1');

\echo
\echo 'A dashboard in plain SQL:'
SELECT panel, query FROM panels ORDER BY number;

\echo 'Each panel exactly and in auto mode, the better of two runs:'
SET client_min_messages = warning;
SELECT panel,
       round(exact_ms::numeric) AS "exact (ms)",
       round(approx_ms::numeric, 1) AS "auto mode (ms)",
       round((exact_ms / approx_ms)::numeric, 1) AS "speed-up",
       round(100 * max_error::numeric, 2) AS "largest error (%)",
       missed_groups AS "rows missing"
FROM (
    SELECT number, panel, min(exact_ms) AS exact_ms, min(approx_ms) AS approx_ms,
           max(max_error) AS max_error, max(missed_groups) AS missed_groups
    FROM (SELECT * FROM panels, generate_series(1, 2) OFFSET 0) AS runs, approx.evaluate(query)
    GROUP BY number, panel
) AS measured
ORDER BY number;
\echo 'Auto mode estimates a panel if the 95% interval of each number is within 5%. Otherwise, as for'
\echo 'the many small tenants, it gives the exact answer and is no faster.'
\echo
