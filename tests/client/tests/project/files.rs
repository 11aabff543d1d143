//! The project's own files, by their paths from the top of the checkout.

use std::path::{Path, PathBuf};
use std::{env, fs};

pub fn path(relative: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("../..")
        .join(relative)
}

#[track_caller]
pub fn read(relative: &str) -> String {
    match fs::read_to_string(path(relative)) {
        Ok(text) => text,
        Err(error) => panic!("could not read {relative}: {error}"),
    }
}

/// The sorted names in a directory that end in `suffix`, without it. There must be some.
pub fn names_in(directory: &str, suffix: &str) -> Vec<String> {
    let mut names: Vec<String> = fs::read_dir(path(directory))
        .unwrap_or_else(|error| panic!("could not list {directory}: {error}"))
        .map(|entry| entry.unwrap().file_name().into_string().unwrap())
        .filter_map(|name| name.strip_suffix(suffix).map(str::to_owned))
        .collect();
    assert!(!names.is_empty(), "{directory} has no *{suffix}");
    names.sort();
    names
}

/// Whether `scripts/update-fixtures` is running the tests.
pub fn updating() -> bool {
    env::var_os("UPDATE_FIXTURES").is_some()
}

pub fn write(relative: &str, contents: &str) {
    let path = path(relative);
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(path, contents).unwrap();
}
