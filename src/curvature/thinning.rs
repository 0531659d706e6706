//! Importance sampling of rows. Near the optimum most rows carry next to no curvature.

use std::rc::Rc;

use crate::core::scramble;
use crate::core::vector::{dot, sum_of};
use crate::objective::{Objective, Rows};
use crate::{CurvatureKind, Result, Sample};

/// The rows from which a rate of thinning is estimated, to a few per cent.
const PILOT_ROWS: usize = 1024;
/// If more than this share of the rows would be kept, all are: rows in order are read faster.
const NEARLY_ALL: f64 = 0.7;

/// What becomes of the rows that are left out.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Others {
    /// The kept rows are reweighted to stand for them.
    Represented,
    /// They count as zero, so the sum of a convex loss stays below the Hessian.
    Dropped,
}

/// The rows with the diagonal of their loss's second derivative in place of their curvatures.
pub(super) fn diagonals(rows: &Rows) -> Rows {
    let diagonal = |curvatures: &[f64], out: &mut [f64]| {
        let inverse = 1.0 / curvatures.iter().sum::<f64>().max(f64::MIN_POSITIVE);
        out.iter_mut()
            .zip(curvatures)
            .for_each(|(out, a)| *out = (a * (1.0 - a * inverse)).max(0.0));
    };
    if rows.weighted.per_row == 1 {
        rows.clone()
    } else {
        rows.map(rows.weighted.per_row, diagonal)
    }
}

/// Each row's curvature times its squared length. That approximates its leverage, so it is high for
/// rows that are hard to classify, and for those that have a rare feature.
fn importances(rows: &Rows, lengths: &[f64]) -> Vec<f64> {
    let (curvatures, per_row) = (&rows.weighted.coefficients, rows.weighted.per_row);
    if per_row == 1 {
        return curvatures.iter().zip(lengths).map(|(a, length)| a.abs() * length).collect();
    }
    let of_row = |(a, length): (&[f64], &f64)| {
        let total = a.iter().sum::<f64>().max(f64::MIN_POSITIVE);
        length * (total - dot(a, a) / total).max(0.0)
    };
    curvatures.chunks(per_row).zip(lengths).map(of_row).collect()
}

/// The probability per unit of importance that keeps about a `share` of the rows.
pub(super) fn rate_for(importances: &[f64], share: f64) -> f64 {
    let pilot = || importances.iter().step_by(importances.len().div_ceil(PILOT_ROWS).max(1));
    let wanted = share * pilot().len() as f64;
    // Probabilities stop at 1, so the rate is found by iteration.
    let improve =
        |rate: f64, _| rate * (wanted / pilot().map(|i| (rate * i).min(1.0)).sum::<f64>()).min(2.0);
    (0..6).fold((wanted / pilot().sum::<f64>()).min(1e200), improve)
}

/// Keeps each row with a probability of `rate` times its importance.
pub(super) fn draw(rows: &Rows, importances: &[f64], rate: f64, others: Others) -> Rows {
    rows.select(drawn(importances, rate, others))
}

/// The positions of the rows that [`draw`] keeps, with their new weights.
fn drawn(importances: &[f64], rate: f64, others: Others) -> impl Iterator<Item = (usize, f64)> {
    // Systematic sampling: a row is kept wherever the running sum of the probabilities passes a whole
    // number. The sum starts anew at random now and then, lest it fall in step with a pattern in the rows. The
    // rate differs from point to point, which makes it a seed.
    let probability = move |at: usize| (rate * importances[at]).min(1.0);
    let (mut kept, mut count) = (vec![0; importances.len()], 0);
    for first in (0..importances.len()).step_by(64) {
        let mut sum = (scramble(rate.to_bits(), first as u64) >> 11) as f64 / (1u64 << 53) as f64;
        for at in first..importances.len().min(first + 64) {
            // Without a branch, which no processor could predict.
            let before = sum as u32;
            (kept[count], sum) = (at as u32, sum + probability(at));
            count += usize::from(sum as u32 > before);
        }
    }
    let weight =
        move |at: usize| if others == Others::Represented { 1.0 / probability(at) } else { 1.0 };
    kept.into_iter().take(count).map(move |at| (at as usize, weight(at as usize)))
}

/// About `budget` rows of a sample, with their curvatures at `x` as shares of the sample's mean.
pub(crate) fn choose(
    objective: &Objective<'_>,
    x: &[f64],
    sample: &Sample,
    kind: CurvatureKind,
    (budget, others): (usize, Others),
) -> Result<Rows> {
    let (rows, lengths) = objective.by_rows().survey(
        x,
        sample,
        kind,
        (budget < sample.len()).then_some(f64::INFINITY),
    )?;
    if budget >= sample.len() {
        return Ok(rows);
    }
    let importances = importances(&rows, &lengths);
    Ok(draw(
        &rows,
        &importances,
        rate_for(&importances, budget as f64 / sample.len() as f64),
        others,
    ))
}

/// The rows of a sample that carry its curvature at a point, reweighted to stand for all.
pub(crate) struct Curvatures {
    pub rows: Rows,
    /// Their number on all processes together.
    pub count: f64,
    /// What to add to each column's curvature, as a multiple of the square of its largest value.
    pub damping: f64,
    lengths: Rc<[f64]>,
}

impl Curvatures {
    /// A row is sure to be kept if `thoroughness` times its importance is over the mean. `lengths`
    /// are those of the rows; without them, all are kept.
    pub fn thinned(
        objective: &Objective<'_>,
        rows: Rows,
        lengths: Option<Rc<[f64]>>,
        thoroughness: f64,
    ) -> Result<Self> {
        let Some(lengths) = lengths else {
            return Ok(Self {
                count: objective.total(rows.len() as f64)?,
                lengths: vec![1.0; rows.len()].into(),
                rows,
                damping: 0.0,
            });
        };
        let importances = importances(&rows, &lengths);
        let mean =
            |cap: f64| sum_of(&importances, |i| if i < cap { i } else { cap }) / rows.len() as f64;
        let rate = (thoroughness / mean(f64::INFINITY)).min(1e300);
        let (rows, lengths) = if rate * mean(1.0 / rate) > NEARLY_ALL {
            (rows, lengths)
        } else {
            let chosen = Vec::from_iter(drawn(&importances, rate, Others::Represented));
            let lengths = chosen.iter().map(|&(at, _)| lengths[at]).collect();
            (rows.select(chosen), lengths)
        };
        Ok(Self { count: objective.total(rows.len() as f64)?, rows, lengths, damping: 0.0 })
    }

    /// The share of all importance that so many of the most important rows hold.
    pub(super) fn concentration(&self, count: usize) -> f64 {
        let mut importances = importances(&self.rows, &self.lengths);
        let (total, light) = (sum_of(&importances, |i| i), importances.len().saturating_sub(count));
        if light > 0 {
            importances.select_nth_unstable_by(light - 1, f64::total_cmp);
        }
        sum_of(&importances[light..], |i| i) / total
    }

    /// About `count` of the rows, reweighted to stand for all.
    pub(super) fn fewer(&self, count: f64) -> Rows {
        if 2.0 * count >= self.count {
            return self.rows.clone();
        }
        let importances = importances(&self.rows, &self.lengths);
        draw(
            &self.rows,
            &importances,
            rate_for(&importances, count / self.count),
            Others::Represented,
        )
    }

    /// From the [`diagonals`] of these rows, those of one score, and the rows' importances for it.
    pub(super) fn of_score(&self, diagonals: &Rows, score: usize) -> (Rows, Vec<f64>) {
        let rows = diagonals.map(1, |all, out| out[0] = all[score]);
        let importances = importances(&rows, &self.lengths);
        (rows, importances)
    }
}
