//! Generated queries against plain PostgreSQL.
//!
//! `PG_APPROX_QUERIES` sets how many are run, and `PG_APPROX_SEED` which.

use pg_approx_client_tests::Database;

use crate::generator::Generator;
use crate::star::{self, forced};

pub fn variable(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().expect("a whole number"))
}

fn settings() -> (Generator, u64) {
    (
        Generator::new(variable("PG_APPROX_SEED", 1)),
        variable("PG_APPROX_QUERIES", 2000),
    )
}

#[test]
fn a_whole_synopsis_gives_the_exact_answer() {
    let (mut generator, count) = settings();
    let (mut session, mut plain) = (forced(star::whole()), star::whole());
    plain.run("SET client_min_messages = warning");
    session.run("SET client_min_messages = warning");
    let mut estimated = 0;
    for number in 0..count {
        let query = generator.query();
        let sql = generator.decorate(&query);
        session.run(if number % 4 == 0 {
            "SET approx.max_error = 0.01"
        } else {
            "RESET approx.max_error"
        });
        assert_eq!(
            star::reads_synopsis(&mut session, &sql),
            query.estimable,
            "{sql}"
        );
        star::assert_close(
            &session.rows(&sql),
            &plain.rows(&sql.replace("approx_", "")),
            1e-9,
            &sql,
        );
        estimated += u64::from(query.estimable);
    }
    assert!(estimated > count / 2, "{estimated} of {count}");
}

#[test]
fn a_sample_misses_no_more_often_than_its_intervals_allow() {
    let (mut generator, count) = settings();
    let database = star::load(Database::fresh(), 5000, 0.1);
    let (mut session, mut plain) = (forced(database.connect()), database.connect());
    let (mut intervals, mut misses, mut far_off) = (0, 0, 0);
    for number in 0..count / 2 {
        if number % 20 == 0 {
            plain.run(&format!(
                "SELECT approx.refresh_synopsis('sales', seed => {number})"
            ));
        }
        let query = generator.query();
        if !query.estimable {
            continue;
        }
        let sql = query.with_intervals();
        assert!(star::reads_synopsis(&mut session, &sql), "{sql}");
        let exact = plain.rows(&query.plain());
        for row in session.rows(&sql) {
            let truth = exact
                .iter()
                .find(|truth| truth[0] == row[0])
                .unwrap_or_else(|| panic!("no group {}: {sql}", row[0]));
            for (truth, ends) in truth[1..].iter().zip(row[1..].chunks(2)) {
                let [Ok(truth), Ok(low), Ok(high)] =
                    [truth, &ends[0], &ends[1]].map(|cell| cell.parse::<f64>())
                else {
                    continue;
                };
                let outside = (low - truth).max(truth - high) - 1e-9 * truth.abs();
                intervals += 1;
                misses += u32::from(outside > 0.0);
                if outside > 2.0 * (high - low) {
                    far_off += 1;
                    eprintln!("{truth} is far from {low} to {high} for {}: {sql}", row[0]);
                }
            }
        }
    }
    eprintln!("{misses} of {intervals} intervals missed, {far_off} by more than twice their width");
    assert!(intervals > 0 && misses * 100 <= intervals * 7 && far_off * 500 <= intervals);
}
