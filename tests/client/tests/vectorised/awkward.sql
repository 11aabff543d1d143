-- One row in a few has an extreme value in each column. Table w is stored whole, and s is sampled.
SELECT setseed(0.16);
CREATE TYPE mood AS ENUM ('sad', 'calm', 'glad');
CREATE DOMAIN positive AS int CHECK (VALUE > 0);
CREATE DOMAIN price AS numeric(12, 2);
CREATE DOMAIN label AS text;
CREATE DOMAIN moment AS timestamptz;
DO $$ BEGIN
    CREATE COLLATION caseless (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
EXCEPTION WHEN feature_not_supported THEN
    CREATE COLLATION caseless FROM "C";
END $$;
CREATE FUNCTION pick(choices text[]) RETURNS text LANGUAGE sql
    RETURN choices[1 + floor(random() * cardinality(choices))::int];
CREATE FUNCTION rarely(choices text[], usual anyelement) RETURNS text LANGUAGE sql
    AS 'SELECT CASE WHEN random() < 0.04 THEN pick(choices) ELSE usual::text END';
-- Times near changes of the clocks, the start of a year and the origin of PostgreSQL's own count.
CREATE FUNCTION near_change() RETURNS timestamptz LANGUAGE sql
    RETURN pick('{2024-03-10 07:00Z, 2024-11-03 06:00Z, 2024-04-06 15:00Z, 2024-10-05 15:30Z, 2018-11-04 03:00Z,
                  2018-02-18 02:00Z, 2011-12-30 10:00Z, 2024-11-03 05:00Z, 2000-01-01 00:00Z, 1970-01-01 00:00Z,
                  2010-11-07 02:31Z, 2021-01-01 00:00Z}')::timestamptz
           + round((random() - 0.5) ^ 3 * 12000) * interval '1 minute'
           + pick('{0, 0, -0.000001, 0.5, 29.999999}')::interval;
CREATE TABLE w AS SELECT
    id,
    (1 + id % 97)::numeric(8, 2) AS m,
    rarely('{NULL, 32767, -32768}', id % 21 - 10)::int2 AS i2,
    rarely('{NULL, 2147483647, -2147483648}', id * 7 % 41 - 20)::int4 AS i4,
    rarely('{NULL, 9223372036854775807, -9223372036854775808, 9007199254740993}', id % 13 - 1)::int8 AS i8,
    rarely('{NULL, NaN, Infinity, -Infinity, -0}', (id % 9 - 4) / 4.0)::float4 AS f4,
    rarely('{NULL, NaN, Infinity, -Infinity, -0}', (id % 31 - 15) / 2.0)::float8 AS f8,
    rarely('{NULL, 1e308, 1e-320, 2147483647.5, -0}', id % 5 + 0.5)::float8 AS far,
    rarely('{NULL, 1, 1.0, 1.000, 0.00, -2.5, 0.0000001}', round(id % 23 / 3.0, id % 4))::numeric AS n,
    rarely('{NULL, 1e40, -1e40, 1e-30, 9223372036854775807, 999999999999999999, 99999999999999999.99,
             170141183460469231731687303715884105727}', id % 7)::numeric AS huge,
    rarely('{NULL, NaN, Infinity, -Infinity}', id % 6)::numeric AS odd,
    pick('{NULL, "", a, A, "a ", é, É, b, 12, 日本}') AS t,
    pick('{NULL, x, "x ", y, a}')::varchar(5) AS v,
    pick('{NULL, x, "x ", "", a}')::char(3) AS c,
    pick('{a, "a ", "a  ", b}')::bpchar AS padded,
    pick('{NULL, a, A, b, B, é}') COLLATE caseless AS ci,
    pick('{NULL, sad, calm, glad}')::mood AS e,
    md5(nullif(id % 5, 0)::text)::uuid AS u,
    pick(ARRAY[NULL, '{"k": "a", "n": 1}', '{"k": null}', '{"k": 1.0}', '{"k": 1, "n": 7}', '[]'])::json AS j,
    pick(ARRAY[NULL, '{"k": "a", "n": 1}', '{"k": null}', '{"k": 1.0}', '{"k": 1, "n": 7}', '[]'])::jsonb AS jb,
    pick('{NULL, t, f}')::bool AS b,
    rarely('{NULL, infinity, -infinity, 0044-03-15 BC}', near_change()::date)::date AS d,
    rarely('{NULL, infinity, -infinity, 0044-03-15 BC}', near_change()::timestamp)::timestamp AS ts,
    rarely('{NULL, infinity, -infinity, 1883-11-18 17:00Z}', near_change())::timestamptz AS tz,
    near_change()::moment AS at,
    pick('{NULL, 1 day, 24 hours, 1 mon, 30 days, -1 hour, 0}')::interval AS iv,
    nullif(id % 8, 0)::positive AS dp,
    (id % 50 / 4.0)::price AS dn,
    pick('{NULL, p, q}')::label AS dt
FROM generate_series(1, 1500) AS id;
CREATE TABLE s AS TABLE w;
CREATE TABLE dim AS SELECT k, 'g' || k % 3 AS name, nullif(k % 4, 0) AS rate FROM generate_series(-12, 15) AS k;
ALTER TABLE dim ADD PRIMARY KEY (k);
CREATE TABLE words (word text PRIMARY KEY, size int);
INSERT INTO words VALUES ('a', 1), ('', 0), ('é', 2), ('x', NULL), ('unused', 6);
ANALYZE;
SELECT approx.create_synopsis('w', '{m}', fraction => 1, seed => 1);
SELECT approx.create_synopsis('s', '{m}', fraction => 0.4, seed => 1);
