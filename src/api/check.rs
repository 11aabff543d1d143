//! `approx.check_group`, which the rewriter puts in the HAVING clause of a checked query.

use pgrx::prelude::*;

use crate::aggregate::check;
use stats::bounds::Bounds;

/// `bounds` has a value, a lower end and an upper end for each input of the level's rule.
#[pg_extern(sql = false)]
fn check_group(level: i32, bounds: Array<f64>) -> bool {
    let numbers: Vec<f64> = bounds
        .iter()
        .map(|number| number.unwrap_or(f64::NAN))
        .collect();
    let inputs = numbers
        .chunks_exact(3)
        .map(|input| Bounds::new(input[0], input[1], input[2]));
    check::check_group(level as usize, &inputs.collect::<Vec<_>>())
}
