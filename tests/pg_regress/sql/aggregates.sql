-- The aggregates over rows that carry a probability. They need no synopsis.
CREATE TABLE drawn (x numeric, p float8);
INSERT INTO drawn VALUES (1000.00, 1), (2.50, 0.5), (4.00, 0.25), (NULL, 0.5);

SELECT approx_sum(x, p), approx_count(x, p), approx_count(1, p) AS all_rows,
       round(approx_avg(x, p), 4) AS approx_avg
FROM drawn;

-- Rows of probability 1 are exact, and no rows give what the built-in aggregates give.
SELECT (approx_sum_ci(x, p)).* FROM drawn WHERE p = 1;
SELECT approx_sum(x, p) IS NULL AS no_sum, approx_count(x, p) FROM drawn WHERE false;

SELECT approx_sum(x, 0) FROM drawn;
SELECT approx_sum(x, 1.5) FROM drawn;
SELECT approx_sum(x, NULL) FROM drawn;

DROP TABLE drawn;
