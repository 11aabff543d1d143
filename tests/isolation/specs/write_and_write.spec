# Writers wait for one another only over the table's own rows, and the synopsis
# causes no serialization failure.

setup
{
    CREATE TABLE t (id int PRIMARY KEY, amount int) PARTITION BY RANGE (id);
    CREATE TABLE t1 PARTITION OF t FOR VALUES FROM (1) TO (100);
    CREATE TABLE t2 PARTITION OF t FOR VALUES FROM (100) TO (200);
    INSERT INTO t SELECT i, 1 FROM generate_series(1, 10) AS i;
    CREATE TABLE counted AS TABLE t;
    SELECT approx.create_synopsis('t', ARRAY['amount'], fraction => 1),
           approx.create_synopsis('counted', ARRAY['amount'], maintain => false);
}

teardown
{
    SET client_min_messages = warning;
    DROP TABLE t, counted CASCADE;
}

session a
step a_begin { BEGIN; }
step a_serializable { BEGIN ISOLATION LEVEL SERIALIZABLE; }
step a_insert { INSERT INTO t VALUES (11, 10); INSERT INTO counted VALUES (11, 10); }
step a_update { UPDATE t SET amount = amount + 100 WHERE id = 1; }
step a_delete { DELETE FROM t WHERE id = 2; }
step a_commit { COMMIT; }

session b
step b_begin { BEGIN; }
step b_serializable { BEGIN ISOLATION LEVEL SERIALIZABLE; }
step b_insert { INSERT INTO t VALUES (12, 20); INSERT INTO counted VALUES (12, 20); }
step b_update { UPDATE t SET amount = amount + 1000 WHERE id = 1; }
step b_reuse_key { INSERT INTO t VALUES (2, 50); }
step b_truncate { TRUNCATE t2; }
step b_commit { COMMIT; }

session observer
step begin { BEGIN; }
step lock_stored_row { SELECT id FROM t_sample WHERE id = 1 FOR UPDATE; }
step commit { COMMIT; }
step compare
{
    SELECT (SELECT sum(amount) FROM t) AS exact, (SELECT sum(amount) FROM t_synopsis) AS stored,
           (SELECT staleness FROM approx.synopses WHERE relation = 'counted'::regclass);
}
step reason { SELECT unusable_reason FROM approx.synopses WHERE relation = 't'::regclass; }

permutation a_begin b_begin a_insert b_insert a_delete b_update a_commit b_commit compare
permutation a_serializable b_serializable a_insert b_insert a_commit b_commit compare
permutation a_begin a_update b_update a_commit compare
permutation a_begin a_delete b_reuse_key a_commit compare
permutation a_begin a_update b_truncate a_commit compare

# Not even a lock on a stored row holds a writer up. The synopsis gives way instead.
permutation begin lock_stored_row a_update commit reason
