//! The functions by which a rewritten subquery keeps the sampled keys. Each takes a key and the sample of keys.

use pgrx::IntoDatum;
use pgrx::pg_sys::Datum;

use crate::pg::data::hash::{GroupHasher, NULL_GROUP};
use crate::pg::entry::frame::{Arguments, Frame, export_functions};
use crate::pg::error::report::Report;
use stats::draw_mark;
use stats::keys::KeySample;
use stats::poisson::split_mix;

export_functions! {
    approx_is_sampled_key => is_sampled_key;
    approx_key_probability => key_probability;
    approx_key_draw => key_draw;
}

fn is_sampled_key(frame: &Frame) -> Option<Datum> {
    inclusion(frame).is_some().into_datum()
}

fn key_probability(frame: &Frame) -> Option<Datum> {
    inclusion(frame)?.0.into_datum()
}

fn key_draw(frame: &Frame) -> Option<Datum> {
    inclusion(frame)?.1.into_datum()
}

/// The probability and the mark of a key that is large or sampled. NULL counts as a large key.
fn inclusion(frame: &Frame) -> Option<(f64, i32)> {
    let work = |arguments: &Arguments, state: &mut Option<(GroupHasher, KeySample)>| {
        let (hasher, sample) = state.get_or_insert_with(|| {
            let hasher = arguments
                .expressions()
                .first()
                .and_then(|key| GroupHasher::new(key.type_oid(), key.collation()));
            let sample = arguments
                .value(1)
                .bytes()
                .and_then(|bytes| postcard::from_bytes(bytes).ok());
            hasher
                .zip(sample)
                .unwrap_or_else(|| Report::invalid("this function is for internal use").raise())
        });
        match hasher.hash_value(arguments.value(0)) {
            hash if hash == NULL_GROUP || sample.is_large(hash) => {
                Some((1.0, draw_mark::certain(false, 0)))
            }
            hash if sample.probability == 1.0 => sample
                .size(hash)
                .map(|_| (1.0, draw_mark::certain(false, 0))),
            hash => sample
                .size(hash)
                .map(|_| (sample.probability, draw_mark::independent(split_mix(hash)))),
        }
    };
    // SAFETY: this is the only use of a state by these functions.
    unsafe { frame.with_state(work) }
}
