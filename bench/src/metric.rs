//! The paper's error metric: the mean relative error over the groups of the exact answer.

use std::collections::BTreeMap;

use pg_approx_client_tests::Session;

/// A query's result: for each group, its aggregates. A NULL aggregate is NaN.
#[derive(Clone, PartialEq)]
pub struct Answer(BTreeMap<Vec<String>, Vec<f64>>);

impl Answer {
    /// Runs a query whose last `aggregates` columns are numbers and whose others name the group.
    pub fn of(session: &mut Session, query: &str, aggregates: usize) -> Self {
        let groups = session.rows(query).into_iter().map(|mut row| {
            let values = row.split_off(row.len() - aggregates);
            (
                row,
                values
                    .iter()
                    .map(|value| value.parse().unwrap_or(f64::NAN))
                    .collect(),
            )
        });
        Self(groups.collect())
    }

    /// Multiplies the given aggregates, as a user of `TABLESAMPLE` must.
    pub fn scaled(mut self, aggregates: &[usize], factor: f64) -> Self {
        for values in self.0.values_mut() {
            for &index in aggregates {
                values[index] *= factor;
            }
        }
        self
    }

    /// The relative error of each of the exact answer's values that is neither zero nor NULL.
    ///
    /// A missing value counts as 1, and so does any larger error: sums near zero would swamp the mean.
    pub fn errors(&self, exact: &Self) -> Vec<f64> {
        let mut errors = Vec::new();
        for (group, values) in &exact.0 {
            for (index, &value) in values.iter().enumerate() {
                if value != 0.0 && !value.is_nan() {
                    let estimate = self.0.get(group).map_or(f64::NAN, |values| values[index]);
                    // `min` returns its other operand for a NaN.
                    errors.push(((estimate - value) / value).abs().min(1.0));
                }
            }
        }
        errors
    }

    /// The mean of [`Self::errors`].
    pub fn error(&self, exact: &Self) -> f64 {
        mean(&self.errors(exact))
    }
}

/// Queries with one plain aggregate, in their last column, and their exact answers.
pub struct QuerySet(Vec<(String, Answer)>);

impl QuerySet {
    /// Runs the queries exactly, and leaves out those whose answer has nothing to score.
    pub fn new(session: &mut Session, queries: &[String]) -> Self {
        session.run("SET approx.mode = off");
        let answered = queries
            .iter()
            .map(|query| (query.clone(), Answer::of(session, query, 1)));
        Self(
            answered
                .filter(|(_, exact)| !exact.errors(exact).is_empty())
                .collect(),
        )
    }

    /// For each query, the errors of its groups in `auto` mode. Panics unless each is planned on a synopsis.
    pub fn errors(&self, session: &mut Session) -> Vec<Vec<f64>> {
        session.run("SET approx.mode = auto");
        let errors = self.0.iter().map(|(query, exact)| {
            session.assert_approximated(query);
            Answer::of(session, query, 1).errors(exact)
        });
        errors.collect()
    }

    /// The mean over the queries of the mean over their groups.
    pub fn error(&self, session: &mut Session) -> f64 {
        let by_query: Vec<f64> = self
            .errors(session)
            .iter()
            .map(|errors| mean(errors))
            .collect();
        mean(&by_query)
    }
}

/// NaN for no values.
pub fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

#[cfg(test)]
mod tests {
    use super::*;

    fn answer(groups: &[(&str, f64)]) -> Answer {
        Answer(
            groups
                .iter()
                .map(|&(name, value)| (vec![name.to_owned()], vec![value]))
                .collect(),
        )
    }

    #[test]
    fn missing_groups_count_fully_and_zero_groups_not_at_all() {
        let exact = answer(&[("a", -8.0), ("b", 1.0), ("c", 5.0), ("d", 0.0)]);
        let estimate = answer(&[("a", -10.0), ("b", 9.0), ("d", 3.0), ("e", 1.0)]);
        assert_eq!(estimate.errors(&exact), [0.25, 1.0, 1.0]);
        assert_eq!(estimate.error(&exact), 0.75);
    }
}
