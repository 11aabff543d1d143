//! PostgreSQL's own test drivers, run on throwaway clusters.

use std::fs;

use pg_approx_client_tests::Cluster;

use crate::files;

/// Runs every test of a suite. Returns the differences from the expected output, if any.
fn run(cluster: &Cluster, driver: &str, suite: &str, tests: &[String]) -> Result<(), String> {
    let output = cluster
        .tool(driver)
        .arg("--load-extension=pg_approx")
        .args(["--bindir", &cluster.installation().config("--bindir")])
        .arg("--inputdir")
        .arg(files::path(suite))
        .args(tests)
        .current_dir(cluster.directory())
        .output()
        .unwrap_or_else(|error| panic!("could not run {driver}: {error}"));
    if output.status.success() {
        return Ok(());
    }
    Err(format!(
        "{}{}{}",
        String::from_utf8_lossy(&output.stdout),
        String::from_utf8_lossy(&output.stderr),
        fs::read_to_string(cluster.directory().join("regression.diffs")).unwrap_or_default()
    ))
}

#[test]
fn pg_regress_gives_the_expected_output() {
    let cluster = Cluster::start();
    let tests = files::names_in("tests/pg_regress/sql", ".sql");
    let expected = |test: &str| format!("tests/pg_regress/expected/{test}.out");
    if files::updating() {
        // pg_regress stops at a test that has no expected output yet.
        for test in &tests {
            files::write(&expected(test), "");
        }
    }
    let outcome = run(&cluster, "pg_regress", "tests/pg_regress", &tests);
    if files::updating() {
        for test in tests {
            let result = cluster.directory().join(format!("results/{test}.out"));
            files::write(&expected(&test), &fs::read_to_string(result).unwrap());
        }
    } else if let Err(differences) = outcome {
        panic!("{differences}\nIf the change is meant, run scripts/update-fixtures.");
    }
}

#[test]
fn isolation_specs_give_the_expected_output() {
    let specs = files::names_in("tests/isolation/specs", ".spec");
    let cluster = Cluster::start();
    if let Err(differences) = run(&cluster, "pg_isolation_regress", "tests/isolation", &specs) {
        panic!("{differences}");
    }
}
