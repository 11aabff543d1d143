//! Which table's workload a query belongs to.

use pgrx::pg_sys::Oid;

use super::block::Block;
use crate::aggregate::kind::Signature;
use crate::pg::catalog::extension::Extension;
use crate::pg::catalog::function;
use crate::pg::catalog::relation::{self, Kind, Lock, Table};
use crate::pg::tree::Query;
use crate::pg::tree::formula::Input;
use crate::synopsis::catalog::Entry;

/// The levels of `query` that sum, count or average, with just those aggregates.
pub fn additive_blocks(extension: &Extension, query: Query) -> Vec<Block> {
    let mut blocks = Block::all_of(query);
    blocks.retain_mut(|block| {
        block
            .aggregates
            .retain(|call| Signature::of(call.function, extension).is_some());
        !block.aggregates.is_empty()
    });
    blocks
}

/// The inputs of `block` that are tables: those whose columns it aggregates, if there are any.
pub fn candidates(block: &Block) -> Vec<(usize, Oid)> {
    let table = |input: usize| match block.inputs[input] {
        Input::Table { relation, .. } => Some((input, relation)),
        Input::Opaque => None,
    };
    let arguments = block.aggregates.iter().filter_map(|call| call.argument);
    let mut inputs: Vec<usize> = arguments.flat_map(|argument| argument.inputs()).collect();
    if inputs.is_empty() {
        inputs.extend(0..block.inputs.len());
    }
    inputs.sort_unstable();
    inputs.dedup();
    inputs.into_iter().filter_map(table).collect()
}

/// The fact table of the first block that has one: the table whose columns are
/// aggregated, else the one with a synopsis, else the largest.
pub fn fact_table(extension: &Extension, query: Query) -> Option<Table> {
    additive_blocks(extension, query).iter().find_map(|block| {
        let relations = candidates(block).into_iter().map(|(_, relation)| relation);
        let mut tables: Vec<Table> = (relations
            .filter(|&relation| !function::is_built_in(relation)))
        .filter_map(|relation| Table::find(relation, Lock::AccessShare))
        .filter(|table| table.namespace != extension.approx && table.kind != Kind::Other)
        .collect();
        if tables.len() > 1 {
            tables.reverse();
            tables.sort_by_cached_key(|table| {
                (
                    Entry::of_table(extension, table.oid, None).is_some(),
                    relation::pages(table.oid),
                )
            });
        }
        tables.pop()
    })
}
