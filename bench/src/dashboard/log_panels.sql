-- Headline figures
SELECT count(*), sum(bytes), sum(cost), avg(latency_ms) FROM requests;
-- Requests by hour, last two days
SELECT date_trunc('hour', ts), count(*) FROM requests WHERE ts >= '2026-03-30 09:00' GROUP BY 1 ORDER BY 1;
-- Traffic by day, last 30 days
SELECT date_trunc('day', ts), count(*), sum(bytes) FROM requests WHERE ts >= '2026-03-02' GROUP BY 1 ORDER BY 1;
-- Mean latency by day
SELECT date_trunc('day', ts), avg(latency_ms) FROM requests GROUP BY 1 ORDER BY 1;
-- Cost by month
SELECT date_trunc('month', ts), sum(cost) FROM requests GROUP BY 1 ORDER BY 1;
-- Requests by status
SELECT status, count(*) FROM requests GROUP BY 1 ORDER BY 2 DESC;
-- Traffic by country
SELECT country, sum(bytes) FROM requests GROUP BY 1 ORDER BY 2 DESC;
-- Latency by service and region
SELECT service, region, count(*), avg(latency_ms) FROM requests GROUP BY 1, 2 ORDER BY 1, 2;
-- One tenant's cost by service
SELECT service, count(*), sum(cost) FROM requests WHERE tenant_id = 3 GROUP BY 1 ORDER BY 1;
-- Error rate by service
SELECT service, 100.0 * count(*) FILTER (WHERE status >= 500) / count(*) FROM requests GROUP BY 1 ORDER BY 1;
-- Top ten endpoints
SELECT endpoint, sum(bytes) FROM requests GROUP BY 1 ORDER BY 2 DESC LIMIT 10;
-- Cost by plan (join)
SELECT t.plan, sum(r.cost) FROM requests r JOIN tenants t ON t.id = r.tenant_id GROUP BY 1 ORDER BY 1;
-- p95 latency by service
SELECT service, percentile_cont(0.95) WITHIN GROUP (ORDER BY latency_ms) FROM requests GROUP BY 1 ORDER BY 1;
-- Spread of latency by region
SELECT region, stddev(latency_ms) FROM requests GROUP BY 1 ORDER BY 1;
-- Slowest request by service
SELECT service, max(latency_ms) FROM requests GROUP BY 1 ORDER BY 1;
-- Distinct users by region
SELECT region, count(DISTINCT user_id) FROM requests GROUP BY 1 ORDER BY 1;
-- Requests per user
SELECT avg(n) FROM (SELECT user_id, count(*) AS n FROM requests GROUP BY user_id) AS users;
-- Mean daily cost
SELECT avg(total) FROM (SELECT ts::date AS day, sum(cost) AS total FROM requests GROUP BY day) AS days;
