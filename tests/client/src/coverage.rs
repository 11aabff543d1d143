//! Scores the intervals of the `_ci` aggregates against exact answers, over many synopses.

use std::collections::HashMap;

use crate::Session;

/// The statistics that have intervals, by the name of their built-in aggregate.
pub const STATISTICS: [&str; 3] = ["sum", "count", "avg"];

/// Groups with fewer sampled rows than this are small.
const SMALL: i64 = 30;

/// Sums, counts and averages of `value` by `group`. All three are SQL, and `from` may have a WHERE.
#[derive(Clone, Debug)]
pub struct Probe {
    pub from: String,
    pub group: String,
    pub value: String,
}

impl Probe {
    /// One probe for each group with each value.
    pub fn each(from: &str, groups: &[&str], values: &[&str]) -> Vec<Self> {
        let probe = |group: &str, value: &str| Self {
            from: from.to_owned(),
            group: group.to_owned(),
            value: value.to_owned(),
        };
        groups
            .iter()
            .flat_map(|group| values.iter().map(|value| probe(group, value)))
            .collect()
    }

    /// The query for the group and each statistic, whose call `call` writes.
    fn query(&self, call: impl Fn(&str, &str) -> String) -> String {
        let calls = STATISTICS.map(|statistic| call(statistic, &self.value));
        format!(
            "SELECT coalesce(({})::text, ''), {} FROM {} GROUP BY 1",
            self.group,
            calls.join(", "),
            self.from
        )
    }
}

/// One interval, beside the truth.
#[derive(Clone, Debug)]
pub struct Trial {
    pub statistic: &'static str,
    /// Whether the group had fewer than 30 sampled rows.
    pub small: bool,
    /// The probe and the group.
    place: (usize, String),
    error: f64,
    std_error: f64,
    held: bool,
}

/// Probes with their exact answers.
pub struct Truth(Vec<(Probe, HashMap<String, Vec<String>>)>);

impl Truth {
    /// Runs the probes on the tables as they are now.
    pub fn of(session: &mut Session, probes: &[Probe]) -> Self {
        let answer = |probe: &Probe| {
            let rows =
                session.rows(&probe.query(|statistic, value| format!("{statistic}({value})")));
            let groups = rows.into_iter().map(|mut row| (row.remove(0), row));
            (probe.clone(), groups.collect())
        };
        Self(probes.iter().map(answer).collect())
    }

    /// Runs the probes on the current synopsis, and panics if one does not read it.
    /// Groups that are missing have no interval. Those that are rightly exact are left out.
    pub fn trials(&self, session: &mut Session) -> Vec<Trial> {
        let mut trials = Vec::new();
        for (number, (probe, groups)) in self.0.iter().enumerate() {
            let query = probe.query(|statistic, value| format!("approx_{statistic}_ci({value})"));
            session.assert_approximated(&query);
            for row in session.rows(&query) {
                let results = row[1..].iter().zip(&groups[&row[0]]);
                for (statistic, (interval, truth)) in STATISTICS.into_iter().zip(results) {
                    let place = (number, row[0].clone());
                    trials.extend(Trial::new(statistic, place, interval, truth));
                }
            }
        }
        trials
    }
}

impl Trial {
    fn new(
        statistic: &'static str,
        place: (usize, String),
        interval: &str,
        truth: &str,
    ) -> Option<Self> {
        let fields = interval.strip_prefix('(')?.strip_suffix(')')?.split(',');
        let fields: Vec<f64> = fields
            .map(|field| field.parse().expect("a number"))
            .collect();
        let [estimate, std_error, low, high, sample_rows] = fields[..] else {
            panic!("not an approx_estimate: {interval}");
        };
        let truth: f64 = truth.parse().expect("a group with an estimate has a value");
        let rounding = 1e-12 * truth.abs();
        let held = low - rounding <= truth && truth <= high + rounding;
        (low != high || !held).then_some(Self {
            statistic,
            small: (sample_rows as i64) < SMALL,
            place,
            error: estimate - truth,
            std_error,
            held,
        })
    }
}

/// The share of the intervals that held the truth, if there are any.
pub fn coverage<'a>(trials: impl IntoIterator<Item = &'a Trial>) -> Option<f64> {
    let (held, all) = trials.into_iter().fold((0, 0), |(held, all), trial| {
        (held + u32::from(trial.held), all + 1)
    });
    (all > 0).then(|| f64::from(held) / f64::from(all))
}

/// A group's mean `std_error` over its root mean square error: the median of that
/// over the groups that were tried at least five times.
pub fn std_error_ratio<'a>(trials: impl IntoIterator<Item = &'a Trial>) -> Option<f64> {
    let mut groups: HashMap<_, (f64, f64, f64)> = HashMap::new();
    for trial in trials {
        let (count, stated, squares) = groups.entry((trial.statistic, &trial.place)).or_default();
        *count += 1.0;
        *stated += trial.std_error;
        *squares += trial.error * trial.error;
    }
    let mut ratios: Vec<f64> = groups
        .into_values()
        .filter(|&(count, ..)| count >= 5.0)
        .map(|(count, stated, squares)| stated / (count * squares).sqrt())
        .collect();
    ratios.sort_by(f64::total_cmp);
    ratios.get(ratios.len() / 2).copied()
}
