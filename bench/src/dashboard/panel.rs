//! The panels of a dashboard. Their files have a comment line with the title, and then the query on one line.
//!
//! The panels were written before any tuning, and one that loses stays in.

pub const LOG: &str = include_str!("log_panels.sql");
pub const FLIGHTS: &str = include_str!("flights_panels.sql");

/// A query that PostgreSQL and DuckDB both accept.
pub struct Panel {
    pub title: &'static str,
    pub query: &'static str,
}

impl Panel {
    pub fn parse_all(file: &'static str) -> Vec<Self> {
        let lines: Vec<_> = file.lines().collect();
        let parse = |pair: &[&'static str]| {
            Some(Self {
                title: pair[0].strip_prefix("-- ")?,
                query: pair.get(1)?.strip_suffix(';')?,
            })
        };
        (lines.chunks(2))
            .map(|pair| parse(pair).unwrap_or_else(|| panic!("not a panel: {pair:?}")))
            .collect()
    }

    /// How many leading columns name the group. The outer query groups by position, and a subquery by name.
    pub fn keys(&self) -> usize {
        ["GROUP BY 1", "GROUP BY 1, 2"]
            .iter()
            .filter(|clause| self.query.contains(**clause))
            .count()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_files_parse_and_the_keys_are_counted() {
        let log = Panel::parse_all(LOG);
        assert_eq!([0, 1, 7, 16].map(|index| log[index].keys()), [0, 1, 2, 0]);
        assert_eq!((log.len(), Panel::parse_all(FLIGHTS).len()), (18, 16));
    }
}
