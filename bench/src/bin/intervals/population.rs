//! Tables with one numeric column and one category, generated or read from CSV.

use std::collections::HashMap;
use std::error::Error;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::{Exp1, Poisson, StandardNormal, StudentT, Zipf};

const CATEGORIES: usize = 30;

/// The name of a distribution, and a function that draws one value from it.
pub type Family = (&'static str, fn(&mut ChaCha8Rng) -> f64);

pub const TRAINING: [Family; 6] = [
    ("Exponential", |r| r.sample(Exp1)),
    ("Lognormal", |r| (1.5 * normal(r)).exp()),
    ("Pareto", |r| (r.sample::<f64, _>(Exp1) / 1.5).exp()),
    ("Normal", |r| 0.5 + normal(r)),
    ("Mostly zeros", |r| {
        rarely(r, 0.2, 1.0, 0.0) * normal(r).exp()
    }),
    ("Refunds", |r| rarely(r, 0.05, -1.0, 1.0) * normal(r).exp()),
];

pub const HELD_OUT: [Family; 5] = [
    ("Uniform", |r| r.random()),
    ("Poisson", |r| r.sample(Poisson::new(2.0).unwrap())),
    ("Negated Weibull", |r| -r.sample::<f64, _>(Exp1).powi(2)),
    ("Student's t", |r| {
        1.0 + r.sample(StudentT::new(2.5).unwrap())
    }),
    ("Rare spikes", |r| rarely(r, 0.01, 100.0, 1.0)),
];

fn normal(random: &mut ChaCha8Rng) -> f64 {
    random.sample(StandardNormal)
}

fn rarely(random: &mut ChaCha8Rng, share: f64, rare: f64, usual: f64) -> f64 {
    if random.random_bool(share) {
        rare
    } else {
        usual
    }
}

pub struct Population {
    pub name: String,
    /// The value and the category of each row, in table order.
    pub rows: Vec<(f64, u64)>,
}

impl Population {
    /// Categories have Zipf sizes and lognormal scales. Values double along the table.
    pub fn generate((name, value): Family, rows: usize, seed: u64) -> Self {
        let random = &mut ChaCha8Rng::seed_from_u64(seed);
        let scales = [(); CATEGORIES].map(|()| (0.7 * normal(random)).exp());
        let categories = Zipf::new(CATEGORIES as f64, 1.3).unwrap();
        let row = |position: usize| {
            let category = random.sample(categories) as usize - 1;
            let trend = 1.0 + position as f64 / rows as f64;
            (value(random) * scales[category] * trend, category as u64)
        };
        Self {
            name: name.to_owned(),
            rows: (0..rows).map(row).collect(),
        }
    }

    /// Skips the rows whose value is not a finite number.
    pub fn read(path: &str, value: &str, category: &str) -> Result<Self, Box<dyn Error>> {
        let mut reader = csv::Reader::from_path(path)?;
        let headers = reader.headers()?;
        let column = |name| {
            let position = headers.iter().position(|header| header == name);
            position.ok_or(format!("there is no column \"{name}\""))
        };
        let (value_at, category_at) = (column(value)?, column(category)?);
        let (mut rows, mut numbers) = (Vec::new(), HashMap::new());
        for record in reader.records() {
            let (record, next) = (record?, numbers.len() as u64);
            if let Some(value) = record[value_at]
                .parse()
                .ok()
                .filter(|x: &f64| x.is_finite())
            {
                let number = numbers.entry(record[category_at].to_owned());
                rows.push((value, *number.or_insert(next)));
            }
        }
        if rows.len() < 1000 {
            return Err(format!("column \"{value}\" has fewer than 1000 numbers").into());
        }
        let name = format!("`{value}` by `{category}`");
        Ok(Self { name, rows })
    }
}
