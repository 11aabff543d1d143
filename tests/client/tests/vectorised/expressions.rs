//! Both paths, and the table itself, agree on the expressions of every type.

use crate::generator::{
    CONDITIONS, EXACT_VALUES, FAILING_VALUES, FLOAT_VALUES, Generator, KEYS, LOOSE_KEYS, awkward,
    items,
};
use crate::support::{Comparison, ROUNDING, assert_all_exact, forced};

const ZONES: &str = "America/New_York; Australia/Lord_Howe; America/Sao_Paulo; Pacific/Apia;
    America/Havana; America/St_Johns";

const TIME_KEYS: &str = "date_trunc('hour', tz); date_trunc('day', tz); date_trunc('week', tz);
    date_trunc('month', at); date_trunc('minute', tz); date_trunc('year', tz); date_trunc('day', ts);
    date_trunc('day', tz, 'America/Havana'); date_trunc('month', d); tz::date; ts::timestamptz;
    extract(hour FROM tz); extract(minute FROM tz); extract(dow FROM tz); extract(day FROM tz);
    extract(isoyear FROM ts); extract(timezone FROM tz); date_part('month', tz); date_part('second', tz);
    to_char(tz, 'YYYY-MM-DD'); to_char(tz, 'HH24'); to_char(tz, 'YYYY-MM TZ'); to_char(tz, 'Dy AM');
    to_char(tz, 'YYYY OF'); to_char(ts, 'IYYY-IW'); to_char(tz, 'MI'); to_char(tz, 'DD SSSS');
    date_bin('15 minutes', at, '1800-01-01Z'); date_bin('1 day', at, '2001-01-01 00:07Z');
    (tz AT TIME ZONE 'America/New_York')::date; date_trunc('hour', tz AT TIME ZONE 'Australia/Lord_Howe');
    date_trunc('hour', ts AT TIME ZONE 'America/New_York'); (ts AT TIME ZONE 'America/Sao_Paulo')::date;
    floor(extract(epoch FROM tz) / 3600); extract(epoch FROM at)::int8 / 900;
    to_timestamp(floor(extract(epoch FROM at) / 300) * 300); (tz + interval '1 day')::date;
    date_trunc('hour', tz - interval '1 month'); tz + interval '1 day'; ts + interval '1 month';
    date_trunc('day', tz + interval '90 minutes'); tz::time < '02:00'; tz::timestamp < '2024-11-03 01:30'";

#[test]
fn every_key_makes_the_same_groups() {
    let plain = items(KEYS).into_iter().map(|key| (key, key));
    let query = |(key, shown)| format!("SELECT {shown}, count(*), sum(id) FROM w GROUP BY {key}");
    let queries = Vec::from_iter(plain.chain(LOOSE_KEYS).map(query));
    assert_all_exact(&mut forced(awkward()), &queries);
}

#[test]
fn every_condition_selects_the_same_rows() {
    let query = |condition| {
        format!(
            "SELECT sum(id), count(*) FILTER (WHERE NOT ({condition})) FROM w WHERE id % 2 = 0 OR ({condition})"
        )
    };
    let mut session = forced(awkward());
    session.run("SET timezone = 'America/New_York'");
    let conditions = items(CONDITIONS);
    assert_all_exact(&mut session, &Vec::from_iter(conditions.iter().map(query)));
}

#[test]
fn conditions_that_the_planner_negates_select_the_same_rows() {
    let query = |condition| format!("SELECT sum(id) FROM w WHERE NOT ({condition})");
    let conditions = items(
        "i8 > 5; t > 'a' AND b; i4 IN (1, 2); f8 < f4; tz >= '2024-01-01'; n = 1 OR e = 'sad'",
    );
    let queries = Vec::from_iter(conditions.iter().map(query));
    assert_all_exact(&mut forced(awkward()), &queries);
}

#[test]
fn integers_and_numerics_add_up_to_the_last_digit() {
    let query = |it| format!("SELECT id % 60, sum({it}), avg({it}), count({it}) FROM w GROUP BY 1");
    let queries = Vec::from_iter(items(EXACT_VALUES).into_iter().map(query));
    assert_all_exact(&mut forced(awkward()), &queries);
}

#[test]
fn errors_are_those_of_the_table_and_come_only_from_selected_rows() {
    let tame = "i2 BETWEEN 1 AND 9 AND i4 BETWEEN 1 AND 99 AND i8 BETWEEN 1 AND 99 AND n > 0
        AND huge BETWEEN 0 AND 9 AND odd BETWEEN 0 AND 9 AND f8 BETWEEN 1 AND 9 AND far BETWEEN 1 AND 9";
    let query = |value| {
        [
            format!("SELECT sum({value}) FROM w"),
            format!("SELECT sum({value}) FILTER (WHERE {tame}) FROM w"),
        ]
    };
    let mut queries = Vec::from_iter(items(FAILING_VALUES).into_iter().flat_map(query));
    queries.extend(items(
        "SELECT sum(t::int) FROM w WHERE t ~ '^[0-9]+$';
         SELECT t::int, count(*) FROM w WHERE t ~ '^[0-9]+$' GROUP BY 1;
         SELECT sum(CASE WHEN t = '12' AND b THEN t::int END) FROM w;
         SELECT count(*) FROM w WHERE i2 = 0 OR 10 / i2 > 1;
         SELECT sum(10 / i2) FROM w JOIN dim ON k = i2 AND rate > 0;
         SELECT sum(10 / k) FROM w JOIN dim ON k = i2 WHERE i2 * i2::int > 0;
         SELECT date_bin('1 hour', tz, '1800-01-01Z'), count(*) FROM w WHERE isfinite(tz) GROUP BY 1;
         SELECT sum(far) FROM w;
         SELECT sum(1 / (id - id)) FROM w WHERE t = 'absent'",
    ).into_iter().map(str::to_owned));
    assert_all_exact(&mut forced(awkward()), &queries);
}

#[test]
fn time_buckets_follow_the_changes_of_the_clocks() {
    let (mut session, mut comparison) = (forced(awkward()), Comparison::default());
    // Each key is tried in every other zone.
    for (number, zone) in items(ZONES).into_iter().enumerate() {
        session.run(&format!("SET timezone = '{zone}'"));
        for key in items(TIME_KEYS).into_iter().skip(number % 2).step_by(2) {
            let query = format!("SELECT {key}, sum(id) FROM w GROUP BY 1");
            comparison.add(&mut session, &query, true, 0.0);
        }
    }
    comparison.assert_agreed(0);
}

/// Nine in ten of the queries must be vectorised.
fn assert_generated(seed: u64, table: &str, values: &str, functions: &str, tolerance: f64) {
    const QUERIES: usize = 50;
    let (mut session, mut comparison) = (forced(awkward()), Comparison::default());
    let mut generator = Generator::new(seed);
    let count = if values == FAILING_VALUES { 1 } else { 3 };
    for _ in 0..QUERIES {
        session.run(&format!("SET timezone = '{}'", generator.pick(ZONES)));
        let query = generator.query(table, values, functions, count);
        comparison.add(&mut session, &query, table == "w", tolerance);
    }
    comparison.assert_agreed(QUERIES / 10);
}

#[test]
fn generated_queries_on_a_whole_synopsis_equal_the_table() {
    assert_generated(1, "w", EXACT_VALUES, "sum; avg; count", 0.0);
    assert_generated(2, "w", FLOAT_VALUES, "sum; avg; count", ROUNDING);
    assert_generated(3, "w", FAILING_VALUES, "sum; count", 0.0);
}

#[test]
fn generated_queries_on_a_sample_agree_with_their_intervals() {
    let functions = "sum; avg; count; approx_sum_ci; approx_avg_ci; approx_count_ci";
    let values = "m; i2; n; odd; dn; n * dn; length(t); i4::int8 * dp; f8; f8 - f4; b::int";
    assert_generated(4, "s", values, functions, 1e-6);
    assert_generated(5, "s", FAILING_VALUES, "count; approx_count_ci", 1e-6);
}
