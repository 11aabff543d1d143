//! Tests of the aggregates' internals that SQL cannot observe: reading numerics, and the error check.

#[pgrx::pg_schema]
mod tests {
    use pgrx::prelude::*;

    use crate::aggregate::check::{self, Check, Miss};
    use crate::pg::data::numeric::NumberType;
    use crate::pg::error::report;

    #[pg_test]
    fn a_numeric_reads_as_the_double_that_the_server_casts_it_to() {
        let numbers = "
            SELECT x, x::float8 FROM (
                SELECT round(sin(i)::numeric * 10::numeric ^ (i % 50 - 20), i % 23) FROM generate_series(1, 3000) i
                UNION ALL SELECT unnest('{0,9007199254740993,1e308,-5e-324,Infinity,-Infinity,NaN}'::numeric[])
            ) AS t (x)
            UNION ALL VALUES (1e400, 'Infinity'::float8), (-1e400, '-Infinity'), (1e-400, 0)";
        Spi::connect(|client| {
            for row in client.select(numbers, None, &[]).unwrap() {
                let datum = row
                    .get::<pgrx::AnyNumeric>(1)
                    .unwrap()
                    .into_datum()
                    .unwrap();
                // SAFETY: the datum is a numeric, and not null.
                let read = unsafe { NumberType::Numeric.read_f64(datum) };
                assert_eq!(
                    read.to_string(),
                    row.get::<f64>(2).unwrap().unwrap().to_string()
                );
            }
        });
    }

    /// Estimates a sum from `rows` independently sampled rows, each with probability 0.01.
    fn estimate(rows: u32) {
        let sum = "approx.estimate_sum(1, 0.01, 2 * i, 100, 100, 0, '')";
        Spi::run(&format!("SELECT {sum} FROM generate_series(1, {rows}) i")).unwrap();
    }

    fn miss_of(max_error: f64, run: impl FnOnce()) -> Option<Miss> {
        check::watch(Check::new(max_error, false, &[]), run)
            .1
            .shown
            .worst
    }

    #[pg_test]
    fn an_estimate_misses_when_it_is_wide_thin_or_empty() {
        assert_eq!(miss_of(0.1, || estimate(2000)), None);
        assert!(matches!(
            miss_of(0.01, || estimate(2000)),
            Some(Miss::Wide { .. })
        ));
        assert_eq!(
            miss_of(1000.0, || estimate(3)),
            Some(Miss::Thin { rows: 3 })
        );
        assert_eq!(miss_of(1000.0, || estimate(0)), Some(Miss::Empty));
    }

    #[pg_test]
    fn rows_that_are_known_to_be_whole_never_miss() {
        for query in [
            "SELECT approx.estimate_avg_ci(1, 1, 1, 100, 100, 1, '')",
            "SELECT approx.estimate_count(1, 1, 0, 0, 0, 0, '') WHERE false",
        ] {
            assert_eq!(miss_of(1e-9, || Spi::run(query).unwrap()), None);
        }
    }

    #[pg_test]
    fn the_gravest_miss_is_the_one_reported() {
        let miss = miss_of(0.01, || [2000, 3, 2000].into_iter().for_each(estimate));
        assert_eq!(miss, Some(Miss::Thin { rows: 3 }));
    }

    #[pg_test]
    fn an_inner_watch_leaves_the_outer_one_alone_even_when_it_fails() {
        let miss = miss_of(0.1, || {
            estimate(2000);
            let failed = report::attempt(|| {
                check::watch(Check::new(0.1, false, &[]), || {
                    estimate(0);
                    Spi::run("SELECT 1 / 0")
                })
            });
            assert!(failed.is_err());
            estimate(3);
        });
        // The inner check's worse miss (`Empty`) is not reported; the later miss in the outer check is.
        assert_eq!(miss, Some(Miss::Thin { rows: 3 }));
    }
}
