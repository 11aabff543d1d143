//! The SQL in the manual runs, and the manual lists every reason for an exact answer.
//! CONTRIBUTING.md has the rules for a page's author.

use std::fs;
use std::path::{Path, PathBuf};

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
fn the_readme_runs_and_its_estimates_use_the_synopsis() {
    let page = files::read("README.md");
    assert!(script_of(&page).contains("approx_sum("));
    let messages = run("README.md", &page).unwrap_or_else(|messages| panic!("{messages}"));
    // An exact answer would come with a notice.
    assert!(!messages.contains("exact"), "{messages}");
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

/// The sources whose `Display` implementations all word reasons for an exact answer.
const REASON_SOURCES: [&str; 2] = ["src/rewrite/reason.rs", "src/synopsis/health"];

/// One message of each type that words such reasons. It finds the type under any name and in any file.
const KNOWN_REASONS: [&str; 6] = [
    "approx.mode is off",
    "joined to itself",
    "triggers of a write to the table have yet to fire",
    "a write could not be followed",
    "is a chunk of a hypertable, or a hypertable with foreign chunks",
    "an estimate rests on no rows of the synopsis",
];

fn files_under(path: &Path) -> Vec<PathBuf> {
    match fs::read_dir(path) {
        Ok(entries) => entries
            .flat_map(|entry| files_under(&entry.unwrap().path()))
            .collect(),
        Err(_) => vec![path.to_owned()],
    }
}

/// The first and last text of a `Display` implementation, in formatted source.
const DISPLAY: [&str; 2] = ["Display for ", "\n}"];

/// The same for the method by which a kind of table says that it cannot have a synopsis.
const WHY_UNSUPPORTED: [&str; 2] = ["fn why_unsupported(", "\n    }"];

/// The string literals of each such item.
fn strings_in(source: &str, [start, end]: [&str; 2]) -> Vec<Vec<String>> {
    let code: Vec<&str> = (source.lines())
        .filter(|line| !line.trim_start().starts_with("//"))
        .collect();
    (code.join("\n").split(start).skip(1))
        .map(|rest| string_literals(rest.split(end).next().unwrap()))
        .collect()
}

fn string_literals(code: &str) -> Vec<String> {
    let mut literals = Vec::new();
    let mut open: Option<String> = None;
    let mut characters = code.chars().peekable();
    while let Some(character) = characters.next() {
        match (character, &mut open) {
            ('"', None) => open = Some(String::new()),
            ('"', Some(_)) => literals.extend(open.take()),
            ('\\', Some(literal)) => match characters.next() {
                Some('\n') => while characters.next_if_eq(&' ').is_some() {},
                escaped => literal.extend(escaped),
            },
            (_, Some(literal)) => literal.push(character),
            (_, None) => {}
        }
    }
    literals
}

/// Whether a table row of the page has the words of a format string, and a remedy beside them.
fn has_entry(page: &str, message: &str) -> bool {
    let is_entry = |line: &str| {
        let (mut reason, remedy) = line.strip_prefix('|')?.split_once('|')?;
        // Every other piece is a placeholder.
        for words in message.split(['{', '}']).step_by(2) {
            reason = reason.split_once(words)?.1;
        }
        Some(remedy.contains(char::is_alphabetic))
    };
    page.lines().any(|line| is_entry(line) == Some(true))
}

#[test]
fn every_reason_for_an_exact_answer_has_a_remedy() {
    let sources = REASON_SOURCES.map(files::path);
    let mut messages = Vec::new();
    for file in files_under(&files::path("src")) {
        if file.extension().is_none_or(|extension| extension != "rs") {
            continue;
        }
        let has_only_reasons = sources.iter().any(|source| file.starts_with(source));
        let source = fs::read_to_string(&file).unwrap();
        messages.extend(strings_in(&source, WHY_UNSUPPORTED).concat());
        for strings in strings_in(&source, DISPLAY) {
            let is_known = |string: &String| KNOWN_REASONS.contains(&string.as_str());
            if has_only_reasons || strings.iter().any(is_known) {
                messages.extend(strings);
            }
        }
    }
    for known in KNOWN_REASONS {
        assert!(
            messages.iter().any(|message| message == known),
            "no source of reasons says \"{known}\": update KNOWN_REASONS"
        );
    }
    let page = files::read("docs/troubleshooting.md");
    messages.retain(|message| !has_entry(&page, message));
    assert!(
        messages.is_empty(),
        "docs/troubleshooting.md has no row for {messages:#?}"
    );
}

#[test]
fn a_reason_without_a_row_or_a_remedy_is_noticed() {
    let source = r#"impl fmt::Display for Reason {
    // A "comment".
    A => write!(f, "column \"{}\" of {table} is \
                    gone"),
}
const OTHER: &str = "not a reason";"#;
    let message = "column \"{}\" of {table} is gone";
    assert_eq!(strings_in(source, DISPLAY), [[message]]);
    assert!(has_entry("| column \"c\" of t is gone | Add it |", message));
    assert!(!has_entry("| column \"c\" of t is gone | |", message));
    assert!(!has_entry(
        "| column \"c\" of t is new | Refresh |",
        message
    ));
}
