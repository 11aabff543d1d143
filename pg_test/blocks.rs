//! Thresholds, outlier indexes and weighted samples.

#[pgrx::pg_schema]
mod tests {
    use pgrx::prelude::*;

    fn text(sql: &str) -> String {
        Spi::get_one(&format!("SELECT ({sql})::text"))
            .unwrap()
            .unwrap()
    }

    fn thresholds_of(values: &str, max_outliers: u32) -> String {
        Spi::run(&format!(
            "DROP TABLE IF EXISTS t; CREATE TABLE t (x) AS {values}"
        ))
        .unwrap();
        text(&format!(
            "SELECT (low, high, outlier_rows) FROM approx.outlier_thresholds('t', 'x', {max_outliers})"
        ))
    }

    #[pg_test]
    fn thresholds_equal_a_brute_force_in_sql() {
        Spi::run("SELECT setseed(0.5); CREATE TABLE t (x numeric)").unwrap();
        for cap in [0, 1, 3, 10, 25, 39, 100] {
            Spi::run("TRUNCATE t; INSERT INTO t SELECT round(tan(random() * 3.1)::numeric) FROM generate_series(1, 40)")
                .unwrap();
            let agrees = text(&format!(
                "SELECT abs(stddev_after - (
                     SELECT min(spread) FROM (
                         SELECT stddev_pop(t.x) AS spread
                         FROM (SELECT DISTINCT x FROM t) AS a, (SELECT DISTINCT x FROM t) AS b, t
                         WHERE t.x BETWEEN a.x AND b.x GROUP BY a.x, b.x HAVING count(*) >= 40 - {cap}) AS windows
                 )) < 1e-9 AND outlier_rows = (SELECT count(*) FROM t WHERE x < low OR x > high)
                 FROM approx.outlier_thresholds('t', 'x', {cap})"
            ));
            assert_eq!(agrees, "true", "cap {cap}");
        }
    }

    #[pg_test]
    fn thresholds_keep_digits_that_a_double_loses() {
        let offsets = "FROM unnest('{90, 3, 2, 2, 1, 0}'::int[]) AS n";
        assert_eq!(
            thresholds_of(&format!("SELECT 9223372036854775807 - n {offsets}"), 1),
            "(9223372036854775804,9223372036854775807,1)"
        );
        let stem = "1".to_owned() + &"0".repeat(38);
        assert_eq!(
            thresholds_of(&format!("SELECT 1e39 + n {offsets}"), 1),
            format!("({stem}0,{stem}3,1)")
        );
        assert_eq!(
            thresholds_of("VALUES (1e15::float8), (1.25), (1.5), (1), (-1e15), (9)", 3),
            "(1,1.5,3)"
        );
    }

    #[pg_test]
    fn thresholds_handle_no_values_and_values_that_are_not_finite() {
        assert_eq!(thresholds_of("SELECT NULL::int", 5), "(,,0)");
        let special = "VALUES ('NaN'::float8), ('-Infinity'), (1), (2), (NULL)";
        assert_eq!(thresholds_of(special, 2), "(1,2,2)");
        assert_eq!(thresholds_of(special, 1), "(-Infinity,NaN,0)");
    }

    #[pg_test]
    fn an_outlier_index_holds_the_rows_outside_its_thresholds() {
        Spi::run("CREATE TABLE t AS SELECT tan(n)::real AS x FROM generate_series(1, 1000) AS n")
            .unwrap();
        assert_eq!(
            text("SELECT approx.create_outlier_index('t', 'x', 30)"),
            "t_outliers"
        );
        assert_eq!(
            text("SELECT (count(*), min(x) < 0, max(x) > 0) FROM t_outliers"),
            "(30,t,t)"
        );
        assert_eq!(
            text(r#"SELECT approx.create_outlier_index('t', 'x * 2', 5, '"Big"')"#),
            r#""Big""#
        );
    }

    #[pg_test]
    fn a_huge_weight_is_capped_and_the_size_kept() {
        Spi::run(
            "CREATE TABLE t AS SELECT 0 AS gone, n, CASE n WHEN 5 THEN 1e12 ELSE 1 END AS w
             FROM generate_series(1, 1001) AS n;
             ALTER TABLE t DROP COLUMN gone",
        )
        .unwrap();
        let drawn = text(
            "SELECT (count(*), min(probability), max(probability), max((sampled).n) FILTER (WHERE probability = 1))
             FROM approx.weighted_sample(NULL::t, 11, 'w', seed => 1)",
        );
        assert_eq!(drawn, "(11,0.01,1,5)");
    }

    #[pg_test]
    fn sampled_rows_come_as_often_as_their_probability() {
        Spi::run("CREATE TABLE t AS SELECT n FROM generate_series(1, 20) AS n").unwrap();
        let worst = text(
            "SELECT count(*) = 10 AND max(abs(times - 400 * p) / sqrt(400 * p * (1 - p))) < 4 FROM (
                 SELECT count(*) AS times, probability AS p
                 FROM generate_series(1, 400) AS seed, approx.weighted_sample(NULL::t, 4, 'n', 'n % 2 = 0', seed)
                 GROUP BY sampled, probability) AS rows",
        );
        assert_eq!(worst, "true");
    }
}
