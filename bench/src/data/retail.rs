//! Online Retail: the invoice lines of a UK shop, donated by Daqing Chen to the UCI Machine Learning
//! Repository (Chen, Sain and Guo, 2012). It is read from the folder given with `--data`.

use std::fs;
use std::path::Path;

use pg_approx_client_tests::{Database, output_of};

/// Creates `retail` by running the folder's `online_retail.sql` in psql.
pub fn load(database: &Database, folder: &Path) {
    output_of(database.tool("psql").current_dir(folder).args([
        "--no-psqlrc",
        "--set=ON_ERROR_STOP=1",
        "--file=online_retail.sql",
    ]));
}

/// The queries of `name.sql`, which has one a line.
pub fn queries(folder: &Path, name: &str) -> Vec<String> {
    let path = folder.join(format!("{name}.sql"));
    let text =
        fs::read_to_string(&path).unwrap_or_else(|error| panic!("{}: {error}", path.display()));
    text.lines()
        .map(|line| line.trim().trim_end_matches(';').to_owned())
        .filter(|line| !line.is_empty())
        .collect()
}
