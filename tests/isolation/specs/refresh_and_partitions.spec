# A writer visits partitions in the opposite order to a refresh, and neither deadlocks.

setup
{
    CREATE TABLE t (id int PRIMARY KEY, amount int) PARTITION BY RANGE (id);
    CREATE TABLE t1 PARTITION OF t FOR VALUES FROM (1) TO (100);
    CREATE TABLE t2 PARTITION OF t FOR VALUES FROM (100) TO (200);
    SELECT approx.create_synopsis('t', ARRAY['amount'], fraction => 1);
}

teardown
{
    SET client_min_messages = warning;
    DROP TABLE t CASCADE;
}

session writer
setup { BEGIN; }
step write_second { INSERT INTO t2 VALUES (100, 1); }
step write_first { INSERT INTO t1 VALUES (1, 10); INSERT INTO t VALUES (2, 100); }
step commit { COMMIT; }

session builder
step refresh { SELECT approx.refresh_synopsis('t'); }
step compare { SELECT (SELECT sum(amount) FROM t) AS exact, (SELECT sum(amount) FROM t_synopsis) AS stored; }

permutation write_second refresh write_first commit compare
