//! The sizes of a network's inputs and targets, which shape its start and its steps. The penalty stays
//! on the parameters as the caller knows them, so these change no objective.

use rand::SeedableRng;

use super::Network;
use crate::core::{Random, tuning};
use crate::objective::{Coordinates, Objective};
use crate::{FiniteSum, Result, Sample, Storage};

/// The same on every rank of a job.
pub(crate) struct Scales {
    /// The loss of the best model that ignores the features.
    pub constant_loss: f64,
    /// The size of a change in the scores that matters.
    pub score: f64,
    /// For each feature on the device, the square of a change that matters; zero if it never changes.
    squared_spreads: Vec<f64>,
}

impl Scales {
    /// `None` for a linear problem.
    pub fn of(objective: &Objective<'_>) -> Result<Option<Self>> {
        if objective.shape.is_linear() {
            return Ok(None);
        }
        let (constant_loss, score) = match objective.loss_of_shares() {
            Some(loss) => (loss, 1.0),
            None => {
                let variance = variance_of_targets(objective)?;
                (variance / 2.0, if variance > 0.0 { variance.sqrt() } else { 1.0 })
            }
        };
        Ok(Some(Self { constant_loss, score, squared_spreads: squared_spreads(objective)? }))
    }
}

fn variance_of_targets(objective: &Objective<'_>) -> Result<f64> {
    let (data, rows) =
        (objective.site.data, objective.shard.part_of(&Sample::all(objective.terms())));
    let miss = |row: usize| data.target(row) - data.offset(row) - objective.constant.score;
    let sum = rows.iter().map(|row| data.weight(row) * miss(row).powi(2)).sum();
    Ok(objective.total(sum)? / objective.summary.total_weight())
}

/// A spread is the standard deviation, unless a feature seldom leaves its mean. That of a rare 0/1
/// feature is so small that the few rows with a 1 would swamp the network. So a spread is also at
/// least a share of the variance over the mean absolute deviation, which is then half the jump.
fn squared_spreads(objective: &Objective<'_>) -> Result<Vec<f64>> {
    let (site, squares, features) =
        (objective.site, &objective.summary.squares, objective.shape.features);
    let rows = objective.shard.part_of(&Sample::all(objective.terms()));
    let positions =
        Sample::stratified(rows.len(), tuning::COLUMN_SAMPLE, &mut Random::seed_from_u64(0));
    // Each row counts as one of zeros at first, and is then corrected for its entries.
    let count = positions.len() as f64;
    let mut sums =
        Vec::from_iter((0..features).map(|j| count * squares.mean(j).abs()).chain([count]));
    for row in rows.select(&positions).iter() {
        for (j, value) in site.conditioning.entries(site.data.features(), row, Storage::F32) {
            sums[j] += (value - squares.mean(j)).abs() - squares.mean(j).abs();
        }
    }
    site.group.sum(&mut sums)?;
    let of_feature = |j: usize| {
        let (variance, deviation) = (variance(objective, j), sums[j] / sums[features]);
        let seen = if variance > 0.0 && deviation > 0.0 { variance / deviation } else { 0.0 };
        // The sample may miss the large jumps of a rare feature, so there the range counts too.
        let share_of_rows = if seen > 0.0 { deviation / (4.0 * seen) } else { 0.0 };
        let farthest = f64::from(objective.summary.magnitudes[j]) - squares.mean(j).abs();
        let rarity = 1.0 / (1.0 + (share_of_rows / tuning::RARE_JUMPS).powi(2));
        let half_jump = seen.max(rarity * farthest / 2.0);
        variance.max((tuning::JUMP_SHARE * half_jump).powi(2))
    };
    Ok((0..features).map(of_feature).collect())
}

/// Of a feature on the device, in a sample of the rows.
pub(super) fn variance(objective: &Objective<'_>, j: usize) -> f64 {
    let (mean, square) =
        (objective.summary.squares.mean(j), objective.summary.squares.mean_square(j));
    Some(square - mean * mean).filter(|&variance| variance > 1e-12 * square).unwrap_or(0.0)
}

impl Network<'_> {
    /// The map from a network's weights on standardised features to those on the device.
    pub fn standardiser(&self) -> Coordinates {
        let held = self.penalty.curvature().sqrt() / self.scales.score;
        self.to_device.with(self.shape.features, |j| {
            let (mean, (gain, offset)) = (self.summary.squares.mean(j), self.to_device.column(j));
            // A weight that the penalty holds back, itself or through the bias, is kept small.
            let held = held * (1.0 + (gain * mean + offset).powi(2)) / (gain * gain);
            let own = self.scales.squared_spreads[j];
            let spread = (held + if own > 0.0 { own } else { 1.0 + mean * mean }).sqrt();
            (1.0 / spread, -mean / spread)
        })
    }

    /// From 1 for few rows, whose noise a network soon learns, toward 0 for very many.
    pub fn scarcity(&self) -> f64 {
        let few = tuning::FEW_ROWS.0.max(tuning::FEW_ROWS.1 * self.shape.dimension() as f64);
        (few / self.summary.rows as f64).min(1.0)
    }
}
