-- A star schema with one snowflake arm. :rows is the size of the fact table.
SELECT setseed(0.25);

CREATE TABLE regions (region_id int PRIMARY KEY, region text);
INSERT INTO regions SELECT i, 'region ' || i FROM generate_series(0, 3) i;

-- Store 19 is missing, and store 18 has no region.
CREATE TABLE stores (store_id int PRIMARY KEY, region_id int, size int);
INSERT INTO stores SELECT i, nullif(i, 18) % 4, i % 3 FROM generate_series(0, 18) i;

CREATE TABLE products (product_id int PRIMARY KEY, category text, price numeric(8, 2));
INSERT INTO products SELECT i, 'category ' || i % 3, 1 + i % 17 FROM generate_series(0, 99) i;

CREATE TABLE sales (
    id int PRIMARY KEY, gone int, order_id int, store_id int, product_id int, sold_at timestamp,
    channel text, quantity smallint, amount numeric(12, 2), rating float8
);
ALTER TABLE sales DROP gone;
INSERT INTO sales
SELECT i, i / 2, floor(random() * 20), floor(random() * 100),
       '2024-01-01'::timestamp + random() * interval '365 days',
       (ARRAY['web', 'shop', 'phone', NULL])[1 + floor(random() * 4)],
       1 + floor(random() * 9), 10 / (random() + 1e-4) ^ 0.7,
       CASE WHEN random() < 0.7 THEN 1 + random() * 4 END
FROM generate_series(1, :rows) i;

CREATE TABLE archive AS SELECT * FROM sales WHERE id <= 100;
CREATE VIEW large_sales AS SELECT * FROM sales WHERE quantity > 2;
CREATE VIEW guarded_sales WITH (security_barrier) AS SELECT * FROM sales WHERE store_id <> 3;
ANALYZE;
