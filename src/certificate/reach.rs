//! How far a step moves the scores of the rows.

use crate::curvature::thinning::{self, Others};
use crate::loss::Convexity;
use crate::objective::{Objective, Rows};
use crate::{CurvatureKind, Result, Sample};

/// A bound for all rows that costs no pass. A row holds at most each column's largest value, in at
/// most as many columns as the longest row has.
pub(super) fn bound(objective: &Objective<'_>, step: &[f64]) -> f64 {
    let (summary, mut step) = (&objective.summary, step.to_vec());
    objective.to_device.push(&mut step);
    // The magnitudes are those of the rounded features, in which a shift may have taken all the digits.
    let magnitude = |j: usize| {
        let (shift, scale) = objective.site.conditioning.column(j);
        f64::from(summary.magnitudes[j] + f32::EPSILON * shift.abs() * scale)
    };
    let of_unit = |unit: &[f64]| {
        let moves =
            unit[..unit.len() - 1].iter().enumerate().map(|(j, step)| step.abs() * magnitude(j));
        let mut moves = Vec::from_iter(moves.filter(|&change| change != 0.0));
        if summary.longest_row < moves.len() {
            moves.select_nth_unstable_by(summary.longest_row, |a, b| b.total_cmp(a));
            moves.truncate(summary.longest_row);
        }
        moves.iter().sum::<f64>() + unit[unit.len() - 1].abs()
    };
    step.chunks(objective.shape.stride()).map(of_unit).fold(0.0, f64::max)
}

/// That bound, in units over which the loss's curvature changes much. A quadratic feels no strain.
pub(crate) fn strain(objective: &Objective<'_>, step: &[f64]) -> f64 {
    match objective.shape.loss().facts().convexity {
        Convexity::Smooth { reach: f64::INFINITY } => 0.0,
        Convexity::Kinked if objective.constant.loss > 0.0 => {
            bound(objective, step)
                * (objective.nominal_curvature() / objective.constant.loss).sqrt()
        }
        _ => bound(objective, step),
    }
}

/// The rows whose curvature a certificate relies on.
pub(crate) struct Witnesses {
    /// With their shares of the whole Hessian.
    pub rows: Rows,
    /// How far their scores may move.
    reach: f64,
    /// Whether no row was left out.
    pub(super) are_all: bool,
}

impl Witnesses {
    /// About `budget` rows of a sample. For a kinked loss, the `trial` step that they would give sets
    /// the reach, and each counts with the least curvature that it has within that.
    pub fn choose(
        objective: &Objective<'_>,
        x: &[f64],
        (sample, budget): (&Sample, usize),
        trial: impl FnOnce(&Rows) -> Result<Vec<f64>>,
    ) -> Result<Self> {
        let kind = CurvatureKind::Hessian;
        let mut rows = thinning::choose(objective, x, sample, kind, (budget, Others::Dropped))?;
        rows.share *= sample.len() as f64 / objective.summary.rows as f64;
        let are_all = sample.len().min(budget) >= objective.summary.rows;
        if let Convexity::Smooth { reach } = objective.shape.loss().facts().convexity {
            return Ok(Self { rows, reach, are_all });
        }
        // The step grows a little once the rows near a kink are left out.
        let least = 10.0
            * objective.precision().epsilon()
            * Some(objective.constant.given_square.sqrt())
                .filter(|&size| size > 0.0)
                .unwrap_or(1.0);
        let reach = (6.0 * farthest(objective, &rows, &trial(&rows)?)?).max(least).min(1e30);
        Ok(Self { rows: objective.by_rows().least_curvatures(x, &rows, reach)?, reach, are_all })
    }

    /// Whether a step keeps them within reach. Half of that is left for the difference between the
    /// step as computed and the exact one.
    pub(super) fn allow(&self, objective: &Objective<'_>, step: &[f64]) -> Result<bool> {
        let limit = self.reach / 2.0;
        Ok(bound(objective, step) <= limit || farthest(objective, &self.rows, step)? <= limit)
    }
}

/// The most that a step moves the score of a row that has any curvature.
pub(super) fn farthest(objective: &Objective<'_>, rows: &Rows, step: &[f64]) -> Result<f64> {
    let moves = objective.by_rows().first_layer(step, &rows.weighted.rows)?;
    let curved = moves.iter().zip(&rows.weighted.coefficients).filter(|(_, a)| **a != 0.0);
    let size = |(change, _): (&f64, _)| if change.is_nan() { f64::INFINITY } else { change.abs() };
    let mut most = [curved.map(size).fold(0.0, f64::max)];
    objective.site.group.max(&mut most).map(|()| most[0])
}
