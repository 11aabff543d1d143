//! Decides for each aggregating level of a statement which synopsis it reads, or why it is exact.

use pgrx::pg_sys::{self, Oid};

use super::aggregates::{self, Estimable};
use super::levels::{self, Level, RowUse};
use super::nested;
use super::proofs;
use super::reason::Reason;
use super::route::{self, Route, TableReference};
use super::scope::Scope;
use crate::activity;
use crate::pg::catalog::extension::Extension;
use crate::pg::catalog::function;
use crate::pg::tree::{Aggref, AggregateCall, Query, Rte, Source, Step};
use crate::settings::{MAX_ERROR, Mode, ON_MISS, OnMiss};
use crate::synopsis::source::hypertable;

/// Rewriting recurses through an expression, with larger stack frames than the planner has.
const MAX_DEPTH: u32 = 200;

/// The circumstances in which a statement is planned.
#[derive(Clone, Copy)]
pub struct Request {
    pub mode: Mode,
    pub from_client: bool,
    /// Whether a verdict is wanted even on levels that nobody asked to estimate.
    pub explain: bool,
}

/// The outcome for one table under one level.
pub struct Verdict {
    pub table: Option<Oid>,
    /// None if its synopsis is read.
    pub refusal: Option<Reason>,
}

pub struct Decision {
    /// The position in [`levels::of`].
    pub level: usize,
    /// Whether the level has an `approx_` aggregate.
    pub explicit: bool,
    /// Whether the level has a plain aggregate.
    pub has_plain: bool,
    pub rows: RowUse,
    /// Whether the level aggregates the rows of another that has a route.
    pub is_outer: bool,
    pub route: Option<Route>,
    /// At least one. A table whose synopsis is read comes first, then the largest.
    pub verdicts: Vec<Verdict>,
}

impl Decision {
    fn new(
        level: usize,
        explicit: bool,
        scope: &Scope,
        refusal: Option<Reason>,
        extension: &Extension,
    ) -> Self {
        let overriding = refusal.clone().filter(|reason| {
            matches!(
                reason,
                Reason::ModeOff | Reason::OtherVersion | Reason::NoAggregate
            )
        });
        let (route, mut seen) = match refusal {
            Some(Reason::OtherVersion) => (None, Vec::new()),
            _ => route::find(scope, refusal, extension),
        };
        let lacking = match &seen[..] {
            [] => Reason::NoTable,
            [first, ..] if seen.iter().all(|other| other.table == first.table) => {
                Reason::NoSynopsis(first.table)
            }
            _ => Reason::NoSynopsisInJoin,
        };
        let lacking = Verdict {
            table: seen.first().map(|first| first.table),
            refusal: overriding.or(Some(lacking)),
        };

        seen.retain(|reference| reference.rows.is_some());
        seen.sort_by_key(|reference| {
            (
                reference.refusal.is_some(),
                std::cmp::Reverse(reference.rows),
                reference.table.to_u32(),
            )
        });
        seen.dedup_by(|a, b| a.table == b.table && a.refusal == b.refusal);
        let mut verdicts: Vec<Verdict> = seen
            .into_iter()
            .map(|TableReference { table, refusal, .. }| Verdict {
                table: Some(table),
                refusal,
            })
            .collect();
        if verdicts.is_empty() {
            verdicts.push(lacking);
        }
        // A minimum or a maximum has no `approx_` form.
        let is_plain = |call: &Aggref| {
            let is_extreme = || {
                Estimable::of(call.aggfnoid, extension)
                    .is_some_and(|form| form.signature.kind.is_extreme())
            };
            function::is_built_in(call.aggfnoid) && !(explicit && is_extreme())
        };
        let mut decision = Self {
            has_plain: scope.query.aggregates().iter().any(is_plain),
            level,
            explicit,
            rows: RowUse::default(),
            is_outer: false,
            route,
            verdicts,
        };
        if let Some(Err(reason)) = decision
            .route
            .as_mut()
            .map(|route| proofs::examine(scope.query, route, extension))
        {
            decision.refuse(&reason);
        }
        decision
    }

    /// Makes the level exact, and gives `reason` to each table that has no reason yet.
    pub fn refuse(&mut self, reason: &Reason) {
        self.route = None;
        for verdict in &mut self.verdicts {
            verdict.refusal.get_or_insert_with(|| reason.clone());
        }
    }

    /// Why the level is exact, if it is.
    pub fn refusal(&self) -> Option<&Reason> {
        self.verdicts[0].refusal.as_ref()
    }
}

/// Examines `statement` without changing it.
pub fn decide(statement: Query, request: Request, extension: &Extension) -> Vec<Decision> {
    let (mut decisions, levels) = (Vec::<Decision>::new(), levels::of(statement));
    for (position, level) in levels.iter().enumerate() {
        let query = level.scope.query;
        // A subquery that groups by a sampled key is rewritten with the level that reads it.
        let reads_by_key = |outer: &Decision| {
            outer.route.as_ref().is_some_and(|route| {
                route
                    .grouped_subqueries(&levels[outer.level].scope)
                    .contains(&query)
            })
        };
        if decisions.iter().any(reads_by_key) {
            continue;
        }
        let forms: Vec<_> = query
            .aggregates()
            .iter()
            .map(|call| Estimable::of(call.aggfnoid, extension))
            .collect();
        let explicit = forms.iter().flatten().any(|form| form.signature.explicit)
            || (forms.is_empty() && has_explicit_window(query, extension));
        if !(explicit
            || request.explain && query.hasAggs
            || request.mode == Mode::Auto && query.hasAggs)
        {
            continue;
        }
        let refusal = (request.mode == Mode::Off)
            .then_some(Reason::ModeOff)
            .or_else(|| (!extension.is_current()).then_some(Reason::OtherVersion))
            .or_else(|| refuse_calls(query, &forms))
            .or_else(|| refuse_plain(statement, level, &forms, request))
            .or_else(|| refuse_level(query))
            .or_else(|| refuse_target(statement))
            .or_else(|| refuse_statement(statement));
        if refusal.is_none()
            || explicit
            || request.explain
            || request.from_client && activity::is_counted()
        {
            decisions.push(Decision {
                rows: level.rows,
                ..Decision::new(position, explicit, &level.scope, refusal, extension)
            });
        }
    }
    nested::decide(statement, &levels, &mut decisions, extension);
    if decisions.is_empty() && request.explain {
        decisions.push(Decision::new(
            0,
            false,
            &Scope::top(statement),
            Some(Reason::NoAggregate),
            extension,
        ));
    }
    decisions
}

fn has_explicit_window(query: Query, extension: &Extension) -> bool {
    query.walk(|node, _| match node.as_call() {
        Some(call @ AggregateCall::Window(_))
            if aggregates::explicit(call, extension).is_some() =>
        {
            Step::Stop
        }
        _ if node.is::<pg_sys::Query>() => Step::Skip,
        _ => Step::Descend,
    })
}

/// All aggregates of a level read the same rows, so one that cannot be estimated makes the level exact.
fn refuse_calls(query: Query, forms: &[Option<Estimable>]) -> Option<Reason> {
    if forms.is_empty() {
        return Some(if query.hasWindowFuncs {
            Reason::WindowCall
        } else {
            Reason::NoAggregate
        });
    }
    query
        .aggregates()
        .into_iter()
        .zip(forms)
        .find_map(|(call, form)| match form {
            None => Some(Reason::Unsupported(call.aggfnoid)),
            Some(form)
                if call.has_distinct()
                    && form.signature.kind.name != "count"
                    && !form.signature.kind.is_extreme() =>
            {
                Some(Reason::DistinctArgument)
            }
            _ if call.has_order() && call.direct_argument().is_none() => {
                Some(Reason::OrderedArgument)
            }
            _ if call.agglevelsup > 0 => Some(Reason::Correlated),
            _ if call.node().is_volatile() => Some(Reason::Volatile),
            _ => None,
        })
}

fn refuse_plain(
    statement: Query,
    level: &Level,
    forms: &[Option<Estimable>],
    request: Request,
) -> Option<Reason> {
    let explicit = forms
        .iter()
        .flatten()
        .filter(|form| form.signature.explicit)
        .count();
    let extremes = forms
        .iter()
        .flatten()
        .filter(|form| form.signature.kind.is_extreme())
        .count();
    let may_run_again = || statement.only_reads() && !statement.node().is_volatile();
    match request.mode {
        _ if explicit == forms.len() => None,
        _ if explicit > 0 && explicit + extremes == forms.len() && may_run_again() => None,
        // A volatile function may write.
        Mode::Auto
            if !request.from_client
                || !statement.only_reads()
                || statement.node().is_volatile() =>
        {
            Some(Reason::NotFromClient)
        }
        Mode::Auto => level.purpose.map(Reason::Needed),
        _ if explicit > 0 => Some(Reason::MixedAggregates),
        _ => Some(Reason::PlainAggregate),
    }
}

fn refuse_level(query: Query) -> Option<Reason> {
    if query.is_correlated() {
        return Some(Reason::Correlated);
    }
    // Subqueries in FROM are checked for volatility one by one, in `route::find`.
    let lateral = query.rtes().filter(|rte| rte.lateral);
    let mut per_row = query
        .join_tree()
        .into_iter()
        .chain(query.group_keys())
        .chain(lateral.flat_map(|rte| rte.contents()));
    let aliases_volatile = || {
        query
            .rtes()
            .flat_map(|rte| rte.all_aliases())
            .any(|alias| alias.is_volatile())
    };
    (per_row.any(|node| node.is_volatile()) || aliases_volatile()).then_some(Reason::Volatile)
}

fn refuse_statement(statement: Query) -> Option<Reason> {
    let is_materialization = |rte: Rte| matches!(rte.source(), Source::Relation(table) if hypertable::is_materialization(table));
    if hypertable::has_timescale()
        && statement
            .levels()
            .into_iter()
            .flat_map(Query::rtes)
            .any(is_materialization)
    {
        return Some(Reason::ContinuousAggregate);
    }
    statement
        .node()
        .is_deeper_than(MAX_DEPTH)
        .then_some(Reason::TooDeep)
}

/// A missed target may take a second run, which must not repeat any effect of the first.
fn refuse_target(statement: Query) -> Option<Reason> {
    if MAX_ERROR.get() == 0.0 {
        None
    } else if !statement.only_reads() {
        Some(Reason::TargetOnWrite)
    } else {
        (ON_MISS.get() == OnMiss::Exact && statement.node().is_volatile())
            .then_some(Reason::TargetOnVolatile)
    }
}
