//! Running one query on the vectorised path, on the row path and on the table, and comparing the three.

use pg_approx_client_tests::postgres::SimpleQueryMessage;
use pg_approx_client_tests::{Database, Session};

/// The relative difference that the order of floating-point additions can make.
pub const ROUNDING: f64 = 1e-9;

/// The sorted rows of a query, or its SQLSTATE.
pub type Outcome = Result<Vec<Vec<String>>, String>;

/// A session that estimates plain aggregates wherever it can, with no error target.
pub fn forced(database: &Database) -> Session {
    let mut session = database.connect();
    session.run("SET approx.mode = auto; SET approx.min_speedup = 0");
    session
}

/// The text after `label` in the first line of a plan that has it.
pub fn line(plan: &str, label: &str) -> String {
    let found = plan.lines().find_map(|it| it.trim().strip_prefix(label));
    found.unwrap_or("none").to_owned()
}

/// The path that the query takes when it runs.
#[track_caller]
pub fn path(session: &mut Session, query: &str) -> String {
    line(&session.text(&format!("EXPLAIN ANALYZE {query}")), "Path: ")
}

#[track_caller]
pub fn outcome(session: &mut Session, query: &str) -> Outcome {
    let messages = session.simple_query(query).map_err(|error| {
        let code = error.code().unwrap_or_else(|| panic!("{error} in {query}"));
        code.code().to_owned()
    })?;
    let mut rows: Vec<Vec<String>> = Vec::new();
    for message in messages {
        if let SimpleQueryMessage::Row(row) = message {
            let cell = |index| row.get(index).unwrap_or("NULL").to_owned();
            rows.push((0..row.len()).map(cell).collect());
        }
    }
    rows.sort();
    Ok(rows)
}

/// The outcome while a setting is off. A prepared statement is planned again for it.
#[track_caller]
pub fn without(session: &mut Session, setting: &str, query: &str) -> Outcome {
    let before = session.text(&format!("SHOW {setting}"));
    session.run(&format!("SET {setting} = off; DISCARD PLANS"));
    let result = outcome(session, query);
    session.run(&format!("SET {setting} = {before}; DISCARD PLANS"));
    result
}

/// The fields of an interval are compared one by one.
pub fn are_close(this: &str, that: &str, tolerance: f64) -> bool {
    let fields = |cell: &str| Vec::from_iter(cell.split(['(', ',', ')']).map(str::to_owned));
    let is_close = |(a, b): (&String, &String)| match (a.parse::<f64>(), b.parse::<f64>()) {
        (Ok(x), Ok(y)) if x.is_finite() && y.is_finite() && tolerance > 0.0 => {
            (x - y).abs() <= tolerance * x.abs().max(y.abs()).max(1e3)
        }
        _ => a == b,
    };
    let (this, that) = (fields(this), fields(that));
    this.len() == that.len() && this.iter().zip(&that).all(is_close)
}

/// The first difference between two outcomes.
pub fn difference(this: &Outcome, that: &Outcome, tolerance: f64) -> Option<String> {
    let (Ok(these), Ok(those)) = (this, that) else {
        let [this, that] = [this, that].map(|it| it.as_ref().map(Vec::len));
        return (this != that).then(|| format!("{this:?} against {that:?}"));
    };
    let differ = |(a, b): &(&Vec<String>, &Vec<String>)| {
        !a.iter().zip(*b).all(|(a, b)| are_close(a, b, tolerance))
    };
    let first = these.iter().zip(those).find(differ);
    let (these, those) = (these.len(), those.len());
    (first.is_some() || these != those).then(|| format!("{these} against {those} rows, {first:?}"))
}

/// Collects disagreements, so that one run shows them all.
#[derive(Default)]
pub struct Comparison {
    pub faults: Vec<String>,
    /// The queries that did not take the vectorised path, each with the reason.
    pub refused: Vec<String>,
}

impl Comparison {
    /// Compares the vectorised path with the row path, and with the table if the synopsis is whole.
    #[track_caller]
    pub fn add(&mut self, session: &mut Session, query: &str, is_whole: bool, tolerance: f64) {
        let plan = outcome(session, &format!("EXPLAIN ANALYZE {query}"))
            .or_else(|_| outcome(session, &format!("EXPLAIN {query}")))
            .unwrap_or_else(|code| panic!("{code} in planning {query}"));
        let path = line(&plan.concat().join("\n"), "Path: ");
        if !path.starts_with("vectorised") {
            self.refused.push(format!("{path}: {query}"));
        }
        let found = outcome(session, query);
        let oracles = ["approx.vectorize", "approx.mode"];
        for setting in &oracles[..1 + usize::from(is_whole)] {
            let expected = without(session, setting, query);
            if let Some(difference) = difference(&found, &expected, tolerance) {
                let zone = session.text("SHOW timezone");
                self.faults
                    .push(format!("{query}\n  in {zone}, {setting} off: {difference}"));
            }
        }
    }

    #[track_caller]
    pub fn assert_agreed(&self, allowed_refusals: usize) {
        assert!(self.faults.is_empty(), "{}", self.faults.join("\n"));
        let refused = &self.refused;
        assert!(refused.len() <= allowed_refusals, "{}", refused.join("\n"));
    }
}

/// Asserts that each query is vectorised, and agrees exactly with the row path and the table.
#[track_caller]
pub fn assert_all_exact(session: &mut Session, queries: &[impl AsRef<str>]) {
    let mut comparison = Comparison::default();
    for query in queries {
        comparison.add(session, query.as_ref(), true, 0.0);
    }
    comparison.assert_agreed(0);
}

/// A table `t` of 40,000 orders with a heavy-tailed `amount`, and a synopsis with these further arguments.
pub fn orders(arguments: &str) -> Database {
    let database = Database::fresh();
    database.connect().run(&format!(
        "SELECT setseed(0.25);
         CREATE TABLE t AS
         SELECT i AS id, i % 4 AS shop, (random() ^ 3 * 8000)::int AS buyer, round((1 / random() ^ 0.7)::numeric, 2) AS amount,
                (random() * 9)::int AS items, 1e15::int8 + (random() * 100)::int AS serial,
                (random() * 50)::numeric::money AS fee, justify_hours(random() * interval '90 hours') AS wait
         FROM generate_series(1, 40000) AS i;
         ALTER TABLE t ADD PRIMARY KEY (id); ANALYZE t;
         SELECT approx.create_synopsis('t', {arguments})"
    ));
    database
}

/// What `EXPLAIN ANALYZE` says of the answer.
#[track_caller]
pub fn answer(session: &mut Session, query: &str) -> String {
    line(
        &session.text(&format!("EXPLAIN ANALYZE {query}")),
        "Answer: ",
    )
}

/// The share of the intervals of `estimate` by shop that hold `exact`, over several builds.
pub fn share_held(session: &mut Session, pairs: &[(&str, &str)]) -> f64 {
    let (mut held, mut all) = (0, 0);
    for seed in 1..=8 {
        session.run(&format!("SELECT approx.refresh_synopsis('t', {seed})"));
        for (estimate, exact) in pairs {
            let query = format!("SELECT shop, {estimate} AS e FROM t GROUP BY 1");
            assert!(path(session, &query).starts_with("vectorised"), "{query}");
            let holds: Vec<bool> = session.column(&format!(
                "SELECT truth BETWEEN (e).low AND (e).high AND (e).high - (e).low < truth
                 FROM ({query}) AS a JOIN (SELECT shop, {exact} AS truth FROM t GROUP BY 1) AS b USING (shop)"
            ));
            (held, all) = (
                held + holds.iter().filter(|&&holds| holds).count(),
                all + holds.len(),
            );
        }
    }
    held as f64 / all as f64
}
