-- What a new user is told after each likely mistake.
\set SHOW_CONTEXT never
CREATE TABLE orders AS
SELECT id, 'north'::text AS region, id * 1.5 AS amount FROM generate_series(1, 100) AS id;
CREATE VIEW recent_orders AS SELECT * FROM orders;

SELECT approx.create_synopsis('orders', '{region}');
SELECT approx.create_synopsis('orders', '{amuont}');
SELECT approx.create_synopsis('orders', '{sum(amount)}');
SELECT approx.create_synopsis('orders', fraction => 10);
SELECT approx.create_synopsis('orders', fraction => 0.1, max_rows => 10);
SELECT approx.create_synopsis('orders', max_rows => 10, outlier_rows => 20);
SELECT approx.create_synopsis('orders', method => 'best');
SELECT approx.create_synopsis('recent_orders');
SELECT approx.refresh_synopsis('orders');
SELECT approx.drop_synopsis('orders');
SELECT approx.add_workload('DELETE FROM orders');
SET approx.mode = fast;

CREATE ROLE regress_analyst;
GRANT SELECT ON orders TO regress_analyst;
SET ROLE regress_analyst;
SELECT approx.create_synopsis('orders');
RESET ROLE;

SELECT approx.create_synopsis('orders', '{amount}');
SELECT approx.create_synopsis('orders', '{amount}');

SET client_min_messages = warning;
DROP TABLE orders CASCADE;
DROP ROLE regress_analyst;
SELECT count(*) FROM approx.synopses;
