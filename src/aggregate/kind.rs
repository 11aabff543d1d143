//! The one list of the aggregates that a synopsis can estimate.

use pgrx::pg_sys::Oid;

use crate::pg::catalog::extension::Extension;
use crate::pg::catalog::function;

/// An aggregate that can be estimated, and what its estimate is computed from.
#[derive(Debug)]
pub struct Kind {
    /// The name of the built-in aggregate. `sql/aggregates.sql` derives the names of ours from it.
    pub name: &'static str,
    /// Whether the estimate depends on the values of the argument.
    pub uses_values: bool,
    /// Whether the estimate depends on the number of rows.
    pub uses_count: bool,
    /// Whether its state is that of `sum`, which a count of the same argument can then use too.
    pub has_sum_state: bool,
}

const KINDS: &[Kind] = &[
    Kind {
        name: "sum",
        uses_values: true,
        uses_count: false,
        has_sum_state: true,
    },
    Kind {
        name: "count",
        uses_values: false,
        uses_count: true,
        has_sum_state: false,
    },
    Kind {
        name: "avg",
        uses_values: true,
        uses_count: true,
        has_sum_state: true,
    },
];

/// An aggregate function of a listed [`Kind`], as a query may call it.
#[derive(Clone)]
pub struct Signature {
    pub kind: &'static Kind,
    /// Whether it is one of our `approx_` forms.
    pub explicit: bool,
    /// Whether it is a `_ci` form.
    pub interval: bool,
    /// `None` for `*`.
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
