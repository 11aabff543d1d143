//! Working out what a statement does with its estimates, so that the result itself can be checked.
//!
//! A level that has groups, or computes with its estimates, gets a [`Rule`] and a call of
//! `approx.check_group` in its HAVING clause. So does a level that aggregates the estimates of its
//! subqueries (see `nested`). No rule sees what any other outer query does with an estimate.

use pgrx::pg_sys::{self, ANYOID, INT4OID};

use super::arithmetic::Translator;
use super::keys;
use super::margins::Margins;
use super::outputs::{Output, OutputClassifier};
use super::scope::Scope;
use crate::aggregate::check::groups::Rule;
use crate::pg::catalog::function;
use crate::pg::data::numeric::NumberType;
use crate::pg::tree::{Aggref, Node, Query, Step};
use stats::bounds::Term;

/// The check of one level, before it is put in the query.
pub struct LevelCheck {
    query: Query,
    rule: Rule,
    /// As [`Translator::inputs`].
    inputs: Vec<(Node, [Node; 3])>,
    /// The parts of HAVING that read estimates, and the others, which the planner can move to WHERE.
    having: (Vec<Node>, Vec<Node>),
}

impl OutputClassifier<'_> {
    /// Whether every use of an estimate in `scope` and its subqueries can be checked.
    pub fn is_checkable(&self, scope: &Scope) -> bool {
        let query = scope.query;
        let (is_own_use_checkable, mut inner) = if self.estimated.contains(&query) {
            (self.level_check(scope).is_some(), scope.bodies())
        } else if self.is_outer(scope) {
            // The margins account for what its FROM clause does with estimates.
            (
                self.is_bounded(scope) && self.level_check(scope).is_some(),
                Vec::new(),
            )
        } else {
            (self.passes_estimates_on(scope), scope.bodies())
        };
        query.walk(|node, _| {
            inner.extend(
                node.cast::<pg_sys::SubLink>()
                    .map(|link| scope.enter(link.query())),
            );
            if node.is::<pg_sys::Query>() {
                Step::Skip
            } else {
                Step::Descend
            }
        });
        is_own_use_checkable
            && !query
                .conditions()
                .into_iter()
                .any(|condition| self.reads_estimate(scope, condition))
            && inner.iter().all(|scope| self.is_checkable(scope))
    }

    /// Whether an outer query only returns or sorts the estimates that it reads.
    fn passes_estimates_on(&self, scope: &Scope) -> bool {
        let query = scope.query;
        let is_estimate =
            |target: &crate::pg::tree::Target| self.column(scope, target.resno) != Output::Key;
        let is_unchanged = |expr: Node| {
            let link = expr.cast::<pg_sys::SubLink>();
            expr.is::<pg_sys::Var>()
                || link.is_some_and(|link| link.subLinkType == pg_sys::SubLinkType::EXPR_SUBLINK)
        };
        query
            .targets()
            .filter(is_estimate)
            .all(|target| is_unchanged(target.expr()) && !query.has_distinct())
            && !query
                .having()
                .is_some_and(|having| self.reads_estimate(scope, having))
            && !(query.has_limit()
                && query
                    .sort_keys()
                    .iter()
                    .any(|(target, _)| is_estimate(target)))
    }

    pub fn reads_estimate(&self, scope: &Scope, expr: Node) -> bool {
        self.expression(scope, expr) != Output::Key
    }

    /// A check of the estimated level `scope` that records its groups, and holds each estimate to the target by itself.
    pub fn check_of_keys(&self, scope: &Scope) -> LevelCheck {
        let conjuncts = scope.query.having().into_iter().flat_map(Node::conjuncts);
        LevelCheck {
            query: scope.query,
            rule: Rule {
                is_alone: self.estimated.len() == 1,
                ..Rule::default()
            },
            inputs: Vec::new(),
            having: conjuncts.partition(|&part| self.reads_estimate(scope, part)),
        }
    }

    /// A check of the outer level `scope`, whose subqueries get columns for the margins of its aggregates.
    /// It holds each aggregate to the target, and what is computed from them if a rule can express that.
    pub fn outer_check(&self, scope: &Scope) -> LevelCheck {
        let mut check = self
            .level_check(scope)
            .unwrap_or_else(|| self.check_of_keys(scope));
        let margins = Margins {
            classifier: self,
            adds_columns: true,
        };
        for call in self
            .aggregates_of_estimates(scope)
            .into_iter()
            .map(Aggref::node)
        {
            let margin = margins.of(scope, call).expect("the level is bounded");
            let [low, high] = margin.around(call);
            let input = (call, [call.copy().cast_to_float8(), low, high]);
            let known = check.inputs.iter().position(|known| known.0.equals(call));
            let position = known.unwrap_or(check.inputs.len());
            check
                .inputs
                .splice(position..known.map_or(position, |at| at + 1), [input]);
            check.rule.numbers.push(Term::Input(position));
        }
        (check.rule.is_outer, check.rule.is_alone) = (true, false);
        check
    }

    /// `None` if the estimated or outer level `scope` uses an estimate in a way that no rule can express.
    pub fn level_check(&self, scope: &Scope) -> Option<LevelCheck> {
        let LevelCheck {
            query,
            mut rule,
            having,
            ..
        } = Some(self.check_of_keys(scope)).filter(|_| !scope.query.has_distinct())?;
        let mut translator = Translator::new(query, self.extension);
        translator.is_outer = !self.estimated.contains(&query);
        if !having.0.is_empty() {
            rule.having = Some(translator.test(Node::all_of(having.0.clone()))?);
        }
        let keys = query.sort_keys();
        if query.has_limit()
            && keys
                .iter()
                .any(|(key, _)| self.reads_estimate(scope, key.expr()))
        {
            rule.page = Some(self.page(scope, &mut translator)?);
        }
        rule.selects_by_size = translator.is_additive;
        for target in query.targets().filter(|target| !target.resjunk) {
            self.add_output(scope, target.expr(), &mut translator, &mut rule)?;
        }
        Some(LevelCheck {
            query,
            rule,
            inputs: translator.inputs,
            having,
        })
    }

    /// The sort key, the OFFSET and the LIMIT. The key must come first, and the level must run only once.
    fn page(&self, scope: &Scope, translator: &mut Translator) -> Option<[Term; 3]> {
        let (query, [offset, limit]) = (scope.query, scope.query.offset_and_limit());
        let (key, order) = *query.sort_keys().first()?;
        let runs_once = scope
            .enclosing
            .iter()
            .all(|outer| outer.items().len() <= 1 && !outer.hasSubLinks);
        if !runs_once
            || query.hasTargetSRFs
            || !self.reads_estimate(scope, key.expr())
            || !function::is_built_in(order)
        {
            return None;
        }
        let key = translator.term(key.expr())?;
        Some([
            if function::name(order).ends_with("gt") {
                key
            } else {
                key.negated()
            },
            offset.map_or(Some(Term::Constant(0)), |offset| translator.term(offset))?,
            translator.term(limit?)?,
        ])
    }

    /// Adds the numbers and comparisons within `expr`, looking through what only formats them.
    fn add_output(
        &self,
        scope: &Scope,
        expr: Node,
        translator: &mut Translator,
        rule: &mut Rule,
    ) -> Option<()> {
        if expr.is::<pg_sys::Aggref>() || !self.reads_estimate(scope, expr) {
            return Some(());
        }
        let parts = if NumberType::of(expr.type_oid()).is_some() {
            rule.numbers.push(translator.term(expr)?);
            Vec::new()
        } else if expr.type_oid() == pg_sys::BOOLOID {
            rule.comparisons.push(translator.test(expr)?);
            Vec::new()
        } else if let Some(case) = expr.cast::<pg_sys::CaseExpr>() {
            [case.conditions()?, case.results()].concat()
        } else {
            let is_built_in = expr.function().is_some_and(function::is_built_in);
            let is_text =
                [pg_sys::TEXTOID, pg_sys::JSONOID, pg_sys::JSONBOID].contains(&expr.type_oid());
            (is_text && (is_built_in || expr.is::<pg_sys::CoerceViaIO>()))
                .then(|| expr.children())?
        };
        parts
            .into_iter()
            .try_for_each(|part| self.add_output(scope, part, translator, rule))
    }
}

impl LevelCheck {
    /// Whether there is nothing to check beyond each estimate by itself.
    pub fn is_trivial(&self) -> bool {
        self.inputs.is_empty() && self.query.group_keys().is_empty()
    }

    /// Has the level call `approx.check_group` with `level` as its first argument, and returns its rule.
    pub fn install(self, approx: pg_sys::Oid, level: i32) -> Rule {
        let check = function::find(approx, "check_group", &[INT4OID, ANYOID])
            .expect("a function of pg_approx is missing");
        let passed = |key: Node| {
            if keys::is_passed(key) {
                key.copy()
            } else {
                Node::int4(0)
            }
        };
        let bounds = self.inputs.into_iter().flat_map(|(_, bounds)| bounds);
        let arguments = [Node::int4(level), Node::float8_array(bounds)].into_iter();
        let check = Node::predicate_call(
            check,
            arguments
                .chain(self.query.group_keys().into_iter().map(passed))
                .collect(),
        );
        let (on_estimates, mut having) = self.having;
        having.push(check.and_then(Node::all_of(on_estimates)));
        self.query.set_having(Node::all_of(having));
        self.rule
    }
}
