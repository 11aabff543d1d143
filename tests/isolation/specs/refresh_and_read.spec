# A refresh against readers and writers that have a snapshot from before it.

setup
{
    CREATE TABLE t (id int PRIMARY KEY, amount int);
    INSERT INTO t SELECT i, 1 FROM generate_series(1, 100) AS i;
    SELECT approx.create_synopsis('t', ARRAY['amount'], fraction => 1);
}

teardown
{
    SET client_min_messages = warning;
    DROP TABLE t CASCADE;
}

session reader
setup { SET approx.min_speedup = 0; PREPARE total AS SELECT approx_sum(amount) FROM t; }
step begin { BEGIN; }
step begin_snapshot { BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT count(*) FROM t; }
step read { EXECUTE total; }
step explain { SELECT approximated FROM approx.explain('SELECT approx_sum(amount) FROM t'); }
step write { UPDATE t SET amount = 11 WHERE id = 1; }
step own_refresh { SELECT approx.refresh_synopsis('t'); }
step truncate { TRUNCATE t; INSERT INTO t VALUES (1, 7); }
step commit { COMMIT; }
teardown { DEALLOCATE total; }

session builder
step begin_builder { BEGIN; }
step grow { INSERT INTO t SELECT i, 1 FROM generate_series(101, 200) AS i; }
step shrink { DELETE FROM t WHERE id > 50; }
step refresh { SELECT approx.refresh_synopsis('t'); }
step drop { SELECT approx.drop_synopsis('t'); }
step create { SELECT approx.create_synopsis('t', ARRAY['amount'], fraction => 1); }
step commit_builder { COMMIT; }

session other_builder
step other_refresh { SELECT approx.refresh_synopsis('t'); }

# Readers use the old synopsis until the refresh commits.
permutation begin_builder grow refresh read explain commit_builder read

# An old snapshot keeps one consistent synopsis.
permutation begin_snapshot read grow refresh read explain commit read

# Its writes go to the new synopsis, so it then reads the table.
permutation begin_snapshot read grow refresh read write read commit read explain

# A reader that turns to writing waits for the refresh, which does not wait for it.
permutation begin read begin_builder refresh write commit_builder read commit

# A snapshot from before a synopsis never reads it, but its writes reach it.
permutation drop begin_snapshot grow create explain write commit read explain

# An old snapshot still shows stored rows that others deleted, even after its own refresh or TRUNCATE.
permutation begin_snapshot shrink own_refresh read commit read
permutation begin_snapshot shrink own_refresh commit begin_snapshot own_refresh explain commit
permutation begin_snapshot shrink truncate read commit read

# Refreshes take turns.
permutation begin_builder grow refresh other_refresh commit_builder read explain
