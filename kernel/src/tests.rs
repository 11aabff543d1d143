use std::cell::Cell;

use proptest::prelude::*;
use stats::image::{Image, OwnedImage};

use crate::column::{Column, ColumnBuilder};
use crate::decimal;
use crate::native::{Number, Operation};
use crate::steps::Steps;
use crate::values::{Form, Interner};

fn seeded(cases: u32) -> ProptestConfig {
    ProptestConfig {
        cases,
        rng_seed: proptest::test_runner::RngSeed::Fixed(2001),
        failure_persistence: None,
        ..Default::default()
    }
}

/// Columns of each form, with NULLs, and with words of any width.
fn columns() -> impl Strategy<Value = (Form, Vec<OwnedImage>)> {
    let of = |value: BoxedStrategy<OwnedImage>| {
        prop::collection::vec(prop_oneof![1 => Just(OwnedImage::Null), 6 => value], 0..200)
    };
    let bytes =
        || prop::collection::vec(0..3u8, 0..4).prop_map(|bytes| OwnedImage::Bytes(bytes.into()));
    let decimal = (any::<i64>(), 3..64u32, 0..25u32).prop_map(|(bits, dropped, scale)| {
        OwnedImage::Bytes(decimal::to_image(bits >> dropped, scale).into())
    });
    let words = (0..64u32, 0..64u32).prop_flat_map(move |(dropped, shift)| {
        of(any::<i64>()
            .prop_map(move |bits| OwnedImage::Word(bits >> dropped << shift))
            .boxed())
    });
    prop_oneof![
        words.prop_map(|values| (Form::Word, values)),
        of(bytes().boxed()).prop_map(|values| (Form::Interned, values)),
        of(decimal.boxed()).prop_map(|values| (Form::Decimal, values)),
    ]
}

fn encode(form: Form, values: &[OwnedImage]) -> Vec<u8> {
    let mut builder = ColumnBuilder::new(form);
    values.iter().for_each(|value| builder.push(value.image()));
    builder.finish()
}

fn decode(bytes: &[u8], form: Form, rows: usize) -> Option<Vec<OwnedImage>> {
    let (column, mut interner) = (Column::read(bytes, form, rows).ok()?, Interner::default());
    interner.word(Form::Interned, Image::Bytes(b"a value of another column"));
    let vector = column
        .gather(&Vec::from_iter(0..rows as u32), &mut interner)
        .ok()?;
    Some(
        (0..rows)
            .map(|row| interner.image(form, vector.get(row)).image().into_owned())
            .collect(),
    )
}

proptest! {
    #![proptest_config(seeded(600))]

    #[test]
    fn a_column_reads_back_as_it_was_written((form, values) in columns()) {
        prop_assert_eq!(decode(&encode(form, &values), form, values.len()), Some(values));
    }

    #[test]
    fn a_damaged_column_is_refused_or_has_its_number_of_rows(
        (form, values) in columns(),
        damage in prop::collection::vec((any::<prop::sample::Index>(), any::<u8>()), 1..6),
        kept in prop::option::weighted(0.2, any::<prop::sample::Index>()),
    ) {
        let mut bytes = encode(form, &values);
        for (at, byte) in damage {
            let at = at.index(bytes.len());
            bytes[at] = byte;
        }
        bytes.truncate(kept.map_or(usize::MAX, |kept| kept.index(bytes.len())));
        prop_assert!(decode(&bytes, form, values.len()).is_none_or(|read| read.len() == values.len()));
    }

    #[test]
    fn decimal_arithmetic_is_exact_or_declined(left in any::<(i64, u8, u8)>(), right in any::<(i64, u8, u8)>()) {
        let parts = |(bits, dropped, scale): (i64, u8, u8)| (bits >> (6 + dropped % 58), u32::from(scale % 9));
        let ((a, a_scale), (b, b_scale)) = (parts(left), parts(right));
        let scale = a_scale.max(b_scale);
        let raised = |value: i64, from: u32| i128::from(value) * 10i128.pow(scale - from);
        for (operation, expected) in [
            (Operation::Subtract(Number::Decimal), (raised(a, a_scale) - raised(b, b_scale), scale)),
            (Operation::Multiply(Number::Decimal), (i128::from(a) * i128::from(b), a_scale + b_scale)),
        ] {
            let (results, declined) = operation.apply(&[decimal::pack(a, a_scale).unwrap()], &[decimal::pack(b, b_scale).unwrap()]);
            let result = decimal::unpack(results[0]).map(|(coefficient, scale)| (i128::from(coefficient), scale));
            prop_assert!(declined == [0] || result == Ok(expected));
        }
    }

    #[test]
    fn steps_give_a_repeating_function_its_own_results(times in prop::collection::vec(-500..500i64, 1..400)) {
        let hour = |time: i64| Some(time.div_euclid(10).rem_euclid(3));
        let mut results = vec![None; times.len()];
        Steps::default().apply(&times, 10, |time| (hour(time), 0), |at, result| results[at] = result);
        prop_assert_eq!(results, Vec::from_iter(times.iter().map(|&time| hour(time))));
    }
}

#[test]
fn sorted_times_take_few_evaluations_for_each_bucket() {
    let (times, calls) = (Vec::from_iter(0..10_000), Cell::new(0));
    let evaluate = |time| {
        calls.set(calls.get() + 1);
        (Some(time / 1000), 0)
    };
    Steps::default().apply(&times, 1000, evaluate, |at, result| {
        assert_eq!(result, Some(at as i64 / 1000))
    });
    assert!(calls.get() < 300, "{}", calls.get());
}
