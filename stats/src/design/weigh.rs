//! Each row's weight under the three methods.

use super::certain::CertainRows;
use super::types::{Method, Request};
use crate::importance::Importance;
use crate::probability::{self, Ranking};
use crate::records::{Record, Records};
use crate::spool::Spool;
use crate::usage::{Selection, Term, Usage};

/// The share of the sample that `auto` keeps for queries unlike the workload's.
const GENERAL_SHARE: f64 = 0.3;
/// The share of the sample that `usage` spreads evenly, so that no row has probability 0.
const FLOOR_SHARE: f64 = 0.05;
/// Marks a row that is stored whatever its weight.
const CERTAIN: f32 = -1.0;

/// The weights of the rows, in scan order.
pub struct RowWeights<'h> {
    /// For each row, a general weight and, with a workload, one for the workload.
    parts: Spool<'h>,
    mix: Mix,
    pub ranking: Ranking,
    /// The budget that the certain rows leave.
    pub draws: usize,
}

/// Two probabilities of a row, before they are capped at 1. Both are infinite for a certain row.
#[derive(Clone, Copy)]
pub struct Sizes {
    /// From the share of the budget that is kept for queries unlike the workload's.
    pub protected: f64,
    /// From the whole budget, under the present weights.
    pub present: f64,
}

/// Combines a row's general weight and workload weight.
#[derive(Clone, Copy)]
enum Mix {
    General,
    Sum(f64, f64),
    Hypot(f64, f64),
}

impl Mix {
    #[inline(always)]
    fn weight(self, parts: &[u32], record: Record) -> Option<f64> {
        let part = |index: usize| f64::from(f32::from_bits(parts[index]));
        let weight = match self {
            _ if part(0) < 0.0 => return None,
            Self::General => part(0),
            Self::Sum(general, workload) => general * part(0) + workload * part(1),
            Self::Hypot(general, workload) => {
                ((general * part(0)).powi(2) + (workload * part(1)).powi(2)).sqrt()
            }
        };
        Some(weight * record.stands_for())
    }
}

impl<'h> RowWeights<'h> {
    /// Whether these are the weights of `auto` with a workload.
    pub fn has_protected_share(&self) -> bool {
        matches!(self.mix, Mix::Hypot(..))
    }

    /// Visits each row with its sizes. There must be a protected share.
    #[inline(always)]
    pub fn for_each_size(&mut self, records: &mut Records, mut visit: impl FnMut(Record, Sizes)) {
        let (mix, scale) = (self.mix, self.ranking.scale(self.draws as f64));
        let Mix::Hypot(general, _) = mix else {
            unreachable!("only `auto` with a workload has a protected share");
        };
        records.zip(&mut self.parts, |record, parts| {
            let weight = |mix: Mix| mix.weight(parts, record).unwrap_or(f64::INFINITY);
            let sizes = Sizes {
                protected: weight(Mix::Hypot(general, 0.0)),
                present: scale.uncapped(weight(mix)),
            };
            visit(record, sizes);
        });
    }

    /// Gives each row a new weight. An infinite one makes the row certain, and those must be fewer than the budget.
    pub fn replace(
        &mut self,
        request: &Request<'h>,
        records: &mut Records,
        mut weight_of: impl FnMut(Record, Sizes) -> f64,
    ) {
        let mut parts = Spool::new(request.host, 1);
        let (mut ranker, mut draws) = (probability::weights(self.draws), request.budget);
        self.for_each_size(records, |record, sizes| {
            let weight = match weight_of(record, sizes) {
                f64::INFINITY => CERTAIN,
                weight => (weight as f32).clamp(f32::MIN_POSITIVE, f32::MAX),
            };
            match weight {
                CERTAIN => draws -= 1,
                _ => ranker.push(f64::from(weight)),
            }
            parts.push(&[weight.to_bits()]);
        });
        *self = Self {
            parts,
            mix: Mix::General,
            ranking: ranker.finish(),
            draws,
        };
    }

    /// Visits each row with its weight, or with `None` for a certain row.
    #[inline(always)]
    pub fn for_each(&mut self, records: &mut Records, mut visit: impl FnMut(Record, Option<f64>)) {
        let mix = self.mix;
        records.zip(&mut self.parts, |record, parts| {
            visit(record, mix.weight(parts, record))
        });
    }
}

pub fn weigh<'h>(
    request: &Request<'h>,
    certain: &CertainRows,
    records: &mut Records,
) -> RowWeights<'h> {
    let auto = request.method == Method::Auto;
    let has_workload = request.method != Method::Uniform && !request.usage.terms.is_empty();
    let general_usage = general_usage(request);
    let mut general = Importance::new(request.summary, &general_usage, request.memory / 2);
    let mut workload = Importance::new(request.summary, request.usage, request.memory / 2);
    if auto {
        records.for_each(|record| {
            general.add(record);
            if has_workload {
                workload.add(record);
            }
        });
        general.finish_totals();
    }
    workload.finish_totals();

    let width = 1 + usize::from(has_workload);
    let mut parts = Spool::new(request.host, width);
    let mut rankers = [0; 2].map(|_| probability::weights(request.budget));
    let mut draws = request.budget;
    records.for_each(|record| {
        if certain.contains(record) {
            draws -= 1;
            return parts.push(&[CERTAIN.to_bits(); 2][..width]);
        }
        let weights = match (auto, has_workload) {
            (true, true) => [general.of(record), workload.of(record)],
            (true, false) => [general.of(record), 0.0],
            (false, true) => [1.0, workload.uses(record)],
            (false, false) => [1.0, 0.0],
        };
        let weights = weights.map(|weight| weight as f32);
        for (ranker, weight) in rankers.iter_mut().zip(weights).filter(|pair| pair.1 > 0.0) {
            ranker.push(f64::from(weight) * record.stands_for());
        }
        parts.push(&weights.map(f32::to_bits)[..width]);
    });

    let [general, workload] = rankers.map(probability::Weights::finish);
    if workload.total() == 0.0 {
        return RowWeights {
            parts,
            mix: Mix::General,
            ranking: general,
            draws,
        };
    }
    let mix = if auto {
        let per_weight =
            |ranking: &Ranking, share: f64| ranking.scale(share * draws as f64).uncapped(1.0);
        Mix::Hypot(
            per_weight(&general, GENERAL_SHARE),
            per_weight(&workload, 1.0 - GENERAL_SHARE),
        )
    } else {
        Mix::Sum(
            FLOOR_SHARE / general.total(),
            (1.0 - FLOOR_SHARE) / workload.total(),
        )
    };
    drop((general, workload));
    let mut ranker = probability::weights(draws);
    records.zip(&mut parts, |record, parts| {
        if let Some(weight) = mix.weight(parts, record) {
            ranker.push(weight);
        }
    });
    RowWeights {
        parts,
        mix,
        ranking: ranker.finish(),
        draws,
    }
}

/// The queries assumed in place of unknown ones: each measure and the count, ungrouped
/// and by each `group_by` entry, and the workload's own without their conditions.
fn general_usage(request: &Request) -> Usage {
    let fits_budget = |grouping: Option<usize>, rows_each: usize| {
        grouping.is_none_or(|grouping| {
            let groups = request.summary.groups[grouping].count();
            groups.is_some_and(|groups| groups * rows_each <= request.budget)
        })
    };
    let mut terms = Vec::new();
    let groupings = std::iter::once(None).chain((0..request.group_by).map(Some));
    for grouping in groupings.filter(|&grouping| fits_budget(grouping, 1)) {
        for measure in std::iter::once(None).chain((0..request.measures).map(Some)) {
            terms.push(Term {
                selection: 0,
                grouping,
                measure,
                weight: 1.0,
            });
        }
    }
    let total: f64 = request.usage.terms.iter().map(|term| term.weight).sum();
    let per_weight = terms.len() as f64 / total;
    let workload = request.usage.terms.iter();
    for term in workload.filter(|term| fits_budget(term.grouping, 10)) {
        let weight = term.weight * per_weight;
        let key = (term.grouping, term.measure);
        match terms.iter_mut().find(|t| (t.grouping, t.measure) == key) {
            Some(same) => same.weight += weight,
            None => terms.push(Term {
                selection: 0,
                weight,
                ..*term
            }),
        }
    }
    Usage {
        expressions: Vec::new(),
        selections: vec![Selection::default()],
        terms,
        panels: Vec::new(),
    }
}
