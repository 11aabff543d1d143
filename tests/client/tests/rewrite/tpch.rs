//! The 22 TPC-H queries in auto mode, with a synopsis on `lineitem`.

use pg_approx_client_tests::{Database, Session, datasets::tpch};

use crate::star::{assert_close, exact, forced};

const ESTIMATED: [usize; 14] = [1, 3, 5, 6, 7, 8, 9, 10, 12, 14, 17, 18, 19, 21];

fn build(session: &mut Session, fraction: f64) {
    session.run(&format!(
        "SELECT approx.drop_synopsis('lineitem', if_exists => true);
         SELECT approx.create_synopsis('lineitem', '{{\"l_extendedprice * (1 - l_discount)\"}}', fraction => {fraction}, seed => 1)"
    ));
}

fn is_estimated(session: &mut Session, query: &str) -> bool {
    session
        .text(&format!("EXPLAIN {query}"))
        .contains("lineitem_sample")
}

#[test]
fn all_run_and_the_sums_are_estimated() {
    let mut session = forced(Database::fresh().connect());
    tpch::load(&mut session, 0.01).unwrap();
    // Queries 17 and 20 probe by part.
    session.run("CREATE INDEX ON lineitem (l_partkey)");
    let queries: Vec<String> = (1..=22).map(tpch::query).collect();
    let answers: Vec<_> = queries
        .iter()
        .map(|query| exact(&mut session, query))
        .collect();

    build(&mut session, 1.0);
    for ((number, query), answer) in (1..).zip(&queries).zip(&answers) {
        assert_eq!(
            is_estimated(&mut session, query),
            ESTIMATED.contains(&number),
            "query {number}"
        );
        assert_close(&session.rows(query), answer, 1e-9, query);
    }

    build(&mut session, 0.1);
    for ((number, query), answer) in (1..).zip(&queries).zip(&answers) {
        let rows = session.rows(query);
        match number {
            _ if ESTIMATED.contains(&number) => assert!(is_estimated(&mut session, query)),
            _ => assert_eq!(rows, *answer, "query {number}"),
        }
    }

    session.run("RESET approx.min_speedup");
    for (number, query) in (1..).zip(&queries) {
        let reasons =
            "SELECT string_agg(coalesce(reason, 'estimated'), '; ') FROM approx.explain($1)";
        let reasons: String = session.query_one(reasons, &[query]).unwrap().get(0);
        eprintln!("query {number}: {reasons}");
        match number {
            1 | 6 => assert_eq!(reasons, "estimated"),
            3 | 10 | 18 => assert!(reasons.contains("thin"), "{reasons}"),
            _ => (),
        }
    }

    session.run("SET approx.min_speedup = 0");
    // Query 14's share rests on about ten sampled rows, so one draw says little.
    const SEEDS: u32 = 8;
    let mut means = [(6, 0.0), (14, 0.0)];
    for seed in 1..=SEEDS {
        session.run(&format!(
            "SELECT approx.refresh_synopsis('lineitem', {seed})"
        ));
        for (number, mean) in &mut means {
            *mean += session.text(&queries[*number - 1]).parse::<f64>().unwrap() / f64::from(SEEDS);
        }
    }
    for (number, mean) in means {
        assert_close(
            &[vec![mean.to_string()]],
            &answers[number - 1],
            0.2,
            &queries[number - 1],
        );
    }
}
