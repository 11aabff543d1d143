//! What `approx.max_error` costs when the estimate meets it, and when it does not.

use super::{Bench, RANDOM, by_group, cost_row, cost_table};
use crate::metric::Answer;
use crate::report::count;
use crate::timing::Contender;

const ROUNDS: usize = 9;

pub fn run(bench: &mut Bench) {
    bench.need_synopsis(RANDOM);
    let query = by_group("approx_sum(x)", RANDOM);
    bench.session.assert_approximated(&query);
    let unchecked = Contender::new(&query);
    let met = Contender::with("SET LOCAL approx.max_error = 0.5", &query);
    let missed = Contender::with("SET LOCAL approx.max_error = 0.00001", &query);
    let exact = Contender::new(by_group("sum(x)", RANDOM));
    let contenders = [&unchecked, &met, &missed, &exact];

    let answers = contenders.map(|contender| {
        contender.within(&mut bench.session, |session, query| {
            Answer::of(session, query, 1)
        })
    });
    assert!(answers[1] != answers[3], "the loose target was not met");
    assert!(answers[2] == answers[3], "the tight target was not missed");

    let [unchecked, met, missed, exact] = bench.race(ROUNDS, contenders);
    let mut table = cost_table("Outcome", "With `approx.max_error`", "Baseline");
    table.row(cost_row(
        "Estimate kept, beside the unchecked estimate",
        met,
        unchecked,
        Some(1.1),
    ));
    table.row(cost_row(
        "Estimate rejected, beside the exact query",
        missed,
        exact,
        Some(1.1),
    ));
    let caption = format!(
        "The grouped sum on {} rows with a 1% synopsis.",
        count(bench.rows)
    );
    bench.report.section("error-target", &caption, &table);
}
