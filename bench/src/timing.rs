//! Timing by turns, so that a slow spell of the machine hits every contender alike.

use std::time::Instant;

use pg_approx_client_tests::Session;

/// A quick contender repeats within its turn until this much time is measured.
const TURN_MILLISECONDS: f64 = 100.0;

/// The settings of a contender in auto mode.
pub const AUTO: &str = "SET LOCAL approx.mode = auto";

/// How long `work` takes, in milliseconds.
pub fn milliseconds(work: impl FnOnce()) -> f64 {
    let started = Instant::now();
    work();
    started.elapsed().as_secs_f64() * 1000.0
}

/// The middle value. Panics if there is none.
pub fn median(values: &[f64]) -> f64 {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    (sorted[(sorted.len() - 1) / 2] + sorted[sorted.len() / 2]) / 2.0
}

/// NaN for no values.
pub fn geometric_mean(values: &[f64]) -> f64 {
    let logarithms = values.iter().map(|value| value.ln());
    (logarithms.sum::<f64>() / values.len() as f64).exp()
}

/// Gives each of `N` contenders one turn a round, and returns their median times.
///
/// `turn(contender, round)` returns the time it measured. Every other round runs backwards.
/// Each round is first scaled to the pace of the median round, so that times are
/// compared with those taken just before and after them.
pub fn take_turns<const N: usize>(
    rounds: usize,
    mut turn: impl FnMut(usize, usize) -> f64,
) -> [f64; N] {
    let mut times = [const { Vec::new() }; N];
    for round in 0..rounds {
        for place in 0..N {
            let contender = if round % 2 == 0 { place } else { N - 1 - place };
            times[contender].push(turn(contender, round));
        }
    }
    let pace = |round: usize| {
        let logarithms = times.iter().map(|times| times[round].ln());
        (logarithms.sum::<f64>() / N as f64).exp()
    };
    let paces: Vec<f64> = (0..rounds).map(pace).collect();
    times.map(|times| {
        let scaled = times.iter().zip(&paces).map(|(time, pace)| time / pace);
        median(&scaled.collect::<Vec<_>>()) * median(&paces)
    })
}

/// A query, and the settings it runs under.
pub struct Contender {
    pub settings: &'static str,
    pub query: String,
}

impl Contender {
    /// A query under the session's settings.
    pub fn new(query: impl Into<String>) -> Self {
        Self::with("", query)
    }

    /// A query under `SET LOCAL` statements.
    pub fn with(settings: &'static str, query: impl Into<String>) -> Self {
        let query = query.into();
        Self { settings, query }
    }

    /// Calls `work` with the query, while its settings are in force.
    pub fn within<T>(
        &self,
        session: &mut Session,
        work: impl FnOnce(&mut Session, &str) -> T,
    ) -> T {
        session.run(&format!("BEGIN; {}", self.settings));
        let result = work(session, &self.query);
        session.run("COMMIT");
        result
    }

    /// One turn: the median time from sending the text to having the rows, so planning is included.
    pub fn time(&self, session: &mut Session) -> f64 {
        self.within(session, |session, query| {
            turn(|| milliseconds(|| session.run(query)))
        })
    }

    /// Prints how the query runs to standard error.
    pub fn show_plan(&self, session: &mut Session) {
        let plan = self.within(session, |session, query| {
            session.text(&format!("EXPLAIN (ANALYZE, TIMING off) {query}"))
        });
        eprintln!("{}\n{}\n{plan}\n", self.settings, self.query);
    }
}

/// The median of the times that `measure` returns in one turn.
pub fn turn(mut measure: impl FnMut() -> f64) -> f64 {
    let (mut times, mut total) = (Vec::new(), 0.0);
    while total < TURN_MILLISECONDS {
        let time = measure();
        times.push(time);
        total += time;
    }
    median(&times)
}

/// The median times of queries that take turns. With `plans`, also shows how each runs.
pub fn race<const N: usize>(
    session: &mut Session,
    rounds: usize,
    plans: bool,
    contenders: [&Contender; N],
) -> [f64; N] {
    let times = take_turns(rounds, |index, _| contenders[index].time(session));
    if plans {
        for contender in contenders {
            contender.show_plan(session);
        }
    }
    times
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn contenders_alternate_and_are_compared_within_rounds() {
        // The second takes twice as long, but a slow spell ends in the middle of a round.
        let times = [[3.0, 6.0], [3.0, 2.0], [1.0, 2.0]];
        let mut order = Vec::new();
        let [first, second] = take_turns(3, |contender, round| {
            order.push(contender);
            times[round][contender]
        });
        assert_eq!(order, [0, 1, 1, 0, 0, 1]);
        assert!((second / first - 2.0).abs() < 1e-9, "{first} {second}");
    }
}
