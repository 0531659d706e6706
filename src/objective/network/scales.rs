//! The sizes of a network's inputs and targets, which shape its start and its steps. The penalty stays
//! on the parameters as the caller knows them, so these change no objective.

use rand::SeedableRng;

use super::Network;
use crate::core::{Random, tuning};
use crate::loss::Loss;
use crate::objective::{Constant, Coordinates, Objective, Site};
use crate::{Error, FiniteSum, Result, Sample, Storage};

/// The same on every rank of a job.
pub(crate) struct Scales {
    /// The scores of the best model that ignores the features, and its loss.
    pub constant_scores: Vec<f64>,
    pub constant_loss: f64,
    /// The size of a change in the scores that matters, and the typical curvature of the loss along one.
    pub score: f64,
    pub curvature: f64,
    /// For each feature on the device, the square of a change that matters; zero if it never changes.
    squared_spreads: Vec<f64>,
}

impl Scales {
    /// `None` for a linear problem.
    pub fn of(objective: &Objective<'_>) -> Result<Option<Self>> {
        if objective.shape.is_linear() {
            return Ok(None);
        }
        let (squared_spreads, outputs) = (squared_spreads(objective)?, objective.shape.outputs());
        let (constant_scores, constant_loss, score, curvature) = match objective.shape.is_softmax()
        {
            // A part of a stream does not tell the classes' shares.
            true if objective.stream.is_some() => {
                (vec![0.0; outputs], (outputs as f64).ln(), 1.0, 1.0)
            }
            true => (log_shares(objective), objective.loss_of_shares().unwrap_or(1.0), 1.0, 1.0),
            false => of_each_score(objective)?,
        };
        Ok(Some(Self { constant_scores, constant_loss, score, curvature, squared_spreads }))
    }

    /// The curvature of F along a weight of a hidden layer, if all is standardised.
    pub fn hidden_curvature(&self) -> f64 {
        self.curvature * self.score * self.score
    }
}

fn log_shares(objective: &Objective<'_>) -> Vec<f64> {
    let weights = &objective.summary.class_weights;
    let mean = objective.summary.total_weight() / weights.len() as f64;
    weights.iter().map(|weight| (weight / mean).max(1e-9).ln()).collect()
}

/// The first four fields of [`Scales`], where each score has a loss of its own.
fn of_each_score(objective: &Objective<'_>) -> Result<(Vec<f64>, f64, f64, f64)> {
    let (Site { data, group, .. }, shape) = (objective.site, &objective.shape);
    let (rows, weight) = (
        objective.shard.part_of(&Sample::all(objective.terms())),
        objective.summary.total_weight(),
    );
    let mean = |term: &dyn Fn(usize) -> f64| {
        let weighted = rows.iter().filter(|&row| data.weight(row) > 0.0);
        Ok::<_, Error>(
            objective.total(weighted.map(|row| data.weight(row) * term(row)).sum())? / weight,
        )
    };
    let (loss, outputs) = (shape.loss(), shape.outputs());
    let (mut scores, mut value, mut square, mut curvature) = (Vec::new(), 0.0, 0.0, 0.0);
    for output in 0..outputs {
        let target =
            |row| if outputs > 1 { data.target_of_score(row, output) } else { data.target(row) };
        let constant = match loss.facts().takes.domain() {
            Some(_) => Constant::new((data, output), (&rows, weight), loss, group)?,
            None => {
                let share = if objective.stream.is_some() { 0.5 } else { mean(&target)? };
                let score = score_of_share(loss, share) - mean(&|row| data.offset(row))?;
                Constant { score, curvature: 1.0, has_log_link: true, ..Constant::default() }
            }
        };
        let score = |row: usize| constant.score + data.offset(row);
        let own = mean(&|row| loss.at(score(row), target(row))[0])?;
        square += match constant.has_log_link {
            // A logarithm that changes by over 1 is beyond the reach of any quadratic model.
            true if shape.classes == 0 => (2.0 * own / constant.curvature).min(1.0),
            true => 1.0,
            false => mean(&|row| (target(row) - score(row)).powi(2))?,
        };
        (value, curvature) = (value + own, curvature + constant.curvature / outputs as f64);
        scores.push(constant.score);
    }
    Ok((
        scores,
        value,
        if square > 0.0 { (square / outputs as f64).sqrt() } else { 1.0 },
        curvature,
    ))
}

/// The best score under a loss of two classes, if this `share` of the rows is of the second. It is found by
/// bisection on the slope.
fn score_of_share(loss: Loss, share: f64) -> f64 {
    let slope = |score| share * loss.at(score, 1.0)[1] + (1.0 - share) * loss.at(score, 0.0)[1];
    (0..40).fold(0.0, |score, step| match slope(score) {
        0.0 => score,
        slope => score - (8.0 / (1u64 << step) as f64).copysign(slope),
    })
}

/// A spread is the standard deviation, unless a feature seldom leaves its mean. That of a rare 0/1
/// feature is so small that the few rows with a 1 would swamp the network. So a spread is also at
/// least a share of the variance over the mean absolute deviation, which is then half the jump.
/// And it is wide enough that no outlier lies too many spreads out.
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
        let of_outliers = if variance > 0.0 { farthest / tuning::FARTHEST_SPREADS } else { 0.0 };
        variance.max(of_outliers.max(tuning::JUMP_SHARE * half_jump).powi(2))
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
        let held = self.penalty.curvature().sqrt() / self.scales.hidden_curvature().sqrt();
        self.to_device.with(self.shape.features, |j| {
            let (mean, (gain, offset)) = (self.summary.squares.mean(j), self.to_device.column(j));
            // A weight that the penalty holds back, itself or through the bias, is kept small.
            let held = held * (1.0 + (gain * mean + offset).powi(2)) / (gain * gain);
            let own = self.scales.squared_spreads[j];
            let doubt = self.doubt();
            let unseen = if own > 0.0 { doubt } else { 1.0 };
            let spread = (held + own + unseen * (1.0 + mean * mean)).sqrt();
            (1.0 / spread, -(1.0 - doubt) * mean / spread)
        })
    }

    /// How little the rows tell of the features' means and spreads: from 1 for a single row of a stream, to 0.
    fn doubt(&self) -> f64 {
        self.stream.map_or(0.0, |stream| (stream.own_rows.max(1) as f64).powi(-2))
    }

    /// From 1 for few rows, whose noise a network soon learns, toward 0 for very many.
    pub fn scarcity(&self) -> f64 {
        let few = tuning::FEW_ROWS.0.max(tuning::FEW_ROWS.1 * self.shape.dimension() as f64);
        (few / self.summary.rows as f64).min(1.0)
    }
}
