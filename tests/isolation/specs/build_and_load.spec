# A load that goes on to ANALYZE or TRUNCATE its table, while a build or a drop waits for it. Neither deadlocks.

setup
{
    CREATE TABLE t (id int PRIMARY KEY, amount int) PARTITION BY RANGE (id);
    CREATE TABLE t1 PARTITION OF t FOR VALUES FROM (1) TO (100);
}

teardown
{
    SET client_min_messages = warning;
    DROP TABLE t CASCADE;
}

session loader
step load { BEGIN; INSERT INTO t VALUES (1, 10); }
step analyse { BEGIN; ANALYZE t; }
step reload { ANALYZE t; TRUNCATE t; INSERT INTO t VALUES (2, 100); }
step commit { COMMIT; }

session builder
step build { SELECT approx.create_synopsis('t', ARRAY['amount'], fraction => 1); }
step build_unmaintained { SELECT approx.create_synopsis('t', ARRAY['amount'], maintain => false); }
step refresh { SELECT approx.refresh_synopsis('t'); }
step drop { SELECT approx.drop_synopsis('t'); }
step compare { SELECT (SELECT sum(amount) FROM t) AS exact, (SELECT sum(amount) FROM t_synopsis) AS stored; }

permutation load build reload commit compare
permutation build load refresh reload commit compare
permutation build load drop reload commit
permutation build_unmaintained analyse refresh reload commit compare
