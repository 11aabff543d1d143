//! The SQL in the manual runs. CONTRIBUTING.md has the rules for a page's author.

use std::fs;

use pg_approx_client_tests::Cluster;

use crate::files;

/// A psql script of a page's `sql` blocks, each on the lines where the page has it.
fn script_of(page: &str) -> String {
    let mut script = String::new();
    let mut block: Option<&str> = None;
    for line in page.lines() {
        let fence = line.trim().strip_prefix("```");
        script += match (block, fence) {
            (None, Some("sql error")) => r"\set ON_ERROR_STOP off",
            (Some("sql error"), Some(_)) => {
                r"\set ON_ERROR_STOP on \if :ERROR \else \warn a block did not fail \endif"
            }
            (Some("sql" | "sql error"), None) => line,
            _ => "",
        };
        script.push('\n');
        if fence.is_some() {
            block = block.xor(fence);
        }
    }
    script
}

/// Runs a page on a cluster of its own. Returns what psql wrote to standard error.
fn run(name: &str, page: &str) -> Result<String, String> {
    let script = script_of(page);
    if script.trim().is_empty() {
        return Ok(String::new());
    }
    let cluster = Cluster::start();
    let database = if script.contains("CREATE EXTENSION pg_approx") {
        cluster.empty_database("")
    } else {
        cluster.database()
    };
    database.psql(&files::read("tests/fixtures/manual.sql"));
    // Under the page's own name, so that psql's messages point into the page.
    fs::write(cluster.directory().join(name), script).unwrap();
    let output = database
        .tool("psql")
        .args(["--no-psqlrc", "--set=ON_ERROR_STOP=1", "--file", name])
        .env("PGOPTIONS", "-c search_path=public,example")
        .current_dir(cluster.directory())
        .output()
        .expect("psql runs");
    let messages = String::from_utf8_lossy(&output.stderr).into_owned();
    if output.status.success() && !messages.contains("a block did not fail") {
        Ok(messages)
    } else {
        Err(format!("in {name}:\n{messages}"))
    }
}

#[test]
fn the_readme_runs_and_its_first_estimate_uses_the_synopsis() {
    let page = files::read("README.md");
    let script = script_of(&page);
    let first = script.lines().position(|line| line.contains("approx_sum("));
    let first = first.expect("the README shows approx_sum") + 1;
    let messages = run("README.md", &page).unwrap_or_else(|messages| panic!("{messages}"));
    // An exact answer would come with a notice.
    assert!(!messages.contains(&format!(".md:{first}:")), "{messages}");
}

#[test]
fn every_page_of_the_manual_runs() {
    let failures: Vec<String> = files::names_in("docs", ".md")
        .iter()
        .filter_map(|name| {
            run(
                &format!("{name}.md"),
                &files::read(&format!("docs/{name}.md")),
            )
            .err()
        })
        .collect();
    assert!(failures.is_empty(), "\n{}", failures.join("\n"));
}

#[test]
fn a_block_must_do_what_its_fence_says() {
    let passes =
        |fence: &str, sql: &str| run("page.md", &format!("```{fence}\n{sql}\n```")).is_ok();
    assert!(!passes("sql", "SELECT 1 / 0;"));
    assert!(passes("sql ignore", "SELECT 1 / 0;"));
    assert!(passes("sql error", "SELECT 1 / 0;"));
    assert!(!passes("sql error", "SELECT 1;"));
}
