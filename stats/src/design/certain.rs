//! The rows that are stored whatever their weight: the paper's outliers, values
//! that are not finite, rare values, sampled keys, and the largest row of each group of the entries that are not leading.

use rustc_hash::FxHashSet;

use super::groups::CoveredEntries;
use super::types::{BYTES_PER_OUTLIER, Method, Request, Shortfall};
use crate::admission::Window;
use crate::allocation;
use crate::records::{Record, Records};
use crate::thresholds::{self, Collector, Tails};

pub struct CertainRows {
    /// The window of each measure. Empty if the Outlier-Index algorithm was not run.
    pub windows: Vec<Option<Window>>,
    /// Whether the rows outside a window fit the outlier index.
    pub may_index: bool,
    /// The certain rows that no window describes.
    locations: FxHashSet<u64>,
}

impl CertainRows {
    #[inline(always)]
    pub fn contains(&self, record: Record) -> bool {
        is_outlier(&self.windows, record)
            || (!self.locations.is_empty() && self.locations.contains(&record.location()))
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
    covered: &CoveredEntries,
    records: &mut Records,
    shortfalls: &mut Vec<Shortfall>,
) -> CertainRows {
    let (measures, summary) = (request.measures, request.summary);
    // At least one row is left for sampling, so that no row has probability 0.
    let spare = request.budget - covered.rows.max(1) - request.listed_rows();
    // `auto` gives large values probability 1 by their weight, unless a cap asks for the outlier index.
    let cap = match (request.outlier_cap, request.method) {
        (Some(cap), _) => cap.min(spare),
        (None, Method::Auto) => 0,
        (None, _) => {
            (spare - spare / 10).min(request.memory / (BYTES_PER_OUTLIER * measures.max(1)))
        }
    };
    let cap = cap.min(spare.saturating_sub(usize::from(covered.rows > 0)));

    let indexed = if cap > 0 { measures } else { 0 };
    let mut collectors = Vec::from_iter((0..indexed).map(|_| thresholds::collector::<f64>(cap)));
    let (mut locations, mut not_finite) = (FxHashSet::default(), 0);
    let unset = |&(_, groups): &(usize, usize)| vec![(-1.0, 0u64); groups];
    let mut largest_rows: Vec<_> = covered.others.iter().map(unset).collect();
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
            if locations.len() < spare / 2 {
                locations.insert(record.location());
            }
        }
        for (&(entry, _), largest_rows) in covered.others.iter().zip(&mut largest_rows) {
            let largest = &mut largest_rows[record.group(Some(entry))];
            if size > largest.0 {
                *largest = (size, record.location());
            }
        }
    };
    if indexed > 0 || summary.not_finite || !covered.others.is_empty() {
        records.for_each(examine);
    }

    let all_stored = not_finite == locations.len();
    if !all_stored {
        shortfalls.push(Shortfall::NotFinite(not_finite as u64));
    }
    let by_weight = request.method == Method::Auto && request.outlier_cap.is_none();
    let may_index = all_stored && (by_weight || (cap > 0 && not_finite <= cap));
    let mut windows = Vec::new();
    if may_index && !by_weight {
        let tails = Vec::from_iter(collectors.into_iter().map(Collector::finish));
        let is_uncapped = request.outlier_cap.is_none();
        let budget = is_uncapped.then_some(request.budget - not_finite - request.listed_rows());
        windows = best_windows(&tails, &summary.sizes, cap - not_finite, budget);
    }
    locations.extend(largest_rows.into_iter().flatten().map(|row| row.1));
    locations.extend(request.rare_rows.keys().chain(request.key_rows.keys()));
    CertainRows {
        windows,
        may_index,
        locations,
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
            Some(allocation::MeasureTails {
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
