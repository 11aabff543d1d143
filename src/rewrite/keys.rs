//! Describing the GROUP BY keys of a level, so that the error-check scan can tell which groups should be there.

use pgrx::pg_sys;

use super::fact::Fact;
use super::route::Route;
use super::sources::{SAMPLED, Sources, is_same_column, only_column, same};
use crate::exec::error_check::keys::{Build, Carried, Dimension, Key, KeyColumn, LevelKeys};
use crate::pg::backend::role;
use crate::pg::catalog::access;
use crate::pg::catalog::relation::{self, Kind};
use crate::pg::data::image::Codec;
use crate::pg::tree::{Node, Query, Var};
use crate::synopsis::metadata::Follows;
use crate::synopsis::summary::Subject;

/// A larger dimension is not read just to list its groups.
const MAX_DIMENSION_PAGES: u64 = 2000;

/// Whether values of this key can be passed to `approx.check_group`. Hashing a container can fail.
pub fn is_passed(key: Node) -> bool {
    Codec::of(key.type_oid()).is_some_and(Codec::is_scalar)
}

/// Describes `keys`, those of the rewritten level `query`. The expressions that it refers to are added to `carried`.
pub fn describe(query: Query, route: &Route, keys: &[Node], carried: &mut Vec<Node>) -> LevelKeys {
    let has_grouping_sets = query.has_grouping_sets();
    let [fact] = route.facts()[..] else {
        return LevelKeys {
            synopsis: None,
            keys: keys.iter().map(|_| Key::default()).collect(),
            has_grouping_sets,
            needs_all_groups: false,
        };
    };
    let mut sources = Sources::new(query, route);
    let conditions = if keys.is_empty() {
        Vec::new()
    } else {
        sources.conditions()
    };
    let mut describer = Describer {
        fact,
        sources,
        conditions,
        carried,
    };
    LevelKeys {
        synopsis: Some(Build {
            id: fact.entry.id,
            built_at: fact.entry.built_at,
            is_maintained: fact.entry.metadata.follows != Follows::Nothing,
        }),
        keys: keys
            .iter()
            .map(|&key| describer.key(key).unwrap_or_default())
            .collect(),
        has_grouping_sets,
        needs_all_groups: false,
    }
}

struct Describer<'a> {
    fact: &'a Fact,
    sources: Sources<'a>,
    conditions: Vec<(Node, bool)>,
    carried: &'a mut Vec<Node>,
}

impl Describer<'_> {
    fn key(&mut self, key: Node) -> Option<Key> {
        let key = self.sources.resolve(key).filter(|&key| is_passed(key))?;
        let is_same = |&entry| {
            same(key, entry)
                && key.type_oid() == Node::from(entry).type_oid()
                && !key.calls_replaceable_function()
        };
        Some(Key {
            column: self.column(key),
            entry: self
                .fact
                .definition
                .groups
                .iter()
                .position(is_same)
                .map(Subject::Entry),
        })
    }

    fn column(&mut self, key: Node) -> Option<KeyColumn> {
        let read = only_column(key).filter(|_| key.is_pure())?;
        let is_of_dimension = read.index() != SAMPLED;
        let is_wanted = |&(own, theirs): &(Var, Var)| match is_of_dimension {
            true => theirs.index() == read.index(),
            false => is_same_column(own, read),
        };
        let link = self
            .conditions
            .iter()
            .filter_map(|&(condition, _)| link(condition))
            .find(is_wanted);
        let dimension = link.and_then(|(_, theirs)| self.dimension(theirs));
        let column = if is_of_dimension {
            link.filter(|_| dimension.is_some())?.0
        } else {
            read
        };
        Some(KeyColumn {
            name: access::column_name(self.fact.entry.relation, column.varattno),
            number: column.varattno,
            summary: Subject::Column(self.fact.definition.stored_column(column.varattno)?),
            type_oid: column.vartype.to_u32(),
            key: self.carry(key),
            is_of_dimension,
            is_plain: key.is::<pg_sys::Var>()
                && !is_of_dimension
                && Codec::of(column.vartype)?.has_bitwise_equality(column.varcollid),
            filters: self.filters(|other| is_same_column(other, column)),
            dimension: dimension
                .filter(|dimension| is_of_dimension || !dimension.filters.is_empty()),
        })
    }

    /// `column` is its side of the join.
    fn dimension(&mut self, column: Var) -> Option<Dimension> {
        let (rte, is_optional) = self.sources.other(column);
        let is_plain = matches!(Kind::of(rte.relid), Kind::Table | Kind::MaterializedView)
            && relation::class(rte.relid, |class| !class.relhassubclass) == Some(true);
        let is_open = !rte.has_row_security()
            && !rte.has_tablesample()
            && !access::has_row_security(role::current(), rte.relid);
        (is_plain && is_open && relation::pages(rte.relid) <= MAX_DIMENSION_PAGES).then(|| {
            Dimension {
                table: rte.relid.to_u32(),
                column: column.varattno,
                filters: self.filters(|other| other.index() == column.index()),
                is_optional,
            }
        })
    }

    /// The pure conditions that read only one column, which `is_wanted`.
    fn filters(&mut self, is_wanted: impl Fn(Var) -> bool) -> Vec<Carried> {
        let applies = |&(condition, is_filter): &(Node, bool)| {
            (is_filter && only_column(condition).is_some_and(&is_wanted) && condition.is_pure())
                .then_some(condition)
        };
        let filters: Vec<Node> = self.conditions.iter().filter_map(applies).collect();
        filters
            .into_iter()
            .map(|filter| self.carry(filter))
            .collect()
    }

    fn carry(&mut self, expr: Node) -> Carried {
        self.carried.push(expr);
        self.carried.len() - 1
    }
}

/// For a condition that a column of the sampled table and one of another have the same image: the two.
fn link(condition: Node) -> Option<(Var, Var)> {
    let [left, right] = condition
        .equality_of_images()?
        .map(Node::cast::<pg_sys::Var>);
    let mut sides = [left?, right?];
    sides.sort_by_key(|side| side.index());
    (sides[0].index() == SAMPLED && sides[1].index() != SAMPLED).then_some(sides.into())
}
