//! The synopses to build, and the queries that each is scored on.

use std::path::Path;

use pg_approx_client_tests::Session;
use pg_approx_client_tests::datasets::heavy_tailed::{self, Order};

use crate::data;
use crate::options::Options;

/// One synopsis definition.
pub struct Case {
    pub table: &'static str,
    pub measures: &'static str,
    /// Given to the `auto` method only: the paper's methods have nothing like it.
    pub group_by: Option<&'static str>,
    pub workload: Vec<String>,
    pub sets: Vec<Set>,
}

/// Queries that are scored together.
pub struct Set {
    pub name: String,
    pub queries: Vec<String>,
    /// The most error, in percent, that `auto` should have.
    pub target: Option<f64>,
}

impl Case {
    fn new(table: &'static str, measures: &'static str, sets: Vec<Set>) -> Self {
        Self {
            table,
            measures,
            group_by: None,
            workload: Vec::new(),
            sets,
        }
    }

    fn grouped_by(mut self, group_by: &'static str) -> Self {
        self.group_by = Some(group_by);
        self
    }
}

/// A sum of each measure, by `group` unless that is empty.
fn sums(name: &str, from: &str, group: &str, measures: &[&str]) -> Set {
    let query = |measure| match group {
        "" => format!("SELECT sum({measure}) FROM {from}"),
        _ => format!("SELECT {group}, sum({measure}) FROM {from} GROUP BY 1"),
    };
    Set {
        name: name.to_owned(),
        queries: measures.iter().map(query).collect(),
        target: None,
    }
}

pub fn retail(folder: &Path) -> [Case; 3] {
    let set = |name, target| Set {
        name: format!("Online Retail, `{name}`"),
        queries: data::retail::queries(folder, name),
        target: Some(target),
    };
    let case = |sets| Case::new("retail", r#"{"quantity * unit_price", quantity}"#, sets);
    [
        case(vec![set("total", 1.2), set("by_month", 3.4)]),
        case(vec![set("by_country", 2.1)]).grouped_by("{country}"),
        Case {
            workload: data::retail::queries(folder, "train"),
            ..case(vec![set("test", 3.4), set("drift", 37.0)])
        },
    ]
}

pub fn geonames() -> [Case; 2] {
    let set = |name, group| sums(name, "places", group, &["population"]);
    let case = |sets| Case::new("places", "{population}", sets);
    [
        case(vec![
            set("GeoNames, total", ""),
            set("GeoNames, by 10° of latitude", "floor(latitude / 10)"),
        ]),
        case(vec![set("GeoNames, by country", "country")]).grouped_by("{country}"),
    ]
}

pub fn flights() -> [Case; 2] {
    let set = |name, from, group| sums(name, from, group, &["distance", "air_time"]);
    let case = |sets| Case::new("flights", "{distance, air_time}", sets);
    let with_airlines = "flights JOIN airlines USING (carrier)";
    [
        case(vec![
            set("Flights, total", "flights", ""),
            set("Flights, by month", "flights", "month"),
            set("Flights, by destination", "flights", "dest"),
            sums("Flights, count by hour", "flights", "hour", &["1"]),
        ]),
        case(vec![set(
            "Flights, by airline",
            with_airlines,
            "airlines.name",
        )])
        .grouped_by("{carrier}"),
    ]
}

/// Also creates the table.
pub fn generated(session: &mut Session, options: &Options) -> Case {
    let rows = options.rows(500_000).max(50_000);
    heavy_tailed::create(session, "sales", rows, Order::Random, 1).expect("the table is created");
    let sets = vec![sums("Generated 80/20, 20 groups", "sales", "g", &["x"])];
    Case::new("sales", "{x}", sets).grouped_by("{g}")
}
