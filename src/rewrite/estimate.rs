//! Making the copy of a statement that reads the synopses, with its checks.

use super::checking::LevelCheck;
use super::decision::Decision;
use super::fact::Fact;
use super::levels::{self, Level};
use super::outputs::OutputClassifier;
use super::proofs;
use super::route::Route;
use super::scope::Scope;
use super::sources::{Sources, same};
use super::{aggregates, exact_groups, keys, substitute};
use crate::aggregate::check::groups::Rule;
use crate::exec::error_check::missing::ExactGroups;
use crate::exec::error_check::target::Expectations;
use crate::pg::catalog::extension::Extension;
use crate::pg::tree::{Node, Query};

/// The tag of the note that identifies a query level during planning, by the position of its decision.
pub const LEVEL: &str = "approx level";

pub struct Estimate {
    pub query: Query,
    pub expected: Expectations,
    /// The expressions that `expected` refers to.
    pub carried: Vec<Node>,
}

pub fn facts(decisions: &[Decision]) -> impl Iterator<Item = &Fact> {
    decisions
        .iter()
        .flat_map(|decision| &decision.route)
        .flat_map(Route::facts)
}

/// The estimated levels among `levels`, which are those of the statement or of a copy.
pub fn estimated_queries(decisions: &[Decision], levels: &[Level]) -> Vec<Query> {
    let estimated = decisions.iter().filter(|decision| decision.route.is_some());
    estimated
        .map(|decision| levels[decision.level].scope.query)
        .collect()
}

/// A copy of `statement` in which every level with a route reads its synopsis. With `checked`, it checks its estimates.
pub fn of(
    statement: Query,
    decisions: &[Decision],
    checked: bool,
    extension: &Extension,
) -> Estimate {
    let (estimate, _) = rewrite(statement, decisions, checked, extension);
    aggregates::make_exact(estimate.query, extension);
    estimate
}

/// As [`of`] with a check, for a statement with one estimated level, of which `groups` are computed from the table.
pub fn with_exact_groups(
    statement: Query,
    decisions: &[Decision],
    groups: &ExactGroups,
    extension: &Extension,
) -> Option<Query> {
    let mut routed = decisions
        .iter()
        .filter_map(|decision| Some((decision.level, decision.route.as_ref()?)));
    let (level, route) = routed.next().filter(|_| routed.next().is_none())?;
    let copy = statement.copy();
    let levels = levels::of(copy);
    let exact =
        Some(levels[level].scope.query).filter(|&query| exact_groups::is_divisible(query))?;
    exact_groups::restrict(exact, route, groups)?;
    let (_, check) = checks(copy, decisions, &levels, extension).pop()?;
    // The exact groups need the same columns for margins as the estimated ones.
    outer_checks(copy, decisions, &levels, extension);
    check.install(extension.approx, !0);

    let (estimate, levels) = rewrite(statement, decisions, true, extension);
    levels[level].scope.query.add_rows_of(exact);
    Some(aggregates::make_exact(estimate.query, extension))
}

fn rewrite(
    statement: Query,
    decisions: &[Decision],
    checked: bool,
    extension: &Extension,
) -> (Estimate, Vec<Level>) {
    let query = statement.copy();
    let (levels, mut carried) = (levels::of(query), Vec::new());
    let mut expected = Expectations {
        stored_rows: facts(decisions).map(Fact::stored_rows).sum(),
        whole: facts(decisions).all(Fact::is_whole),
        has_extremes: facts(decisions).any(Fact::must_prove),
        ..Expectations::default()
    };
    let mut checked_levels = Vec::new();
    if checked && !expected.whole {
        let inner = checks(query, decisions, &levels, extension);
        let outer = outer_checks(query, decisions, &levels, extension);
        // An estimate may count against the group of another level, so all must be inputs or none.
        let mut routed = decisions.iter().filter(|decision| decision.route.is_some());
        let are_inputs = !outer.is_empty() && routed.all(|decision| !decision.rows.are_shown);
        for (position, check) in inner {
            let rule = check.install(extension.approx, checked_levels.len() as i32);
            expected.rules.push(Rule {
                is_input: are_inputs,
                ..rule
            });
            checked_levels.push(position);
        }
        for check in outer {
            let level = expected.rules.len() as i32;
            expected.rules.push(check.install(extension.approx, level));
        }
    }
    expected
        .keys
        .resize_with(expected.rules.len(), Default::default);
    // Inner levels first, so that a WITH query is rewritten before it is copied.
    for (position, decision) in decisions.iter().enumerate().rev() {
        let Some(route) = &decision.route else {
            continue;
        };
        let scope = &levels[decision.level].scope;
        let needs_all_groups = decision.rows.needs_all_groups()
            || proofs::needs_all_groups(scope.query, route, extension);
        substitute::apply(scope, route, checked, extension);
        scope.query.add_note(LEVEL, &[&position.to_string()]);
        if let Some(at) = checked_levels
            .iter()
            .position(|&checked| checked == position)
        {
            let is_sampled = !route.facts().iter().all(|fact| fact.is_whole());
            let group_keys = if is_sampled {
                scope.query.group_keys()
            } else {
                Vec::new()
            };
            expected.keys[at] = keys::describe(scope.query, route, &group_keys, &mut carried);
            expected.keys[at].needs_all_groups = needs_all_groups;
        }
        if checked {
            name_remedies(scope.query, route, &mut expected);
        }
    }
    (
        Estimate {
            query,
            expected,
            carried,
        },
        levels,
    )
}

/// The checks that the estimated levels of `statement` need, each with the position of its decision.
fn checks(
    statement: Query,
    decisions: &[Decision],
    levels: &[Level],
    extension: &Extension,
) -> Vec<(usize, LevelCheck)> {
    let classifier = OutputClassifier {
        estimated: &estimated_queries(decisions, levels),
        extension,
    };
    let is_checkable = classifier.is_checkable(&Scope::top(statement));
    let check = |(position, decision): (usize, &Decision)| {
        let scope = &levels[decision.level].scope;
        let whole = (is_checkable || decision.rows.are_aggregated)
            .then(|| classifier.level_check(scope))
            .flatten();
        (
            position,
            whole.unwrap_or_else(|| classifier.check_of_keys(scope)),
        )
    };
    let estimated = decisions
        .iter()
        .enumerate()
        .filter(|(_, decision)| decision.route.is_some());
    estimated
        .map(check)
        .filter(|(_, check)| !check.is_trivial())
        .collect()
}

/// The checks of the levels of `statement` that aggregate estimates, if all their errors can be bounded.
fn outer_checks(
    statement: Query,
    decisions: &[Decision],
    levels: &[Level],
    extension: &Extension,
) -> Vec<LevelCheck> {
    let classifier = OutputClassifier {
        estimated: &estimated_queries(decisions, levels),
        extension,
    };
    let outer = classifier
        .outer_levels(statement, levels)
        .unwrap_or_default();
    let check = |scope| classifier.outer_check(scope);
    // Inner levels first, since a check adds aggregates to those beneath it.
    outer.into_iter().rev().map(check).collect()
}

/// Records the columns that the level groups by or adds up, and that are not in `group_by` or `measures`.
fn name_remedies(query: Query, route: &Route, expected: &mut Expectations) {
    let (fact, mut sources) = (route.facts()[0], Sources::new(query, route));
    let mut others =
        |written: Vec<Node>, defined: &[crate::pg::execution::expression::Expression]| {
            let on_table = written
                .into_iter()
                .filter_map(|expr| sources.on_table(expr));
            let other =
                on_table.filter(|&expr| !defined.iter().any(|&defined| same(expr, defined)));
            let columns =
                other.filter_map(|expr| expr.without_implicit_casts().cast::<pgrx::pg_sys::Var>());
            let mut numbers: Vec<i16> = columns.map(|column| column.varattno).collect();
            numbers.sort_unstable();
            numbers.dedup();
            numbers
        };
    let is_number = |argument: &Node| {
        crate::pg::data::numeric::NumberType::of_measure(argument.type_oid()).is_some()
    };
    let arguments = query
        .aggregates()
        .into_iter()
        .filter_map(|call| call.argument())
        .filter(is_number);
    expected.table = fact.entry.relation.to_u32();
    expected.other_groups = others(query.group_keys(), &fact.definition.groups);
    expected.other_measures = others(arguments.collect(), &fact.definition.measures);
}
