//! The planner hook, tested with SQL that runs inside the server.

#[pgrx::pg_schema]
mod tests {
    use pgrx::prelude::*;

    /// The paper's Example 1: 9,900 rows of 1 and 100 rows of 1,000.
    fn create_example() {
        Spi::run(
            "CREATE TABLE example AS
             SELECT id, CASE WHEN id % 100 = 0 THEN 1000 ELSE 1 END AS x FROM generate_series(1, 10000) id;
             ANALYZE example;
             SELECT approx.create_synopsis('example', '{x}', max_rows => 200, outlier_rows => 100, method => 'uniform')",
        )
        .unwrap();
    }

    fn reason(query: &str) -> Option<String> {
        Spi::get_one_with_args("SELECT reason FROM approx.explain($1)", &[query.into()]).unwrap()
    }

    #[pg_test]
    fn a_query_on_the_table_reads_its_synopsis() {
        create_example();
        assert_eq!(reason("SELECT approx_sum(x) FROM example"), None);
        assert_eq!(
            Spi::get_one("SELECT approx_sum(x) FROM example"),
            Ok(Some(109_900_i64))
        );
        assert_eq!(
            Spi::get_one("SELECT (approx_sum_ci(x)).sample_rows FROM example"),
            Ok(Some(100_i64))
        );
    }

    #[pg_test]
    fn a_refused_query_is_exact_and_has_a_reason() {
        create_example();
        let query = "SELECT approx_count(DISTINCT id) FROM example";
        assert!(reason(query).is_some_and(|reason| reason.contains("distinct_on")));
        assert_eq!(Spi::get_one(query), Ok(Some(10_000_i64)));
    }

    #[pg_test]
    fn a_missed_target_gives_the_exact_answer() {
        create_example();
        Spi::run("SET LOCAL approx.max_error = 0.001; SET LOCAL approx.min_speedup = 0").unwrap();
        let query = "SELECT approx_count(*) FROM example WHERE id <= 1234";
        assert_eq!(reason(query), None);
        assert_eq!(Spi::get_one(query), Ok(Some(1234_i64)));
    }
}
