//! Markdown results: printed, and on request written into the docs.
//!
//! A page takes the section `name` between `<!-- bench:name -->` and `<!-- /bench:name -->`.
//! Targets and their verdicts are for developers, so they are printed and never written into a page.

use std::fmt::{self, Display};
use std::fs;
use std::path::{Path, PathBuf};

use crate::options::Options;
use crate::plot::dots::{self, Chart};
use crate::plot::{self, Panel};
use crate::server;

/// The root of the repository.
pub fn repository() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .parent()
        .expect("the crate lies in the repository")
}

/// Where results go.
pub struct Report {
    /// Ends each caption of a run that is not at full size.
    size_note: String,
    write_docs: bool,
}

impl Report {
    pub fn new(options: &Options) -> Self {
        let mut size_note = String::new();
        if options.size != 1.0 {
            size_note = format!(" Run with `--size {}`.", options.size);
        }
        Self {
            size_note,
            write_docs: options.write_docs,
        }
    }

    /// Publishes a table under a caption that says what was measured.
    pub fn section(&self, name: &str, caption: &str, table: &Table) {
        let caption = format!("{caption}{}", self.size_note);
        println!("## {name}\n\n{caption}\n\n{table}");
        self.write(name, &format!("{caption}\n\n{}", table.without_targets()));
    }

    /// Names the machine, once for all the times that a run publishes.
    pub fn machine(&self) {
        let body = format!("The times were measured on {}.\n", server::machine());
        println!("## machine\n\n{body}");
        self.write("machine", &body);
    }

    fn write(&self, name: &str, body: &str) {
        if self.write_docs && write_section(name, body) == 0 {
            eprintln!("No page has the marker <!-- bench:{name} -->.");
        }
    }

    /// Draws the panels side by side in `name.svg`.
    pub fn figure(&self, name: &str, panels: &[Panel]) {
        plot::draw(&self.plot_path(name), panels).expect("the plot can be written");
    }

    /// Draws the chart in `name.svg`.
    pub fn dot_chart(&self, name: &str, chart: &Chart) {
        dots::draw(&self.plot_path(name), chart).expect("the plot can be written");
    }

    fn plot_path(&self, name: &str) -> PathBuf {
        let folder = repository().join(if self.write_docs {
            "docs/images"
        } else {
            "target/bench"
        });
        fs::create_dir_all(&folder).expect("the folder for plots can be made");
        let path = folder.join(format!("{name}.svg"));
        eprintln!("Writing {}.", path.display());
        path
    }
}

/// Returns the number of pages that took the section.
fn write_section(name: &str, body: &str) -> usize {
    let docs = fs::read_dir(repository().join("docs")).expect("docs/ is readable");
    let pages: Vec<PathBuf> = docs
        .flatten()
        .map(|entry| entry.path())
        .chain([repository().join("README.md")])
        .filter(|path| path.extension().is_some_and(|extension| extension == "md"))
        .collect();
    let mut written = 0;
    for path in pages {
        let page = fs::read_to_string(&path).unwrap_or_default();
        if let Some(page) = replace_section(&page, name, body) {
            fs::write(&path, page).expect("the page is writable");
            written += 1;
        }
    }
    written
}

fn replace_section(page: &str, name: &str, body: &str) -> Option<String> {
    let (open, close) = (
        format!("<!-- bench:{name} -->"),
        format!("<!-- /bench:{name} -->"),
    );
    let (before, rest) = page.split_once(&open)?;
    let (_, after) = rest.split_once(&close)?;
    Some(format!("{before}{open}\n{body}{close}{after}"))
}

/// A Markdown table whose first column is a label and whose others are aligned right.
///
/// A column whose title starts with `Target` holds verdicts, and is left out of the docs.
pub struct Table {
    header: Vec<String>,
    rows: Vec<Vec<String>>,
}

impl Table {
    pub fn new(header: &[&str]) -> Self {
        Self {
            header: header.iter().map(|&title| title.to_owned()).collect(),
            rows: Vec::new(),
        }
    }

    /// Adds a row. Cells left off its end are blank.
    pub fn row(&mut self, cells: impl IntoIterator<Item = String>) {
        let mut cells: Vec<String> = cells.into_iter().collect();
        assert!(
            cells.len() <= self.header.len(),
            "too many cells: {cells:?}"
        );
        cells.resize(self.header.len(), String::new());
        self.rows.push(cells);
    }

    fn without_targets(&self) -> Self {
        let measurements = |line: &Vec<String>| {
            (line.iter().zip(&self.header))
                .filter(|(_, title)| !title.starts_with("Target"))
                .map(|(cell, _)| cell.clone())
                .collect()
        };
        Self {
            header: measurements(&self.header),
            rows: self.rows.iter().map(measurements).collect(),
        }
    }
}

impl Display for Table {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let lines = || [&self.header].into_iter().chain(&self.rows);
        let widths: Vec<usize> = (0..self.header.len())
            .map(|column| {
                lines()
                    .map(|line| line[column].chars().count())
                    .fold(3, usize::max)
            })
            .collect();
        for (number, line) in lines().enumerate() {
            write!(out, "| {:<1$} |", line[0], widths[0])?;
            for (cell, width) in line.iter().zip(&widths).skip(1) {
                write!(out, " {cell:>width$} |")?;
            }
            if number == 0 {
                write!(out, "\n| {} |", "-".repeat(widths[0]))?;
                for width in &widths[1..] {
                    write!(out, " {:->width$} |", ":")?;
                }
            }
            writeln!(out)?;
        }
        Ok(())
    }
}

/// A bound that a measurement should keep.
#[derive(Clone, Copy)]
pub enum Target {
    AtMost(f64),
    AtLeast(f64),
}

impl Target {
    /// The bound and whether `value` keeps it, such as `≤ 1.2×: met`.
    pub fn verdict(self, value: f64, unit: &str) -> String {
        let (sign, bound, met) = match self {
            Self::AtMost(bound) => ('≤', bound, value <= bound),
            Self::AtLeast(bound) => ('≥', bound, value >= bound),
        };
        format!(
            "{sign} {bound}{unit}: {}",
            if met { "met" } else { "**missed**" }
        )
    }
}

/// A number to about three significant digits.
pub fn figure(value: f64) -> String {
    match value.abs() {
        size if size >= 99.95 => count(value.round() as i64),
        size if size >= 9.995 => format!("{value:.1}"),
        size if size >= 0.0995 || size == 0.0 => format!("{value:.2}"),
        _ => format!("{value:.3}"),
    }
}

/// A whole number with commas between its thousands.
pub fn count(value: i64) -> String {
    match value / 1000 {
        0 => value.to_string(),
        thousands => format!("{},{:03}", count(thousands), (value % 1000).abs()),
    }
}

/// A share as a percentage.
pub fn percent(share: f64) -> String {
    format!("{}%", figure(100.0 * share))
}

/// A ratio, such as `1.20×`.
pub fn times(ratio: f64) -> String {
    format!("{}×", figure(ratio))
}

/// A time given in milliseconds.
pub fn duration(milliseconds: f64) -> String {
    if milliseconds >= 2000.0 {
        format!("{} s", figure(milliseconds / 1000.0))
    } else {
        format!("{} ms", figure(milliseconds))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_named_section_is_replaced() {
        let page = "a\n<!-- bench:x -->\nold\n<!-- /bench:x -->\nb";
        let expected = "a\n<!-- bench:x -->\nnew\n<!-- /bench:x -->\nb";
        assert_eq!(replace_section(page, "x", "new\n").unwrap(), expected);
        assert_eq!(replace_section(page, "y", "new\n"), None);
    }

    #[test]
    fn a_page_gets_no_targets() {
        let mut table = Table::new(&["Step", "Target", "Time", "Target for memory"]);
        table.row(["build", "≤ 4×: met", "1 ms"].map(str::to_owned));
        assert_eq!(
            table.without_targets().to_string(),
            "| Step  | Time |\n| ----- | ---: |\n| build | 1 ms |\n"
        );
    }

    #[test]
    fn a_value_that_is_no_number_misses_its_target() {
        assert_eq!(Target::AtMost(1.2).verdict(1.2, "×"), "≤ 1.2×: met");
        assert!(
            Target::AtMost(1.2)
                .verdict(f64::NAN, "×")
                .contains("missed")
        );
        assert!(Target::AtLeast(50.0).verdict(49.9, "×").contains("missed"));
    }

    #[test]
    fn figures_keep_three_digits() {
        assert_eq!(
            [1_002_003.4, 99.99, 12.34, 0.0123].map(figure),
            ["1,002,003", "100", "12.3", "0.012"]
        );
    }
}
