\pset pager off
\pset footer off
CREATE EXTENSION pg_approx;

\echo
\echo 'Generating' :rows 'sales. A few are huge, and some regions are tiny.'
SELECT setseed(0.42) \gset
CREATE TABLE sales AS
SELECT id,
       (ARRAY['Americas', 'Europe', 'Asia', 'Africa', 'Oceania', 'Antarctica'])
           [1 + width_bucket(random(), '{0.45, 0.75, 0.95, 0.99, 0.9995}'::float8[])] AS region,
       date '2025-01-01' + floor(random() * 365)::integer AS day,
       round((10 * power(1 - random(), -1 / 1.16))::numeric, 2) AS amount
FROM generate_series(1, :rows) AS id;
ALTER TABLE sales ADD PRIMARY KEY (id);
VACUUM (FREEZE, ANALYZE) sales;

\echo
\timing on
\set ECHO queries
SELECT approx.create_synopsis('sales', '{amount}', fraction => 0.01, group_by => '{region}', seed => 1);
\echo
SELECT region, approx_sum(amount) FROM sales GROUP BY region ORDER BY region;
\echo
SELECT region, sum(amount) FROM sales GROUP BY region ORDER BY region;
\set ECHO none
\timing off

-- Runs a query of (region, total) three times, and keeps its answer and its best time.
CREATE TEMP TABLE answers (method text, region text, total numeric, ms numeric);
CREATE PROCEDURE pg_temp.measure(method text, query text) LANGUAGE plpgsql AS $$
DECLARE
    started timestamptz;
    best    interval;
BEGIN
    FOR attempt IN 1..3 LOOP
        started := clock_timestamp();
        EXECUTE query;
        best := least(best, clock_timestamp() - started);
    END LOOP;
    EXECUTE format('INSERT INTO answers SELECT $1, *, $2 FROM (%s) AS answer', query)
    USING method, 1000 * extract(epoch FROM best);
END
$$;

CALL pg_temp.measure('exact', 'SELECT region, sum(amount) FROM sales GROUP BY 1');
CALL pg_temp.measure('BERNOULLI', 'SELECT region, 100 * sum(amount) FROM sales TABLESAMPLE BERNOULLI (1) REPEATABLE (1) GROUP BY 1');
CALL pg_temp.measure('SYSTEM', 'SELECT region, 100 * sum(amount) FROM sales TABLESAMPLE SYSTEM (1) REPEATABLE (1) GROUP BY 1');
CALL pg_temp.measure('pg_approx', 'SELECT region, approx_sum(amount) FROM sales GROUP BY 1');

-- A region that a sample misses counts as wrong by 100%.
CREATE TEMP VIEW errors AS
SELECT method, ms, region, exact, coalesce(total, 0) AS total, 100 * (coalesce(total, 0) / exact - 1) AS error
FROM (SELECT region, total AS exact FROM answers WHERE method = 'exact') AS truth
CROSS JOIN (SELECT DISTINCT method, ms FROM answers) AS methods
LEFT JOIN (SELECT method, region, total FROM answers) AS estimates USING (method, region);

\echo
\echo 'The same question, from 1% of the rows:'
SELECT region,
       round(exact) AS exact,
       round(uniform.total) AS "TABLESAMPLE", format('%8s', to_char(uniform.error, 'FMS99990.00%')) AS error,
       round(ours.total) AS pg_approx, format('%8s', to_char(ours.error, 'FMS99990.00%')) AS error
FROM errors AS uniform JOIN errors AS ours USING (region, exact)
WHERE uniform.method = 'BERNOULLI' AND ours.method = 'pg_approx'
ORDER BY 2 DESC;

SELECT CASE WHEN method IN ('BERNOULLI', 'SYSTEM') THEN 'TABLESAMPLE ' ELSE '' END || method AS method,
       round(ms, 1) AS "time (ms)",
       round(avg(abs(error)), 2) AS "mean error (%)",
       round(max(abs(error)), 2) AS "worst error (%)"
FROM errors GROUP BY method, ms ORDER BY ms DESC;

\echo 'With 95% intervals, from approx_sum_ci(amount):'
SELECT region, round((ci).low) AS low, round((ci).estimate) AS estimate,
       round((ci).high) AS high
FROM (SELECT region, approx_sum_ci(amount) AS ci FROM sales GROUP BY region) AS estimates
ORDER BY 3 DESC;
