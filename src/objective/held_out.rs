//! Rows that are kept out of the objective, to tell when a fit has begun to learn their noise.

use rand::SeedableRng;

use super::{Coordinates, Objective};
use crate::backend::Kernels;
use crate::core::group::Group;
use crate::core::shard::Shard;
use crate::core::{Random, ensure, tuning};
use crate::{Dataset, Error, Result, Sample};

/// The greatest share of the rows that is held out unasked, and the fewest rows of which any are.
const MOST_SPARED: f64 = 0.2;
const FEWEST_ROWS: f64 = 20.0;

pub(crate) struct HeldOut<'a> {
    shard: Shard<'a>,
    all: Sample,
    /// Turns the mean over their rows into one over their weight.
    normaliser: f64,
    /// If the rows are of another data set: its kernels, and the map to those from a model's parameters.
    apart: Option<(Kernels<'a>, Coordinates)>,
}

impl<'a> HeldOut<'a> {
    /// The share of so many rows that can be spared, if any can.
    pub fn spare_share(rows: usize) -> Option<f64> {
        let (rows, (least, most)) = (rows as f64, tuning::VALIDATION_ROWS);
        let share =
            (tuning::VALIDATION_SHARE * rows).clamp(least, most).min(MOST_SPARED * rows) / rows;
        (rows >= FEWEST_ROWS).then_some(share)
    }

    /// All the rows of another data set. Every process has them, and measures a part.
    pub fn of_all(
        data: &Dataset<'_>,
        apart: (Kernels<'a>, Coordinates),
        group: &'a dyn Group,
    ) -> Result<Self> {
        let end = |rank: usize| (rank * data.features().rows() / group.count()) as u32;
        let rows = Sample::from_indices((end(group.rank())..end(group.rank() + 1)).collect());
        let found = Self::of(data, rows, group)?;
        let found =
            found.ok_or_else(|| Error::Invalid("the validation rows have no weight".into()))?;
        Ok(Self { apart: Some(apart), ..found })
    }

    /// `None` if the rows have no weight.
    fn of(data: &Dataset<'_>, rows: Sample, group: &'a dyn Group) -> Result<Option<Self>> {
        let mut weight = [rows.iter().map(|row| data.weight(row)).sum()];
        group.sum(&mut weight)?;
        let shard = Shard::new(group, rows)?;
        let (all, normaliser) = (Sample::all(shard.terms), shard.terms as f64 / weight[0]);
        Ok((weight[0] > 0.0).then_some(Self { shard, all, normaliser, apart: None }))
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
        if let Some(held) = data.hold_out_groups(rows, fraction, seed, group)? {
            let kept =
                rows.iter().map(|row| row as u32).filter(|row| held.binary_search(row).is_err());
            let kept = Sample::from_ascending(kept.collect());
            return Ok(Self::of(data, Sample::from_ascending(held), group)?
                .map(|held_out| (held_out, kept)));
        }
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
        Ok(Self::of(data, held, group)?.map(|held_out| (held_out, kept)))
    }
}

impl Objective<'_> {
    /// The mean loss of the held-out rows at `x`, if there are any.
    pub fn held_out_loss(&self, x: &[f64]) -> Result<Option<f64>> {
        let Some(HeldOut { shard, all, normaliser, apart }) = &self.held_out else {
            return Ok(None);
        };
        let local = |part: &Sample, _: &mut [f64]| match apart {
            None => self.on_device(x, |x| self.kernels().losses.value(x, part)),
            Some((kernels, to_device)) => {
                let mut parameters = self.to_model(x);
                to_device.push(&mut parameters);
                kernels.losses.value(&parameters, part)
            }
        };
        Ok(Some(normaliser * shard.mean(x, all, &mut [], local)?))
    }
}
