//! The rows that are stored whatever their weight: the paper's outliers, values
//! that are not finite, and one row of each group that the draw cannot promise.

use rustc_hash::FxHashSet;

use super::balance::Served;
use super::{BYTES_PER_OUTLIER, Method, Request, Shortfall};
use crate::admission::Window;
use crate::allocation;
use crate::records::{Record, Records};
use crate::thresholds::{self, Tails};

pub struct Certain {
    /// For each measure, its window by the paper's algorithm. Empty if it was not run.
    pub windows: Vec<Option<Window>>,
    /// Whether the rows outside a window fit the outlier index.
    pub may_index: bool,
    named: FxHashSet<u64>,
}

impl Certain {
    #[inline(always)]
    pub fn holds(&self, record: Record) -> bool {
        is_outlier(&self.windows, record)
            || (!self.named.is_empty() && self.named.contains(&record.location()))
    }
}

#[inline(always)]
pub fn is_outlier(windows: &[Option<Window>], record: Record) -> bool {
    windows.iter().enumerate().any(|(index, window)| {
        window
            .zip(record.measure(index))
            .is_some_and(|(window, value)| window.excludes(value))
    })
}

pub fn find(
    request: &Request,
    served: &Served,
    records: &mut Records,
    shortfalls: &mut Vec<Shortfall>,
) -> Certain {
    let (measures, summary) = (request.measures, request.summary);
    // At least one row is left to the draw, so that no row has probability 0.
    let spare = request.budget - served.rows.max(1);
    // `auto` gives large values probability 1 by their weight, unless a cap asks for the paper's index.
    let cap = match (request.outlier_cap, request.method) {
        (Some(cap), _) => cap.min(spare),
        (None, Method::Auto) => 0,
        (None, _) => {
            (spare - spare / 10).min(request.memory / (BYTES_PER_OUTLIER * measures.max(1)))
        }
    };
    let cap = cap.min(spare.saturating_sub(usize::from(served.rows > 0)));

    let indexed = if cap > 0 { measures } else { 0 };
    let mut collectors: Vec<_> = (0..indexed)
        .map(|_| thresholds::collector::<f64>(cap))
        .collect();
    let (mut named, mut not_finite) = (FxHashSet::default(), 0);
    let mut champions: Vec<Vec<(f64, u64)>> = served
        .others
        .iter()
        .map(|&(_, groups)| vec![(-1.0, 0); groups])
        .collect();
    let examine = |record: Record| {
        let (mut finite, mut size) = (true, 0.0);
        for index in 0..measures {
            let Some(value) = record.measure(index) else {
                continue;
            };
            if !value.is_finite() {
                finite = false;
                continue;
            }
            size += value.abs() / summary.sizes[index];
            if let Some(collector) = collectors.get_mut(index) {
                collector.push(value);
            }
        }
        if !finite {
            not_finite += 1;
            if named.len() < spare / 2 {
                named.insert(record.location());
            }
        }
        for (&(entry, _), champions) in served.others.iter().zip(&mut champions) {
            let champion = &mut champions[record.group(Some(entry))];
            if size > champion.0 {
                *champion = (size, record.location());
            }
        }
    };
    if indexed > 0 || summary.not_finite || !served.others.is_empty() {
        records.for_each(examine);
    }

    let all_named = not_finite == named.len();
    if !all_named {
        shortfalls.push(Shortfall::NotFinite(not_finite as u64));
    }
    let by_weight = request.method == Method::Auto && request.outlier_cap.is_none();
    let may_index = all_named && (by_weight || (cap > 0 && not_finite <= cap));
    let mut windows = Vec::new();
    if may_index && !by_weight {
        let tails: Vec<_> = collectors
            .into_iter()
            .map(|collector| collector.finish())
            .collect();
        let budget = request
            .outlier_cap
            .is_none()
            .then_some(request.budget - not_finite);
        windows = best_windows(&tails, &summary.sizes, cap - not_finite, budget);
    }
    named.extend(champions.into_iter().flatten().map(|champion| champion.1));
    Certain {
        windows,
        may_index,
        named,
    }
}

fn best_windows(
    tails: &[Option<Tails<f64>>],
    sizes: &[f64],
    cap: usize,
    budget: Option<usize>,
) -> Vec<Option<Window>> {
    let present = tails.iter().zip(sizes);
    let measures: Vec<_> = present
        .filter_map(|(tails, &size)| {
            Some(allocation::Measure {
                tails: tails.as_ref()?,
                size,
            })
        })
        .collect();
    let mut cuts = allocation::split(&measures, cap, budget).into_iter();
    let window = |tails: &Option<Tails<f64>>| {
        let tails = tails.as_ref()?;
        let (&low, &high) = tails.ends(cuts.next()?);
        Some(Window { low, high })
    };
    tails.iter().map(window).collect()
}
