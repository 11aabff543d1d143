//! Interval arithmetic: what an expression or a condition over estimates may come to.
//!
//! The result holds whenever every input lies within its bounds, however the inputs are correlated.

use serde::{Deserialize, Serialize};

/// Numbers closer than this share of their size may compare differently as decimals than as doubles.
const ROUNDING_ERROR: f64 = 1e-9;

/// A number, and the least and the most that its true value may be.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Bounds {
    pub value: f64,
    pub low: f64,
    pub high: f64,
}

impl Bounds {
    pub const UNKNOWN: Self = Self {
        value: 0.0,
        low: f64::NEG_INFINITY,
        high: f64::INFINITY,
    };

    /// A NaN, which also stands for NULL, makes the number unknown.
    pub fn new(value: f64, low: f64, high: f64) -> Self {
        match low <= high && value.is_finite() {
            true => Self { value, low, high },
            false => Self::UNKNOWN,
        }
    }

    /// With `factor` times the distance to each end.
    pub fn widened(self, factor: f64) -> Self {
        let end = |end: f64| self.value + factor * (end - self.value);
        Self::new(self.value, end(self.low), end(self.high))
    }

    /// The largest error that the bounds allow, as a share of the value.
    pub fn relative_error(self) -> f64 {
        match (self.high - self.value).max(self.value - self.low) {
            error if error > 0.0 => error / self.value.abs(),
            _ => 0.0,
        }
    }

    /// Whether the true value is surely less than that of `other`.
    pub fn is_below(self, other: Self) -> bool {
        other.low - self.high > ROUNDING_ERROR * self.high.abs().min(other.low.abs())
    }

    fn as_integer(self) -> Option<f64> {
        let is_exact = self.low == self.high && self.value.abs() < 1.0 / ROUNDING_ERROR;
        (is_exact && self.value.fract() == 0.0).then_some(self.value)
    }

    /// `function` never decreases.
    fn map(self, function: impl Fn(f64) -> f64) -> Self {
        Self::new(
            function(self.value),
            function(self.low),
            function(self.high),
        )
    }

    /// `function` is monotonic in each argument.
    fn combine(self, other: Self, function: fn(f64, f64) -> f64) -> Self {
        let corners =
            [self.low, self.high].map(|a| [other.low, other.high].map(|b| function(a, b)));
        let mut corners: [f64; 4] = corners.as_flattened().try_into().expect("there are four");
        if corners.iter().any(|corner| corner.is_nan()) {
            return Self::UNKNOWN;
        }
        corners.sort_unstable_by(f64::total_cmp);
        Self::new(function(self.value, other.value), corners[0], corners[3])
    }
}

impl std::ops::Neg for Bounds {
    type Output = Self;

    fn neg(self) -> Self {
        Self::new(-self.value, -self.high, -self.low)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Operation {
    Add,
    Subtract,
    Multiply,
    Divide,
    /// To as many decimal places as the second operand says.
    Round,
    Truncate,
}

/// An arithmetic expression.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Term {
    /// The input at this position.
    Input(usize),
    Constant(i32),
    Binary(Operation, Box<[Term; 2]>),
    Absolute(Box<Term>),
    Floor(Box<Term>),
    /// The first term if the test holds, else the second.
    If(Box<Test>, Box<[Term; 2]>),
}

impl Term {
    pub fn binary(operation: Operation, left: Self, right: Self) -> Self {
        Self::Binary(operation, Box::new([left, right]))
    }

    pub fn negated(self) -> Self {
        Self::binary(Operation::Subtract, Self::Constant(0), self)
    }

    pub fn bounds(&self, inputs: &[Bounds]) -> Bounds {
        match self {
            Self::Input(position) => inputs.get(*position).copied().unwrap_or(Bounds::UNKNOWN),
            &Self::Constant(value) => Bounds::new(value.into(), value.into(), value.into()),
            Self::Binary(operation, operands) => {
                let [left, right] = operands.each_ref().map(|operand| operand.bounds(inputs));
                operation.apply(left, right)
            }
            Self::Absolute(term) => {
                let Bounds { value, low, high } = term.bounds(inputs);
                Bounds::new(value.abs(), low.max(-high).max(0.0), high.max(-low))
            }
            Self::Floor(term) => term.bounds(inputs).map(f64::floor),
            Self::If(test, branches) => match test.outcome(inputs) {
                Some(holds) => branches[usize::from(!holds)].bounds(inputs),
                None => Bounds::UNKNOWN,
            },
        }
    }
}

impl Operation {
    fn apply(self, left: Bounds, right: Bounds) -> Bounds {
        let to_places = |cut: fn(f64) -> f64| match right.as_integer() {
            Some(places) => left.map(|x| cut(x * 10f64.powf(places)) / 10f64.powf(places)),
            None => Bounds::UNKNOWN,
        };
        match self {
            Self::Add => left.combine(right, |a, b| a + b),
            Self::Subtract => left.combine(right, |a, b| a - b),
            Self::Multiply => left.combine(right, |a, b| a * b),
            Self::Divide if right.low <= 0.0 && right.high >= 0.0 => Bounds::UNKNOWN,
            Self::Divide => left.combine(right, |a, b| a / b),
            Self::Round => to_places(f64::round),
            Self::Truncate => to_places(f64::trunc),
        }
    }
}

/// A condition on terms.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Test {
    Less(Term, Term),
    Not(Box<Test>),
    All(Vec<Test>),
}

impl Test {
    pub fn negated(self) -> Self {
        Self::Not(Box::new(self))
    }

    /// `None` if it may hold and may not.
    pub fn outcome(&self, inputs: &[Bounds]) -> Option<bool> {
        match self {
            Self::Less(left, right) => {
                let (left, right) = (left.bounds(inputs), right.bounds(inputs));
                let exactly = left
                    .as_integer()
                    .zip(right.as_integer())
                    .map(|(a, b)| a < b);
                exactly
                    .or(left.is_below(right).then_some(true))
                    .or(right.is_below(left).then_some(false))
            }
            Self::Not(test) => test.outcome(inputs).map(|holds| !holds),
            Self::All(tests) => {
                let mut all = Some(true);
                for test in tests {
                    match test.outcome(inputs) {
                        Some(false) => return Some(false),
                        outcome => all = all.and(outcome),
                    }
                }
                all
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::Operation::*;
    use super::*;

    fn any_term() -> impl Strategy<Value = Term> {
        let leaf = prop_oneof![
            (0..3usize).prop_map(Term::Input),
            (-2..3).prop_map(Term::Constant)
        ];
        leaf.prop_recursive(3, 12, 2, |inner| {
            let operation = prop::sample::select(vec![Add, Subtract, Multiply, Divide, Round, Truncate]);
            prop_oneof![
                4 => (operation, inner.clone(), inner.clone()).prop_map(|(operation, a, b)| Term::binary(operation, a, b)),
                1 => inner.clone().prop_map(|term| Term::Absolute(term.into())),
                1 => inner.prop_map(|term| Term::Floor(term.into())),
            ]
        })
    }

    proptest! {
        #![proptest_config(crate::seeded_cases(2000))]

        #[test]
        fn the_true_result_is_within_the_bounds(
            left in any_term(),
            right in any_term(),
            inputs in prop::array::uniform3((-50.0..50.0, 0.0..5.0, -1.0..1.0)),
        ) {
            let estimated = inputs.map(|(value, margin, _): (f64, f64, f64)| Bounds::new(value, value - margin, value + margin));
            let exact = inputs.map(|(value, margin, share)| value + share * margin).map(|x| Bounds::new(x, x, x));
            let (bounds, truth) = (left.bounds(&estimated), left.bounds(&exact));
            prop_assert!(bounds.low <= truth.low && truth.high <= bounds.high);
            let test = Test::Less(left, right);
            prop_assert!(test.outcome(&estimated).is_none_or(|holds| test.outcome(&exact) == Some(holds)));
        }
    }

    #[test]
    fn a_difference_of_close_estimates_has_a_large_error() {
        let inputs = [
            Bounds::new(100.0, 99.0, 101.0),
            Bounds::new(96.0, 95.0, 97.0),
        ];
        let difference = Term::binary(Subtract, Term::Input(0), Term::Input(1));
        assert_eq!(difference.bounds(&inputs).relative_error(), 0.5);
        assert_eq!(
            Test::Less(Term::Input(1), Term::Input(0)).outcome(&inputs),
            Some(true)
        );
        assert_eq!(
            Test::Less(difference, Term::Constant(5)).outcome(&inputs),
            None
        );
    }
}
