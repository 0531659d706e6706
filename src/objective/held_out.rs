//! Rows that are kept out of the objective, to tell when a fit has begun to learn their noise.

use rand::SeedableRng;

use super::Objective;
use crate::core::group::Group;
use crate::core::shard::Shard;
use crate::core::{Random, ensure, tuning};
use crate::{Dataset, Result, Sample};

pub(crate) struct HeldOut<'a> {
    shard: Shard<'a>,
    all: Sample,
    /// Turns the mean over their rows into one over their weight.
    normaliser: f64,
}

impl<'a> HeldOut<'a> {
    /// The share of all processes' `rows` that can be spared, if any can.
    pub fn spare_share(rows: &Sample, group: &dyn Group) -> Result<Option<f64>> {
        let mut count = [rows.len() as f64];
        group.sum(&mut count)?;
        let ([rows], (least, most)) = (count, tuning::VALIDATION_ROWS);
        let share = (tuning::VALIDATION_SHARE * rows).clamp(least, most) / rows;
        Ok((share <= 2.0 * tuning::VALIDATION_SHARE).then_some(share))
    }

    /// Holds out a `fraction` of each class among this process's `rows`, but never its last row, and
    /// returns the other rows too. `None` if that leaves nothing to measure on.
    pub fn split(
        data: &Dataset<'_>,
        rows: &Sample,
        fraction: f64,
        seed: u64,
        group: &'a dyn Group,
    ) -> Result<Option<(Self, Sample)>> {
        ensure!(
            fraction > 0.0 && fraction < 1.0,
            "the validation fraction must be between 0 and 1, not {fraction}"
        );
        let (labels, mut random) = (data.labels().indices(), Random::seed_from_u64(seed));
        let mut classes = vec![Vec::new(); data.labels().classes().len().max(1)];
        for (at, row) in rows.iter().enumerate().filter(|&(_, row)| data.weight(row) > 0.0) {
            classes[labels.get(row).map_or(0, |&class| class as usize)].push(at as u32);
        }
        let mut positions = Vec::new();
        for class in classes {
            let count = (fraction * class.len() as f64).round() as usize;
            let count = count.min(class.len().saturating_sub(1));
            if count > 0 {
                let chosen = Sample::uniform(class.len(), count, &mut random);
                positions.extend(chosen.iter().map(|at| class[at]));
            }
        }
        let positions = Sample::from_indices(positions);
        let (held, kept) =
            (rows.select(&positions), rows.select(&positions.complement(rows.len())));
        let mut weight = [held.iter().map(|row| data.weight(row)).sum()];
        group.sum(&mut weight)?;
        let shard = Shard::new(group, held)?;
        let (all, normaliser) = (Sample::all(shard.terms), shard.terms as f64 / weight[0]);
        Ok((weight[0] > 0.0).then_some((Self { shard, all, normaliser }, kept)))
    }
}

impl Objective<'_> {
    /// The mean loss of the held-out rows at `x`, if there are any.
    pub fn held_out_loss(&self, x: &[f64]) -> Result<Option<f64>> {
        let Some(HeldOut { shard, all, normaliser }) = &self.held_out else { return Ok(None) };
        let local = |part: &Sample, _: &mut [f64]| {
            self.on_device(x, |x| self.kernels().losses.value(x, part))
        };
        Ok(Some(normaliser * shard.mean(x, all, &mut [], local)?))
    }
}
