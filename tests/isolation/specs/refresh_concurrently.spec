# A concurrent refresh waits for an open writer without holding up others, and takes in each write once.

setup
{
    CREATE TABLE t (id int PRIMARY KEY, amount int);
    INSERT INTO t VALUES (1, 1), (2, 10), (3, 100);
    SELECT approx.create_synopsis('t', ARRAY['amount'], fraction => 1);
}

teardown { DROP TABLE t; }

session open
step begin { BEGIN; UPDATE t SET amount = 2 WHERE id = 1; INSERT INTO t VALUES (4, 1000); }
step go_on { DELETE FROM t WHERE id = 2; INSERT INTO t VALUES (2, 20); }
step commit { COMMIT; }
step rollback { ROLLBACK; }

session builder
step refresh { CALL approx.refresh_concurrently('t'); }

session other
setup { SET approx.min_speedup = 0; }
step write { UPDATE t SET id = 5, amount = 300 WHERE id = 3; }
step compare { SELECT (SELECT sum(amount) FROM t) AS exact, (SELECT sum(amount) FROM t_synopsis) AS stored, (SELECT approx_sum(amount) FROM t) AS estimate; }

session early
setup { SET approx.min_speedup = 0; }
step snapshot { BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT count(*) FROM t_synopsis; }
step look_back { SELECT sum(amount) AS stored, (SELECT approx_sum(amount) FROM t) AS estimate FROM t_synopsis; COMMIT; }

permutation begin refresh write compare go_on commit compare
permutation begin refresh write go_on rollback compare
permutation snapshot begin refresh write commit compare look_back
