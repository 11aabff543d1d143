//! The SQL objects that users' programs are written against.

use pg_approx_client_tests::Database;

use crate::files;

const PINNED: &str = "tests/fixtures/surface.txt";

/// Each object's signature with its comment.
fn objects(database: &Database) -> Vec<(String, Option<String>)> {
    let rows = database.connect().query(include_str!("surface.sql"), &[]);
    let rows = rows.expect("the surface query runs");
    rows.iter().map(|row| (row.get(0), row.get(1))).collect()
}

/// The signature of every object, internal ones included.
pub fn signatures(database: &Database) -> Vec<String> {
    let objects = objects(database).into_iter();
    objects.map(|(signature, _)| signature).collect()
}

/// Fails with the lines that only one side has.
#[track_caller]
pub fn assert_same(expected: &[String], found: &[String], advice: &str) {
    let only = |sign: char, these: &[String], those: &[String]| -> String {
        let missing = these.iter().filter(|line| !those.contains(line));
        missing.fold(String::new(), |text, line| format!("{text}{sign} {line}\n"))
    };
    let differences = only('-', expected, found) + &only('+', found, expected);
    assert!(differences.is_empty(), "\n{differences}{advice}");
}

#[test]
fn the_public_surface_is_the_pinned_one() {
    let public: Vec<String> = objects(&Database::fresh())
        .into_iter()
        .filter(|(_, comment)| !comment.as_ref().is_some_and(|c| c.starts_with("internal")))
        .map(|(signature, _)| signature)
        .collect();
    if files::updating() {
        files::write(PINNED, &(public.join("\n") + "\n"));
    }
    let pinned: Vec<String> = files::read(PINNED).lines().map(str::to_owned).collect();
    assert_same(
        &pinned,
        &public,
        "Add to the surface, and rename nothing. Then run scripts/update-fixtures.",
    );
}

#[test]
fn every_object_has_a_comment() {
    let mut objects = objects(&Database::fresh());
    assert!(!objects.is_empty());
    objects.retain(|(_, comment)| comment.as_ref().is_none_or(String::is_empty));
    assert_eq!(objects, []);
}

#[test]
fn the_metadata_and_the_changelog_name_the_installed_version() {
    let version = Database::fresh()
        .connect()
        .text("SELECT extversion FROM pg_extension WHERE extname = 'pg_approx'");
    let field = format!(r#""version": "{version}""#);
    assert_eq!(files::read("META.json").matches(&field).count(), 2);
    assert!(files::read("CHANGELOG.md").contains(&format!("## {version}")));
}
