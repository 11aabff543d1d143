-- Example 1 of the paper: 9,900 values of 1, and 100 values of 1,000.
CREATE TABLE example AS
SELECT id, CASE WHEN id % 100 = 0 THEN 1000 ELSE 1 END AS x FROM generate_series(1, 10000) AS id;
ALTER TABLE example ADD PRIMARY KEY (id);
ANALYZE example;

-- Without a synopsis the answer is exact, and a notice says why.
SELECT approx_sum(x) FROM example;

SELECT low, high, outlier_rows FROM approx.outlier_thresholds('example', 'x', 100);
SELECT approx.create_synopsis('example', '{x}', max_rows => 200, outlier_rows => 100,
                              method => 'uniform', seed => 1);
SELECT relation, method, measures, table_rows, outlier_rows, sample_rows, maintained
FROM approx.synopses;

SELECT relation, approximated FROM approx.explain('SELECT approx_sum(x) FROM example');
SELECT approx_sum(x), approx_count(*) FROM example;
SELECT approx_sum(x, approx_probability) FROM example_synopsis;

-- Writes are followed.
INSERT INTO example VALUES (0, 5000);
SELECT approx_sum(x) FROM example;

-- What a sample cannot answer is answered exactly.
SELECT approx_sum(x), bool_and(x > 0) FROM example;

SET approx.mode = auto;
SELECT relation, approximated FROM approx.explain('SELECT sum(x) FROM example');
RESET approx.mode;

SELECT approx.refresh_synopsis('example', seed => 2);
SELECT table_rows FROM approx.synopses;

SELECT approx.drop_synopsis('example');
SELECT count(*) FROM approx.synopses;
DROP TABLE example;
