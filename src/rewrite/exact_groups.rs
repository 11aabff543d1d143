//! Making a query level read only the rows of the groups that are to be computed exactly.

use pgrx::pg_sys;

use super::route::{Route, Via};
use crate::exec::error_check::missing::ExactGroups;
use crate::pg::catalog::attributes;
use crate::pg::catalog::relation::Column;
use crate::pg::data::image::Codec;
use crate::pg::tree::{Node, Query};
use stats::image::Image;

/// More values and ranges than this are not looked up one by one.
const MAX_CONDITIONS: usize = 300;

/// Whether the rows of the level `query` can be put together from two sets of groups.
pub fn is_divisible(query: Query) -> bool {
    let has_subquery = |limit: &Node| limit.any(|node, _| node.is::<pg_sys::SubLink>());
    let limit_has_subquery = query.offset_and_limit().iter().flatten().any(has_subquery);
    !(query.hasWindowFuncs
        || query.hasTargetSRFs
        || query.has_distinct()
        || query.has_grouping_sets()
        || limit_has_subquery)
}

/// Adds to the unchanged level `query` a condition that an index or partition pruning can use.
pub fn restrict(query: Query, route: &Route, groups: &ExactGroups) -> Option<()> {
    let Via::Table(fact) = &route.via else {
        let (body, inner) = route.below(query)?;
        return restrict(body, inner, groups);
    };
    let columns = attributes::columns(fact.entry.relation);
    let source = Column::find(&columns, groups.column)?;
    let column = Node::column(
        route.index,
        source.number,
        source.type_oid,
        source.typmod,
        source.collation,
    );
    let (codec, mut values) = (Codec::of(source.type_oid)?, groups.region.values.clone());
    values.sort_unstable();
    values.dedup();
    if values.len() + groups.region.ranges.len() > MAX_CONDITIONS {
        return None;
    }
    let time = |word| codec.value(Image::Word(word));
    let ranges = groups
        .region
        .ranges
        .iter()
        .map(|&(low, high)| column.is_between(time(low), time(high)));
    let conditions = values
        .iter()
        .map(|value| column.is_same_as(codec.value(value.image())))
        .chain(ranges);
    query.add_filter(Node::any_of(conditions.collect::<Option<_>>()?));
    Some(())
}
