# A write to one partition, or its TRUNCATE, needs no lock that another session has on the parent.

setup
{
    CREATE TABLE t (id int PRIMARY KEY, amount int) PARTITION BY RANGE (id);
    CREATE TABLE t1 PARTITION OF t FOR VALUES FROM (1) TO (100);
    CREATE TABLE t2 (LIKE t);
    INSERT INTO t VALUES (1, 1), (2, 10);
    SELECT approx.create_synopsis('t', ARRAY['amount'], fraction => 1);
}

teardown
{
    SET client_min_messages = warning;
    DROP TABLE IF EXISTS t, t2 CASCADE;
}

session part
step begin { BEGIN; LOCK t1 IN ACCESS SHARE MODE; }
step delete { DELETE FROM t1 WHERE id = 1; }
step truncate_part { TRUNCATE t1; }
step commit { COMMIT; }
step compare
{
    SELECT (SELECT sum(amount) FROM t) AS exact, (SELECT sum(amount) FROM t_synopsis) AS stored
    FROM approx.synopses WHERE unusable_reason IS NULL;
}

session whole
step truncate_whole { TRUNCATE t; }
step attach
{
    BEGIN;
    ALTER TABLE t ATTACH PARTITION t2 FOR VALUES FROM (100) TO (200);
    INSERT INTO t2 VALUES (100, 100);
    LOCK t_sample IN SHARE MODE;
}
step end { COMMIT; }

permutation begin truncate_whole delete commit compare

# The synopsis is left unused, as the partition's constraint cannot be read.
permutation begin truncate_whole truncate_part commit compare

# The only partition is no longer the whole table by the time that its rows are deleted.
permutation attach truncate_part end compare
