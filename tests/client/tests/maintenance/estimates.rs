//! Writes against a real sample, which must stay unbiased.

use std::io::Write;

use crate::support::{COLUMNS, Checks, build, insert, session, table};

const TENTH: &str = "fraction => 0.1";

#[test]
fn estimates_stay_unbiased_through_writes_that_favour_some_rows() {
    let mut session = session(&table(
        20_000,
        &format!("{TENTH}, group_by => '{{region}}'"),
    ));
    let writes = [
        &insert("t", 20_001, 30_000),
        "UPDATE t SET amount = amount * 1.9 WHERE id % 2 = 0",
        "UPDATE t SET amount = amount / 50 WHERE amount > 80",
        "UPDATE t SET amount = amount * 30 WHERE amount < 3",
        "UPDATE t SET region = 'r1' WHERE id % 5 = 0",
        "UPDATE t SET id = -id WHERE id % 3 = 0",
        "UPDATE t SET amount = amount + 1; UPDATE t SET amount = amount - 1",
        "DELETE FROM t WHERE amount < 20",
    ];
    for write in writes {
        session.run(write);
        session.assert_unbiased();
    }
}

#[test]
fn estimates_stay_unbiased_when_triggers_fire_out_of_order() {
    let mut session = session(&table(
        10_000,
        &format!("{TENTH}, group_by => '{{region}}'"),
    ));
    session.run(
        "CREATE FUNCTION there_and_back() RETURNS trigger LANGUAGE plpgsql AS $$
         BEGIN
             UPDATE t SET region = 'away' WHERE id = NEW.id;
             UPDATE t SET region = NEW.region WHERE id = NEW.id;
             RETURN NULL;
         END $$;
         CREATE TRIGGER a_first AFTER INSERT OR UPDATE ON t FOR EACH ROW
             WHEN (pg_trigger_depth() = 0) EXECUTE FUNCTION there_and_back()",
    );
    session.run(&insert("t", 10_001, 16_000));
    session.run("UPDATE t SET amount = 50 WHERE id <= 3000");
    session.assert_unbiased();
}

#[test]
fn a_small_update_leaves_the_sample_as_it_is() {
    let mut session = session(&table(5_000, TENTH));
    let sample = "SELECT id, approx_probability, approx_draw FROM t_stored ORDER BY id";
    let before = session.rows(sample);
    session.run("UPDATE t SET region = upper(region)");
    assert_eq!(session.rows(sample), before);
    session.assert_unbiased();
}

#[test]
fn a_new_huge_value_is_counted_exactly_at_once() {
    let mut session = session(&table(5_000, &format!("{TENTH}, outlier_rows => 100")));
    session.run("UPDATE t SET amount = 1e6 WHERE id = 1; SELECT approx.refresh_synopsis('t')");
    session.run("INSERT INTO t VALUES (-1, 'r1', 1e12), (-2, 'r1', -1e9), (-3, 'r1', 'NaN')");
    session.run("UPDATE t SET amount = 5e11 WHERE id = 2; UPDATE t SET amount = 50 WHERE id = 1");
    let outliers =
        "SELECT id FROM t_outliers_live WHERE id < 3 AND approx_probability = 1 ORDER BY id";
    assert_eq!(session.column::<i32>(outliers), [-3, -2, -1, 2]);

    session.run("DELETE FROM t WHERE id = -3");
    let query = "SELECT (approx_sum(amount) / 1.499e12)::float8 FROM t";
    session.assert_approximated(query);
    let estimate: f64 = session.value(query);
    assert!((estimate - 1.0).abs() < 1e-6, "{estimate}");

    session.run("REFRESH MATERIALIZED VIEW t_outliers");
    assert_eq!(
        session.text("SELECT count(*) FROM t_outliers WHERE id < 3"),
        "3"
    );
    assert_eq!(session.value::<f64>(query), estimate);
    session.assert_unbiased();
}

#[test]
fn a_row_whose_measure_fails_is_written_and_stored_for_certain() {
    let mut session = session(&format!(
        "CREATE TABLE t {COLUMNS}; {}
         SELECT approx.create_synopsis('t', '{{1 / amount}}', {TENTH})",
        insert("t", 1, 2_000)
    ));
    session.run("INSERT INTO t SELECT -i, 'r1', 0 FROM generate_series(1, 20) AS i");
    session.run("UPDATE t SET amount = 0 WHERE id BETWEEN 1 AND 20");
    let certain = "SELECT count(*) FROM t_synopsis WHERE amount = 0 AND approx_probability = 1";
    assert_eq!(session.text(certain), "40");
    session.assert_unbiased();
}

#[test]
fn a_group_that_is_stored_whole_stays_whole() {
    let mut session = session(&table(5_000, &format!("{TENTH}, group_by => '{{region}}'")));
    session.run("UPDATE t SET region = 'rare' WHERE id <= 5; SELECT approx.refresh_synopsis('t')");
    session.run("INSERT INTO t VALUES (-1, 'rare', 1); UPDATE t SET region = 'rare' WHERE id BETWEEN 6 AND 30");
    let rare = "SELECT count(*), min(approx_probability) FROM t_synopsis WHERE region = 'rare'";
    assert_eq!(session.rows(rare), [["31", "1"]]);
}

#[test]
fn copied_rows_are_stored_as_often_as_their_probability_says() {
    let mut session = session(&table(2_000, TENTH));
    let mut copy = session.copy_in("COPY t FROM STDIN").unwrap();
    (2_001..20_000).for_each(|id| writeln!(copy, "{id}\tr1\t{}", 1 + id % 100).unwrap());
    copy.finish().unwrap();
    session.assert_unbiased();
}

#[test]
fn a_time_zone_that_changes_before_the_triggers_fire_biases_nothing() {
    let mut session = session(&format!(
        "SET TimeZone = 'UTC';
         CREATE TABLE t (id int PRIMARY KEY, region text, amount numeric, at timestamptz DEFAULT '2024-01-01 10:00');
         {} UPDATE t SET at = '2024-01-02 10:00' WHERE id <= 5; {}
         CREATE FUNCTION travel() RETURNS trigger LANGUAGE plpgsql AS
             $$ BEGIN SET LOCAL TimeZone = 'UTC-9'; RETURN NULL; END $$;
         CREATE TRIGGER a_first AFTER INSERT OR UPDATE ON t FOR EACH ROW EXECUTE FUNCTION travel()",
        insert("t", 1, 3_000),
        build("t", &format!("{TENTH}, group_by => '{{at::date}}'"))
    ));
    // 16:00 is on the first day in UTC, and on the second, which is stored whole, nine hours east.
    session.run("UPDATE t SET at = at + interval '6 hours' WHERE id > 5");
    session.assert_unbiased();
    session.run("INSERT INTO t SELECT -id, region, amount, at FROM t");
    session.assert_unbiased();
}
