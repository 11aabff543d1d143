# A first build against writers. The measure stops the scan at an advisory lock,
# so that a write can commit in the middle of it.

setup
{
    CREATE TABLE t (id int PRIMARY KEY, amount int);
    INSERT INTO t SELECT i, i FROM generate_series(1, 100) AS i;
    CREATE FUNCTION gate(x int) RETURNS int LANGUAGE plpgsql IMMUTABLE AS
        $$ BEGIN PERFORM pg_advisory_xact_lock_shared(1); RETURN x; END $$;
}

teardown
{
    SET client_min_messages = warning;
    DROP TABLE t CASCADE;
    DROP FUNCTION gate;
}

session builder
step build_maintained { SELECT approx.create_synopsis('t', ARRAY['gate(amount)'], fraction => 1); }
step build_unmaintained { SELECT approx.create_synopsis('t', ARRAY['gate(amount)'], maintain => false); }
step refresh { SELECT approx.refresh_synopsis('t'); }

session writer
step begin { BEGIN; }
step write { INSERT INTO t VALUES (101, 1000); UPDATE t SET amount = 0 WHERE id = 1; DELETE FROM t WHERE id = 2; }
step commit { COMMIT; }

session observer
step close_gate { SELECT pg_advisory_lock(1); }
step open_gate { SELECT pg_advisory_unlock(1); }
step read { SELECT sum(amount) FROM t; }
step compare
{
    SELECT (SELECT sum(amount) FROM t) AS exact, (SELECT sum(amount) FROM t_synopsis) AS stored, staleness
    FROM approx.synopses;
}

# A maintained build waits for an open write, and makes a later one wait. Readers pass.
permutation begin write build_maintained commit compare
permutation close_gate build_maintained read write open_gate compare

# An unmaintained build lets writers through its scan, and counts what they did.
permutation close_gate build_unmaintained write read open_gate compare
permutation begin write build_unmaintained commit compare

# An unmaintained refresh waits for no writer at all.
permutation build_unmaintained close_gate refresh write open_gate compare
permutation build_unmaintained begin write refresh commit compare
