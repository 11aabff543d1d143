-- Headline figures
SELECT count(*), sum(distance), avg(delay) FROM flights;
-- Flights by hour, last two days
SELECT date_trunc('hour', departure), count(*) FROM flights WHERE departure >= '2001-06-29' GROUP BY 1 ORDER BY 1;
-- Miles by day, last 30 days
SELECT date_trunc('day', departure), count(*), sum(distance) FROM flights WHERE departure >= '2001-06-01' GROUP BY 1 ORDER BY 1;
-- Flights by day
SELECT date_trunc('day', departure), count(*) FROM flights GROUP BY 1 ORDER BY 1;
-- Mean delay by month
SELECT date_trunc('month', departure), avg(delay) FROM flights GROUP BY 1 ORDER BY 1;
-- Flights by origin
SELECT origin, count(*) FROM flights GROUP BY 1 ORDER BY 2 DESC;
-- Flights by weekday and haul
SELECT extract(isodow FROM departure), CASE WHEN distance < 500 THEN 'short' WHEN distance < 1500 THEN 'medium' ELSE 'long' END, count(*) FROM flights GROUP BY 1, 2 ORDER BY 1, 2;
-- One airport's miles by month
SELECT date_trunc('month', departure), count(*), sum(distance) FROM flights WHERE origin = 'ORD' GROUP BY 1 ORDER BY 1;
-- Late share by weekday
SELECT extract(isodow FROM departure), 100.0 * count(*) FILTER (WHERE delay > 15) / count(*) FROM flights GROUP BY 1 ORDER BY 1;
-- Top ten origins by miles
SELECT origin, sum(distance) FROM flights GROUP BY 1 ORDER BY 2 DESC LIMIT 10;
-- Top five states (join)
SELECT a.state, count(*) FROM flights f JOIN airports a ON a.iata = f.origin GROUP BY 1 ORDER BY 2 DESC LIMIT 5;
-- p95 delay by weekday
SELECT extract(isodow FROM departure), percentile_cont(0.95) WITHIN GROUP (ORDER BY delay) FROM flights GROUP BY 1 ORDER BY 1;
-- Spread of delay by weekday
SELECT extract(isodow FROM departure), stddev(delay) FROM flights GROUP BY 1 ORDER BY 1;
-- Longest delay by month
SELECT date_trunc('month', departure), max(delay) FROM flights GROUP BY 1 ORDER BY 1;
-- Distinct destinations
SELECT count(DISTINCT destination) FROM flights;
-- Mean daily miles
SELECT avg(total) FROM (SELECT departure::date AS day, sum(distance) AS total FROM flights GROUP BY day) AS days;
