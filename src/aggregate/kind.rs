//! The one list of the aggregates that a synopsis can estimate.

use pgrx::pg_sys::Oid;

use crate::pg::catalog::extension::Extension;
use crate::pg::catalog::function;
use stats::dispersion::Form;

/// How the result of an aggregate is found from the stored rows.
#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
pub enum Estimator {
    /// From weighted totals.
    Total,
    Dispersion(Form),
    Percentile {
        is_continuous: bool,
    },
    /// From a sample of keys.
    Distinct,
    /// It is never estimated, only proven by the outlier index.
    Extreme {
        is_greatest: bool,
    },
}

/// An aggregate that can be estimated, and what its estimate is computed from.
#[derive(Debug)]
pub struct Kind {
    /// The name of the built-in aggregate. The install script derives the names of ours from it.
    pub name: &'static str,
    pub estimator: Estimator,
    /// Whether the estimate depends on the values of the argument.
    pub uses_values: bool,
    /// Whether the estimate depends on the number of rows.
    pub uses_count: bool,
}

impl Kind {
    const fn new(name: &'static str, estimator: Estimator) -> Self {
        Self {
            name,
            estimator,
            uses_values: true,
            uses_count: true,
        }
    }

    const fn dispersion(name: &'static str, is_root: bool, of_population: bool) -> Self {
        Self::new(
            name,
            Estimator::Dispersion(Form {
                is_root,
                of_population,
            }),
        )
    }

    pub fn is_extreme(&self) -> bool {
        matches!(self.estimator, Estimator::Extreme { .. })
    }

    /// Whether its state is that of `sum`, which a count of the same argument can then use too.
    pub fn has_sum_state(&self) -> bool {
        self.estimator == Estimator::Total && self.uses_values
    }
}

/// A count with DISTINCT.
pub const DISTINCT_COUNT: Kind = Kind::new("count", Estimator::Distinct);

const KINDS: &[Kind] = &[
    Kind {
        uses_count: false,
        ..Kind::new("sum", Estimator::Total)
    },
    Kind {
        uses_values: false,
        ..Kind::new("count", Estimator::Total)
    },
    Kind::new("avg", Estimator::Total),
    Kind::dispersion("stddev", true, false),
    Kind::dispersion("stddev_samp", true, false),
    Kind::dispersion("stddev_pop", true, true),
    Kind::dispersion("variance", false, false),
    Kind::dispersion("var_samp", false, false),
    Kind::dispersion("var_pop", false, true),
    Kind::new(
        "percentile_cont",
        Estimator::Percentile {
            is_continuous: true,
        },
    ),
    Kind::new(
        "percentile_disc",
        Estimator::Percentile {
            is_continuous: false,
        },
    ),
    Kind::new("min", Estimator::Extreme { is_greatest: false }),
    Kind::new("max", Estimator::Extreme { is_greatest: true }),
];

/// An aggregate function of a listed [`Kind`], as a query may call it.
#[derive(Clone)]
pub struct Signature {
    pub kind: &'static Kind,
    /// Whether it is one of our `approx_` forms.
    pub explicit: bool,
    /// Whether it is a `_ci` form.
    pub interval: bool,
    /// The declared type of the aggregated argument. `None` for `*`.
    pub argument_type: Option<Oid>,
}

impl Signature {
    /// `None` also for the forms that take a probability, whose rows are a sample already.
    pub fn of(aggregate: Oid, extension: &Extension) -> Option<Self> {
        let (name, explicit) = (function::name(aggregate), !function::is_built_in(aggregate));
        let stem = match explicit {
            true if function::schema(aggregate) != extension.home => return None,
            true => name.strip_prefix("approx_")?,
            false => &name,
        };
        let (stem, interval) = stem
            .strip_suffix("_ci")
            .map_or((stem, false), |stem| (stem, true));
        let kind = KINDS.iter().find(|kind| kind.name == stem)?;
        let argument_type = match function::argument_types(aggregate)[..] {
            [] if !kind.uses_values => None,
            [only] => Some(only),
            [_, sorted] if matches!(kind.estimator, Estimator::Percentile { .. }) => Some(sorted),
            _ => return None,
        };
        Some(Self {
            kind,
            explicit,
            interval,
            argument_type,
        })
    }
}
