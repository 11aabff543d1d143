CREATE FUNCTION approx.create_synopsis(
    relation     regclass,
    measures     text[]  DEFAULT NULL,
    max_rows     bigint  DEFAULT NULL,
    fraction     float8  DEFAULT NULL,
    outlier_rows bigint  DEFAULT NULL,
    group_by     text[]  DEFAULT NULL,
    method       text    DEFAULT 'auto',
    columns      text[]  DEFAULT NULL,
    maintain     boolean DEFAULT NULL,
    seed         bigint  DEFAULT NULL,
    distinct_on  text[]  DEFAULT NULL,
    schema       text    DEFAULT NULL,
    if_not_exists boolean DEFAULT false
) RETURNS regclass
    LANGUAGE c AS 'MODULE_PATHNAME', 'create_synopsis_wrapper';
COMMENT ON FUNCTION approx.create_synopsis IS 'builds the synopsis of a table and returns its view';

CREATE FUNCTION approx.refresh_synopsis(relation regclass, seed bigint DEFAULT NULL) RETURNS regclass
    LANGUAGE c AS 'MODULE_PATHNAME', 'refresh_synopsis_wrapper';
COMMENT ON FUNCTION approx.refresh_synopsis IS 'builds a table''s synopsis again, with the same options and the current workload';

CREATE PROCEDURE approx.refresh_concurrently(relation regclass, seed bigint DEFAULT NULL)
    LANGUAGE c AS 'MODULE_PATHNAME', 'refresh_concurrently_wrapper';
COMMENT ON PROCEDURE approx.refresh_concurrently IS 'builds a table''s synopsis again while writers go on';

CREATE FUNCTION approx.fold_writes(relation regclass) RETURNS boolean
    LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'fold_writes_wrapper';
COMMENT ON FUNCTION approx.fold_writes IS 'brings the column segments of a table''s synopsis up to date with recent writes';

CREATE FUNCTION approx.drop_synopsis(relation regclass, if_exists boolean DEFAULT false) RETURNS void
    LANGUAGE c AS 'MODULE_PATHNAME', 'drop_synopsis_wrapper';
COMMENT ON FUNCTION approx.drop_synopsis IS 'removes a table''s synopsis and keeps its workload';

CREATE FUNCTION approx.outlier_thresholds(
    relation regclass, measure text, max_outliers bigint,
    OUT low numeric, OUT high numeric, OUT outlier_rows bigint,
    OUT stddev_before float8, OUT stddev_after float8
) LANGUAGE c STABLE AS 'MODULE_PATHNAME', 'outlier_thresholds_wrapper';
COMMENT ON FUNCTION approx.outlier_thresholds IS 'the range of a measure with the least standard deviation that leaves at most max_outliers rows outside';

CREATE FUNCTION approx.create_outlier_index(
    relation regclass, measure text, max_outliers bigint, name text DEFAULT NULL
) RETURNS regclass
    LANGUAGE c AS 'MODULE_PATHNAME', 'create_outlier_index_wrapper';
COMMENT ON FUNCTION approx.create_outlier_index IS 'creates a materialized view of the rows outside approx.outlier_thresholds';

CREATE FUNCTION approx.weighted_sample(
    rowtype anyelement, size bigint,
    weight text DEFAULT NULL, filter text DEFAULT NULL, seed bigint DEFAULT NULL
) RETURNS TABLE (sampled anyelement, probability float8)
    LANGUAGE c AS 'MODULE_PATHNAME', 'weighted_sample_wrapper';
COMMENT ON FUNCTION approx.weighted_sample IS 'draws size rows of a table in proportion to a weight, each with its probability';

-- A build puts its phase before its statement in pg_stat_activity, whose rules
-- on who may see a statement therefore apply here.
CREATE VIEW approx.build_progress AS
SELECT pid, datname AS database, line[3] AS relation, line[1] AS phase,
       line[2]::integer AS percent, query_start AS started_at
FROM pg_catalog.pg_stat_activity,
     pg_catalog.regexp_match(query, '^/\* pg_approx: ([a-z ]+?), ([0-9]{1,2})% of (.*?) \*/') AS line
WHERE state = 'active' AND line IS NOT NULL;
COMMENT ON VIEW approx.build_progress IS 'the phase of each running build, and how far its current pass has got';
GRANT SELECT ON approx.build_progress TO PUBLIC;
