CREATE SCHEMA approx;
COMMENT ON SCHEMA approx IS 'functions, views and catalog of pg_approx';
GRANT USAGE ON SCHEMA approx TO PUBLIC;

-- Relations are kept as regclass, which a dump writes by name.
CREATE TABLE approx.synopsis_catalog (
    relation      regclass PRIMARY KEY,
    id            integer NOT NULL UNIQUE,
    synopsis      regclass NOT NULL,
    stored        regclass NOT NULL,
    sample        regclass NOT NULL,
    live_outliers regclass NOT NULL,
    outliers      regclass NOT NULL,
    definition    regclass NOT NULL,
    members       regclass[] NOT NULL,
    built_at      timestamptz NOT NULL,
    design        jsonb NOT NULL,
    admission     jsonb NOT NULL
);
COMMENT ON TABLE approx.synopsis_catalog IS 'internal: one row for each synopsis; read approx.synopses instead';
SELECT pg_catalog.pg_extension_config_dump('approx.synopsis_catalog', '');

-- A synopsis's table is partitioned by this function of its own source. That
-- makes it depend on both the source and the extension, in a way that a dump keeps.
CREATE FUNCTION approx.is_outlier(source regclass, draw integer) RETURNS boolean
    LANGUAGE sql IMMUTABLE PARALLEL SAFE
    RETURN draw < 0;
COMMENT ON FUNCTION approx.is_outlier IS 'internal: the partition key of the rows that a synopsis stores';
