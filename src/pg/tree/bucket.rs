//! Recognising the expressions that cut time into buckets.

use pgrx::pg_sys;

use super::Node;
use crate::pg::catalog::function;

const MINUTE: f64 = 60.0;
const HOUR: f64 = 3600.0;
const DAY: f64 = 86_400.0;

/// Units of time: the start of the name, the least seconds in one, and how many values `extract` gives.
const UNITS: [(&str, f64, Option<usize>); 14] = [
    ("min", MINUTE, Some(60)),
    ("hour", HOUR, Some(24)),
    ("day", DAY, Some(31)),
    ("dow", DAY, Some(7)),
    ("isodow", DAY, Some(7)),
    ("doy", DAY, Some(366)),
    ("week", 7.0 * DAY, Some(53)),
    ("mon", 28.0 * DAY, Some(12)),
    ("quarter", 90.0 * DAY, Some(4)),
    ("year", 365.0 * DAY, None),
    ("isoyear", 364.0 * DAY, None),
    ("decade", 365.0 * DAY, None),
    ("centur", 365.0 * DAY, None),
    ("millenn", 365.0 * DAY, None),
];

/// A function of a time that is constant on each of a series of intervals. Of two times that are at most
/// `seconds` apart and have one offset from UTC, equal results imply the same result for all times between.
pub struct Buckets {
    /// The argument, a date or a timestamp.
    pub time: Node,
    /// The length of the shortest bucket, but for a change of the clocks.
    pub seconds: f64,
    /// How many results there are, if they repeat.
    pub cycle: Option<usize>,
    /// The time zone, if the call names one.
    pub zone: Option<Node>,
}

impl Node {
    /// The name of the built-in function that this node calls. Empty if there is none.
    pub fn built_in_name(self) -> String {
        self.function()
            .filter(|&called| function::is_built_in(called))
            .map(function::name)
            .unwrap_or_default()
    }

    /// Whether this node calls TimescaleDB's `time_bucket`.
    pub fn is_time_bucket(self) -> bool {
        self.function().is_some_and(|called| {
            function::is_of_extension(called, c"timescaledb", &["time_bucket"])
        })
    }

    /// This call as buckets. Its constants must have been folded.
    pub fn as_buckets(self) -> Option<Buckets> {
        let text = |node: Node| node.cast::<pg_sys::Const>()?.text();
        let unit = |node: Node| {
            let name = text(node)?.to_lowercase();
            UNITS.into_iter().find(|unit| name.starts_with(unit.0))
        };
        let (name, arguments) = (self.built_in_name(), self.children());
        let (time, seconds, cycle) = match (name.as_str(), &arguments[..]) {
            ("date_trunc", &[field, time, ..]) => (time, unit(field)?.1, None),
            ("extract" | "date_part", &[field, time]) => {
                unit(field).map(|unit| (time, unit.1, unit.2))?
            }
            ("to_char", &[time, format]) => {
                (time, finest_unit(&text(format)?.to_uppercase())?, None)
            }
            ("date", &[time]) => (time, DAY, None),
            ("date_bin", &[width, time, origin]) if origin.vars().is_empty() => {
                (time, number(width)?, None)
            }
            (name, _) if rounds(name) => self
                .epoch_slope()
                .map(|(time, slope)| (time, slope.recip(), None))?,
            (_, &[width, time, ref options @ ..])
                if self.is_time_bucket()
                    && options.iter().all(|option| option.vars().is_empty()) =>
            {
                // A month counts as 30 days, and may have 28.
                (
                    time,
                    number(width).map(|seconds| {
                        if seconds < 28.0 * DAY {
                            seconds
                        } else {
                            seconds * 0.9
                        }
                    })?,
                    None,
                )
            }
            _ => return None,
        };
        let zone = arguments
            .get(2)
            .copied()
            .filter(|zone| zone.type_oid() == pg_sys::TEXTOID);
        let is_fixed = zone.is_none_or(|zone| zone.vars().is_empty());
        (time.is_time() && is_fixed && seconds >= 1.0 && seconds.is_finite()).then_some(Buckets {
            time,
            seconds,
            cycle,
            zone,
        })
    }

    /// The time that this call converts to another zone or type, or adds a constant to.
    pub fn shifted_time(self) -> Option<Node> {
        let (name, arguments) = (self.built_in_name(), self.children());
        let time = match (name.as_str(), &arguments[..]) {
            ("timestamp" | "timestamptz", &[time]) => time,
            ("timezone", &[zone, time]) if zone.vars().is_empty() => time,
            (name, &[time, span])
                if name.ends_with("_interval")
                    && number(span).is_some_and(|span| span.abs() < 28.0 * DAY) =>
            {
                time
            }
            _ => return None,
        };
        (time.is_time() && self.is_time()).then_some(time)
    }

    /// For an expression of one timestamp column: the seconds in the shortest interval on which it is
    /// constant. `None` if it is not known to be constant on any.
    pub fn shortest_bucket(self) -> Option<f64> {
        if self.is::<pg_sys::Var>() {
            return None;
        }
        match self.as_buckets() {
            Some(buckets) if buckets.time.unshifted().is::<pg_sys::Var>() => Some(buckets.seconds),
            _ => (self.children().into_iter()).try_fold(f64::INFINITY, |least, part| {
                Some(least.min(part.shortest_bucket()?))
            }),
        }
    }

    /// Whether this is a time column, or a function of one that keeps its order but for a change of the clocks.
    pub fn follows_time(self) -> bool {
        let time = self.unshifted();
        match time.as_buckets() {
            Some(buckets) => time.is_time() && buckets.time.follows_time(),
            None => time.is::<pg_sys::Var>(),
        }
    }

    fn unshifted(self) -> Node {
        let time = self.without_relabelling();
        time.shifted_time().map_or(time, Node::unshifted)
    }

    fn is_time(self) -> bool {
        [
            pg_sys::DATEOID,
            pg_sys::TIMESTAMPOID,
            pg_sys::TIMESTAMPTZOID,
        ]
        .contains(&self.type_oid())
    }

    /// For a monotone function of `extract(epoch FROM time)`: the time, and how much the result changes in a second.
    fn epoch_slope(self) -> Option<(Node, f64)> {
        let (name, arguments) = (self.built_in_name(), self.children());
        let scaled = |node: Node, factor: f64| {
            node.epoch_slope()
                .map(|(time, slope)| (time, slope * factor.abs()))
        };
        let is_sum = ["pl", "mi", "_add", "_sub"]
            .iter()
            .any(|suffix| name.ends_with(suffix));
        match (name.as_str(), &arguments[..]) {
            ("extract" | "date_part", &[field, time]) => {
                let field = field.cast::<pg_sys::Const>()?.text()?;
                field.eq_ignore_ascii_case("epoch").then_some((time, 1.0))
            }
            ("numeric" | "float8", &[x]) => x.epoch_slope(),
            (name, &[x]) if rounds(name) => x.epoch_slope(),
            (name, &[x, divisor]) if name.ends_with("div") => scaled(x, number(divisor)?.recip()),
            (name, &[x, factor]) if name.ends_with("mul") => scaled(x, number(factor)?),
            (_, &[x, offset]) if is_sum && number(offset).is_some() => x.epoch_slope(),
            _ => None,
        }
    }
}

/// Whether the function of this name gives whole numbers.
fn rounds(name: &str) -> bool {
    ["floor", "ceil", "ceiling", "round", "trunc", "int4", "int8"].contains(&name)
        || name.starts_with("int") && name.ends_with("div")
}

fn number(node: Node) -> Option<f64> {
    node.cast::<pg_sys::Const>()?.magnitude()
}

/// The seconds in the finest unit that a pattern of `to_char` may show, unless that is finer than a minute.
fn finest_unit(pattern: &str) -> Option<f64> {
    let has = |codes: &[&str]| codes.iter().any(|code| pattern.contains(code));
    match () {
        () if has(&["SS", "MS", "US", "FF"]) => None,
        () if has(&["MI"]) => Some(MINUTE),
        () if has(&["HH", "AM", "PM", "A.M.", "P.M.", "TZ", "OF"]) => Some(HOUR),
        () => Some(DAY),
    }
}
