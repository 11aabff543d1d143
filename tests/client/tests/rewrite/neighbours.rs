//! Beside an extension with hooks and an access method of its own, for which `neighbour.c` stands in.

use std::path::PathBuf;
use std::process::Command;
use std::sync::LazyLock;

use pg_approx_client_tests::{Cluster, Database, output_of};

use crate::star::{self, APPROX_TOTAL, ROWS, TOTAL};

/// The compiled library.
static NEIGHBOUR: LazyLock<PathBuf> = LazyLock::new(|| {
    let cluster = Cluster::shared();
    let library = cluster.directory().join("neighbour.so");
    output_of(
        Command::new("cc")
            .args([
                "-shared",
                "-fPIC",
                "-I",
                &cluster.installation().config("--includedir-server"),
                "-o",
            ])
            .arg(&library)
            .arg(concat!(
                env!("CARGO_MANIFEST_DIR"),
                "/tests/rewrite/neighbour.c"
            )),
    );
    library
});

#[test]
fn every_plan_passes_the_other_hooks_in_either_order() {
    let neighbour = NEIGHBOUR.display();
    for order in [
        format!("pg_approx, {neighbour}"),
        format!("{neighbour}, pg_approx"),
    ] {
        let cluster = Cluster::builder()
            .set("shared_preload_libraries", &order)
            .start();
        let mut session = star::load(cluster.database(), ROWS, 0.1).connect();
        let exact = session.text(TOTAL);
        session.assert_approximated(APPROX_TOTAL);
        assert!(session.value::<bool>(&format!(
            "SELECT mean_error > 0 FROM approx.evaluate('{TOTAL}')"
        )));
        session.run(
            "SELECT approx.outlier_thresholds('sales', 'amount', 10), approx.weighted_sample(NULL::sales, 1);
             SELECT approx.add_workload('SELECT sum(amount) FROM sales WHERE quantity > (SELECT 1 FROM sales s WHERE s.id = sales.id)');
             SELECT approx.drop_synopsis('sales')",
        );
        star::create_synopsis(&mut session, "fraction => 0.1, maintain => false");

        session.run(&format!(
            "SET approx.max_error = 1e-9; BEGIN; DECLARE c CURSOR FOR {APPROX_TOTAL}"
        ));
        assert_eq!(
            [session.text("FETCH c"), session.text(APPROX_TOTAL)],
            [&*exact, &*exact]
        );
        session.run(&format!(
            "COMMIT; RESET approx.max_error; PREPARE p AS {APPROX_TOTAL}"
        ));
        assert_ne!(session.text("EXECUTE p"), exact);
        session.run("DELETE FROM sales WHERE id % 2 = 0");
        assert_eq!(session.text("EXECUTE p"), session.text(TOTAL));
    }
}

#[test]
fn a_table_of_another_access_method_has_its_statements_counted() {
    let mut session = Database::fresh().connect();
    session.run(&format!(
        "CREATE FUNCTION other(internal) RETURNS table_am_handler LANGUAGE c AS '{}', 'other_access_method';
         CREATE ACCESS METHOD other TYPE TABLE HANDLER other;
         CREATE TABLE t (amount int); SELECT approx.create_synopsis('t', '{{amount}}');
         ALTER TABLE t SET ACCESS METHOD other; INSERT INTO t VALUES (7)",
        NEIGHBOUR.display()
    ));
    assert_eq!(
        session.text("SELECT count(*) FROM pg_trigger WHERE tgrelid = 't'::regclass"),
        "0"
    );
    assert!(
        session
            .assert_exact("SELECT approx_sum(amount) FROM t")
            .contains("access method")
    );
    session.run("SET approx.min_speedup = 0; INSERT INTO t SELECT 1 FROM generate_series(2, 1000)");
    session.run("CALL approx.refresh_stale()");
    session.assert_approximated("SELECT approx_sum(amount) FROM t");
    assert_eq!(session.text("SELECT approx_sum(amount) FROM t"), "1006");
    session.run("INSERT INTO t VALUES (1), (2)");
    session.run("BEGIN; DELETE FROM t; ROLLBACK; COPY t FROM PROGRAM 'echo 3'");
    assert_eq!(
        session.text("SELECT staleness FROM approx.synopses"),
        "0.003"
    );
    session.run("TRUNCATE t");
    assert!(
        session
            .assert_exact("SELECT approx_sum(amount) FROM t")
            .contains("truncated")
    );
}
