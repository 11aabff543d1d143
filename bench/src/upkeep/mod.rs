//! A synopsis that looks after itself. Both suites use a table of events with one partition for each day.

pub mod concurrent;
pub mod soak;

const CREATE: &str = "CREATE TABLE events (id bigint, at timestamptz, region varchar(8), amount float8, PRIMARY KEY (id, at))
                      PARTITION BY RANGE (at)";

/// The rows of `events`, with ids that follow their times.
#[derive(Clone, Copy)]
struct Events {
    per_day: i64,
}

impl Events {
    /// The statement that adds the rows from `first` to `last` to `table`.
    fn insert(self, table: &str, first: i64, last: i64) -> String {
        format!(
            "INSERT INTO {table} (id, at, region, amount)
             SELECT id, timestamptz '2026-01-01' + id * interval '24 hours' / {}, 'r' || floor(random() ^ 2 * 5), (1 - random()) ^ -0.7
             FROM generate_series({first}::bigint, {last}) AS id",
            self.per_day
        )
    }

    /// The statements that make a table with all rows of a day.
    fn load(self, day: i64) -> String {
        let insert = self.insert(
            &format!("day_{day}"),
            day * self.per_day,
            (day + 1) * self.per_day - 1,
        );
        format!("CREATE TABLE day_{day} (LIKE events INCLUDING ALL); {insert}")
    }
}

fn bounds(day: i64) -> String {
    let start = |day| format!("timestamptz '2026-01-01' + {day} * interval '24 hours'");
    format!("FOR VALUES FROM ({}) TO ({})", start(day), start(day + 1))
}

fn attach(day: i64) -> String {
    format!(
        "ALTER TABLE events ATTACH PARTITION day_{day} {}",
        bounds(day)
    )
}
