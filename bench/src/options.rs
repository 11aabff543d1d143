//! The command line.

use std::path::PathBuf;

pub const USAGE: &str = "\
Usage: pg_approx_bench [SUITE]... [OPTION]...

Options:
  --data FOLDER    also measure on Online Retail, from the folder with its data and query sets
  --size FACTOR    scale generated tables and numbers of seeds (default 1; 0.02 is a quick trial)
  --rows NUMBER    the rows of the main table of auto, dashboard and speed, whatever the size
  --queries NUMBER how many queries auto generates
  --seed NUMBER    which queries and tables auto generates, and a dashboard's sample (default 1)
  --panel WORDS    time only the dashboard panels with these words in their titles
  --write-docs     rewrite the tables and plots under docs/ (else plots go to target/bench/)
  --plans          print the plan of each timed query to standard error
";

/// Below this, the smallest generated tables would have too few rows to sample.
const SMALLEST_SIZE: f64 = 0.01;

/// The same limit, for `--rows`.
const FEWEST_ROWS: u32 = 10_000;

/// What the user asked for.
#[derive(Debug)]
pub struct Options {
    names: Vec<String>,
    pub retail: Option<PathBuf>,
    pub size: f64,
    pub table_rows: Option<i64>,
    pub queries: Option<u64>,
    pub seed: u64,
    panel: String,
    pub write_docs: bool,
    pub plans: bool,
}

impl Options {
    /// Reads the arguments. `is_known` says which suite names exist.
    pub fn parse(arguments: Vec<String>, is_known: fn(&str) -> bool) -> Result<Self, String> {
        let mut options = Self {
            names: Vec::new(),
            retail: None,
            size: 1.0,
            table_rows: None,
            queries: None,
            seed: 1,
            panel: String::new(),
            write_docs: false,
            plans: false,
        };
        let mut arguments = arguments.into_iter();
        while let Some(word) = arguments.next() {
            let mut value = || arguments.next().ok_or(format!("{word} needs a value"));
            match word.as_str() {
                "--data" => options.retail = Some(retail_folder(value()?.into())?),
                "--size" => options.size = size(&value()?)?,
                "--rows" => {
                    options.table_rows = Some(number(&word, &value()?, FEWEST_ROWS)?.into())
                }
                "--queries" => options.queries = Some(number(&word, &value()?, 1)?.into()),
                "--seed" => options.seed = number(&word, &value()?, 0)?.into(),
                "--panel" => options.panel = value()?.to_lowercase(),
                "--write-docs" => options.write_docs = true,
                "--plans" => options.plans = true,
                name if is_known(name) => options.names.push(word),
                _ => return Err(format!("\"{word}\" is neither a suite nor an option")),
            }
        }
        if options.write_docs && !options.panel.is_empty() {
            return Err("--write-docs needs every panel, so it cannot go with --panel".to_owned());
        }
        Ok(options)
    }

    /// Whether the command line has this name.
    pub fn names(&self, name: &str) -> bool {
        self.names.iter().any(|given| given == name)
    }

    /// Whether a suite is to run: it is named, or none is.
    pub fn selects(&self, suite: &str) -> bool {
        self.names.is_empty() || self.names(suite)
    }

    /// Whether a dashboard's panel is to be timed.
    pub fn selects_panel(&self, title: &str) -> bool {
        title.to_lowercase().contains(&self.panel)
    }

    /// A number of rows, scaled by `--size`.
    pub fn rows(&self, at_full_size: i64) -> i64 {
        (at_full_size as f64 * self.size).round() as i64
    }

    /// The rows of a suite's main table: `--rows`, or else scaled by `--size`.
    pub fn main_rows(&self, at_full_size: i64) -> i64 {
        self.table_rows.unwrap_or(self.rows(at_full_size))
    }

    /// A number of seeds or rounds: fewer in a small run, but at least two.
    pub fn repeats(&self, at_full_size: usize) -> usize {
        ((at_full_size as f64 * self.size.min(1.0)).ceil() as usize).max(2)
    }
}

fn size(text: &str) -> Result<f64, String> {
    text.parse()
        .ok()
        .filter(|size: &f64| size.is_finite() && *size >= SMALLEST_SIZE)
        .ok_or(format!(
            "--size must be a number of at least {SMALLEST_SIZE}, not \"{text}\""
        ))
}

fn number(option: &str, text: &str, least: u32) -> Result<u32, String> {
    text.parse()
        .ok()
        .filter(|number| *number >= least)
        .ok_or(format!(
            "{option} must be a whole number of at least {least}, not \"{text}\""
        ))
}

fn retail_folder(folder: PathBuf) -> Result<PathBuf, String> {
    if folder.join("online_retail.sql").is_file() {
        Ok(folder)
    } else {
        Err(format!("{} has no online_retail.sql", folder.display()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(line: &str) -> Result<Options, String> {
        let words = line.split_whitespace().map(str::to_owned).collect();
        Options::parse(words, |name| name == "paper")
    }

    #[test]
    fn no_name_selects_every_suite() {
        assert!(parse("--plans").unwrap().selects("speed"));
        assert!(!parse("paper").unwrap().selects("speed"));
    }

    #[test]
    fn bad_arguments_are_refused() {
        for line in [
            "papers",
            "--size",
            "--size 0",
            "--size NaN",
            "--data src",
            "--rows 5",
            "--queries 0",
            "--seed -1",
            "--panel p95 --write-docs",
        ] {
            assert!(parse(line).is_err(), "{line}");
        }
    }
}
