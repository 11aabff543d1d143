CREATE SCHEMA approx;
COMMENT ON SCHEMA approx IS 'functions, views and catalog of pg_approx';
GRANT USAGE ON SCHEMA approx TO PUBLIC;

-- Row security without a policy keeps pg_read_all_data and pg_write_all_data out of our tables.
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
ALTER TABLE approx.synopsis_catalog ENABLE ROW LEVEL SECURITY;

CREATE TABLE approx.blobs (
    built_at    bigint NOT NULL,
    item        bigint NOT NULL,
    synopsis_id integer NOT NULL,
    piece       integer NOT NULL,
    bytes       bytea NOT NULL
);
CREATE INDEX blobs_item_idx ON approx.blobs (synopsis_id, built_at, item);
ALTER TABLE approx.blobs ALTER bytes SET STORAGE PLAIN, REPLICA IDENTITY FULL, ENABLE ROW LEVEL SECURITY;
COMMENT ON TABLE approx.blobs IS 'internal: the column summaries and column segments of each synopsis';

-- The stored rows are partitioned by this function. Its first argument is NULL, except in a dump of 0.1.0.
CREATE FUNCTION approx.is_outlier(source regclass, draw integer) RETURNS boolean
    LANGUAGE sql IMMUTABLE PARALLEL SAFE
    RETURN draw < 0;
COMMENT ON FUNCTION approx.is_outlier IS 'internal: the partition key of the rows that a synopsis stores';
