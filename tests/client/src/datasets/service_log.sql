-- A service's requests over 90 days and a morning, in the order of time, and the tenants that sent them.
SELECT setseed(0.42);

CREATE TABLE tenants AS
SELECT id,
       'tenant ' || id AS name,
       CASE WHEN id <= 20 THEN 'enterprise'
            ELSE (ARRAY['free', 'team', 'business'])[1 + width_bucket(random(), '{0.6, 0.9}'::float8[])] END AS plan
FROM generate_series(1, 2000) AS id;
ALTER TABLE tenants ADD PRIMARY KEY (id);

-- Traffic follows the time of day. Tenants, endpoints and countries have Zipf sizes, and users are uneven.
-- Latency and size have heavy tails and depend on the endpoint, and a failed request is slow.
CREATE TABLE requests AS
SELECT id,
       timestamptz '2026-01-01 00:00+00' + (day + 0.5 * sin(2 * pi() * day) / (2 * pi())) * interval '24 hours' AS ts,
       tenant_id,
       user_id,
       (ARRAY['api', 'web', 'auth', 'search', 'billing', 'media', 'export', 'admin'])[1 + endpoint % 8] AS service,
       '/v1/endpoint/' || endpoint AS endpoint,
       (ARRAY['us-east', 'eu-west', 'us-west', 'ap-south', 'sa-east'])
           [1 + width_bucket(random(), '{0.4, 0.68, 0.86, 0.96}'::float8[])] AS region,
       chr(65 + country / 26) || chr(65 + country % 26) AS country,
       status,
       round((20 + 10 * (endpoint % 7)) * exp(0.8 * normal) * CASE WHEN status >= 500 THEN 8 ELSE 1 END * 10) / 10 AS latency_ms,
       least((300 + 200 * (endpoint % 5)) * power(1 - random(), -1 / 1.3), 2e9)::bigint AS bytes,
       round((0.002 * power(1 - random(), -1 / 1.6))::numeric, 6)::numeric(14, 6) AS cost
FROM (
    SELECT id,
           90.4 * id::float8 / :rows AS day,
           floor(power(2001, random()))::integer AS tenant_id,
           1 + floor(:rows / 20 * power(random(), 3))::integer AS user_id,
           floor(power(301, random()))::integer AS endpoint,
           floor(power(121, power(random(), 1.5)))::integer AS country,
           (ARRAY[200, 304, 404, 401, 500, 429, 503, 504])
               [1 + width_bucket(random(), '{0.86, 0.93, 0.965, 0.98, 0.993, 0.997, 0.9998}'::float8[])] AS status,
           sqrt(-2 * ln(1 - random())) * cos(2 * pi() * random()) AS normal
    FROM generate_series(1, :rows::bigint) AS id
) AS drawn;
ALTER TABLE requests ADD PRIMARY KEY (id);
CREATE INDEX ON requests (ts);
