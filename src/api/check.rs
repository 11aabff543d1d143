//! `approx.check_group`, which the rewriter puts in the HAVING clause of a checked query.

use pgrx::IntoDatum;
use pgrx::pg_sys::Datum;

use crate::aggregate::check::{self, keys::GroupKey};
use crate::pg::data::hash::GroupHasher;
use crate::pg::data::image::Codec;
use crate::pg::entry::frame::{Arguments, Frame, export_functions};
use crate::pg::tree::Node;
use stats::bounds::Bounds;

export_functions! {
    approx_check_group => check_group;
}

/// The arguments before the group's keys: the level, and an array with a value, a lower end and an upper
/// end for each input of the level's rule.
const FIRST_KEY: usize = 2;

fn check_group(frame: &Frame) -> Option<Datum> {
    frame.with_state(check).into_datum()
}

fn check(arguments: &Arguments, readers: &mut Option<Vec<Option<(GroupHasher, Codec)>>>) -> bool {
    let Some(level) = arguments.get::<i32>(0) else {
        return true;
    };
    let reader = |key: Node| {
        GroupHasher::new(key.type_oid(), key.collation()).zip(Codec::of(key.type_oid()))
    };
    let readers = readers.get_or_insert_with(|| {
        arguments
            .expressions()
            .into_iter()
            .skip(FIRST_KEY)
            .map(reader)
            .collect()
    });
    let key = |(reader, at): (&Option<(GroupHasher, Codec)>, usize)| {
        let ((hasher, codec), value) = ((*reader)?, arguments.value(at));
        Some(GroupKey {
            hash: hasher.hash_value(value),
            image: codec.image(value),
        })
    };
    let keys: Vec<GroupKey> = readers.iter().zip(FIRST_KEY..).map_while(key).collect();
    let numbers = arguments.float8_elements(1);
    let inputs = numbers
        .chunks_exact(3)
        .map(|input| Bounds::new(input[0], input[1], input[2]));
    check::check_group(level, &inputs.collect::<Vec<_>>(), &keys)
}
