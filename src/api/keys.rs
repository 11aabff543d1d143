//! The functions by which a rewritten subquery keeps the sampled keys. Each takes a key and the sample of keys.

use pgrx::IntoDatum;
use pgrx::pg_sys::Datum;

use crate::aggregate::check;
use crate::pg::data::hash::{GroupHasher, NULL_GROUP};
use crate::pg::entry::frame::{Arguments, Frame, export_functions};
use crate::pg::error::report::Report;
use stats::draw_mark;
use stats::keys::{GrowthWatch, KeySample};
use stats::poisson::split_mix;

export_functions! {
    approx_is_sampled_key => is_sampled_key;
    approx_key_probability => key_probability;
    approx_key_draw => key_draw;
}

/// It also takes the row's probability, and the most rows that a key which is left out may have.
fn is_sampled_key(frame: &Frame) -> Option<Datum> {
    let is_sampled = with_key(frame, |arguments, Keys { sample, watch, .. }, hash| {
        let is_sampled = inclusion(sample, hash).is_some();
        if let (false, Some(probability), Some(max_rows)) =
            (is_sampled, arguments.get(2), arguments.get(3))
            && watch.add(hash, probability, max_rows)
        {
            check::record_unbounded();
        }
        is_sampled
    });
    is_sampled.into_datum()
}

fn key_probability(frame: &Frame) -> Option<Datum> {
    with_key(frame, |_, keys, hash| inclusion(&keys.sample, hash))?
        .0
        .into_datum()
}

fn key_draw(frame: &Frame) -> Option<Datum> {
    with_key(frame, |_, keys, hash| inclusion(&keys.sample, hash))?
        .1
        .into_datum()
}

/// The state of one call site.
struct Keys {
    hasher: GroupHasher,
    sample: KeySample,
    watch: GrowthWatch,
}

/// Runs `work` with the hash of the key.
fn with_key<T>(frame: &Frame, work: impl FnOnce(&Arguments, &mut Keys, u64) -> T) -> T {
    let work = |arguments: &Arguments, state: &mut Option<Keys>| {
        let keys = state.get_or_insert_with(|| {
            let hasher = arguments
                .expressions()
                .first()
                .and_then(|key| GroupHasher::new(key.type_oid(), key.collation()));
            let sample = arguments
                .value(1)
                .bytes()
                .and_then(|bytes| postcard::from_bytes(bytes).ok());
            let (hasher, sample) = hasher
                .zip(sample)
                .unwrap_or_else(|| Report::invalid("this function is for internal use").raise());
            Keys {
                hasher,
                sample,
                watch: GrowthWatch::default(),
            }
        });
        let hash = keys.hasher.hash_value(arguments.value(0));
        work(arguments, keys, hash)
    };
    frame.with_state(work)
}

/// The probability and the mark of a key that is large or sampled. NULL counts as a large key.
fn inclusion(sample: &KeySample, hash: u64) -> Option<(f64, i32)> {
    match hash == NULL_GROUP || sample.is_large(hash) || sample.probability == 1.0 {
        true => Some((1.0, draw_mark::certain(false, 0))),
        false => sample
            .size(hash)
            .map(|_| (sample.probability, draw_mark::independent(split_mix(hash)))),
    }
}
