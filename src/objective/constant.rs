//! The model that ignores the features. For real targets it is where a fit starts, and it gives the
//! scales that classes have by nature.

use crate::core::group::Group;
use crate::core::tuning::COLUMN_SAMPLE;
use crate::loss::Loss;
use crate::{CurvatureKind, Dataset, Result, Sample};

/// The same on every rank of a job. All but the score and the sizes are estimates from a sample.
#[derive(Clone, Copy, Default)]
pub(crate) struct Constant {
    /// The best score, exactly so for a built-in loss without offsets.
    pub score: f64,
    /// The mean loss and the mean curvature there.
    pub loss: f64,
    pub curvature: f64,
    /// The curvature of the largest target, where it is fitted.
    pub peak_curvature: f64,
    /// The mean square of what is rounded on the way to a row's loss, besides the terms of its score.
    pub given_square: f64,
    /// The largest size of a target or an offset, and the least of a target that is not zero.
    pub largest: f64,
    pub smallest: f64,
    /// Whether there is no best score, as for counts that are all zero.
    pub is_adrift: bool,
    /// Whether the score is the logarithm of the targets' mean, and not that mean.
    pub has_log_link: bool,
}

impl Constant {
    /// For one `output` of the model, on this process's `rows`. The weight is that of all processes' rows.
    pub fn new(
        (data, output): (&Dataset<'_>, usize),
        (rows, total_weight): (&Sample, f64),
        loss: Loss,
        group: &dyn Group,
    ) -> Result<Self> {
        let targets = loss.facts().takes.domain().and(data.target_columns().nth(output));
        let (mut sums, mut ends) = ([0.0; 3], [0.0, 0.0, f64::MIN]);
        for row in rows.iter().take_while(|_| targets.is_some() || data.offsets().is_some()) {
            let (weight, offset) = (data.weight(row), data.offset(row));
            let target = targets.map_or(0.0, |targets| targets[row]);
            sums = [
                sums[0] + weight * target,
                sums[1] + weight * offset,
                sums[2] + weight * offset * offset,
            ];
            let size = target.abs();
            ends = [
                greater(ends[0], size),
                greater(ends[1], offset.abs()),
                if size > 0.0 { greater(ends[2], -size) } else { ends[2] },
            ];
        }
        group.sum(&mut sums)?;
        group.max(&mut ends)?;
        let [mean, mean_offset, offset_square] = sums.map(|sum| sum / total_weight);
        let (largest, smallest) = (ends[0].max(ends[1]), -ends[2]);
        let sizes = Self { given_square: offset_square, largest, smallest, ..Self::default() };
        let Some(targets) = targets else { return Ok(sizes) };

        let some = Vec::from_iter(rows.iter().step_by(rows.len().div_ceil(COLUMN_SAMPLE).max(1)));
        let mean_of = |term: &dyn Fn(usize) -> f64| {
            let weighted = some.iter().filter(|&&row| data.weight(row) > 0.0);
            let mut sums = weighted.fold([0.0; 2], |[total, sum], &row| {
                [total + data.weight(row), sum + data.weight(row) * term(row)]
            });
            group.sum(&mut sums).map(|()| sums[1] / sums[0].max(f64::MIN_POSITIVE))
        };
        let at = |score: f64, target: f64| {
            let (mut slope, mut curvature) = ([score], [0.0]);
            [loss.row(&mut slope, target, CurvatureKind::GaussNewton, &mut curvature), curvature[0]]
        };
        let exposure = mean_of(&|row| (data.offset(row) - mean_offset).exp())?;
        let logarithm = (mean / if exposure > 0.0 { exposure } else { 1.0 }).ln();
        // The mean score and that of the largest target, by the identity link and by the log link.
        let links = [(mean, ends[0]), (logarithm, ends[0].ln())];
        let candidates = match loss.facts().likelihood {
            Some(_) => &links[usize::from(loss.mean(0.0) == 1.0)..][..1],
            // A caller's loss does not tell its link.
            None => &links[..],
        };
        let mut best = Self { loss: f64::INFINITY, curvature: 1.0, peak_curvature: 1.0, ..sizes };
        for &(level, top) in candidates.iter().filter(|(level, _)| level.is_finite()) {
            let score = level - mean_offset;
            let of_row = |row: usize| at(score + data.offset(row), targets[row]);
            let value = mean_of(&|row| of_row(row)[0])?;
            let curvature = Some(mean_of(&|row| of_row(row)[1])?).filter(|c| c.is_normal());
            if value < best.loss {
                let curvature = curvature.unwrap_or(1.0);
                let given_square = offset_square + level * level + value / curvature;
                let peak_curvature = at(top, ends[0])[1].max(curvature);
                best =
                    Self { score, loss: value, curvature, peak_curvature, given_square, ..sizes };
                best.has_log_link = level != mean;
            }
        }
        // With offsets, that score is the best only for some losses. Newton's method finds the least F.
        let mut score = best.score;
        for _ in (0..6).filter(|_| ends[1] > 0.0) {
            let part =
                |k: usize| mean_of(&|row| loss.at(score + data.offset(row), targets[row])[k]);
            best.loss = best.loss.min(part(0)?);
            score -= (part(1)? / part(2)?.max(f64::MIN_POSITIVE)).clamp(-1.0, 1.0);
        }
        let is_adrift = mean == 0.0 && loss.facts().has_tails();
        Ok(Self { loss: if best.loss.is_finite() { best.loss } else { 0.0 }, is_adrift, ..best })
    }
}

/// Unlike `f64::max`, this is one instruction.
#[inline(always)]
fn greater(a: f64, b: f64) -> f64 {
    if a > b { a } else { b }
}
