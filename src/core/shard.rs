//! One process's part of a sum whose terms are spread over a group.

use std::cell::RefCell;
use std::ops::Range;

use super::group::Group;
use crate::{Curvature, Error, Result, Sample};

/// All processes draw the same samples, and each evaluates the part that it holds. An evaluation
/// ends in one sum over the group, in `f64`, so all see the same numbers and take the same branches.
pub(crate) struct Shard<'a> {
    pub group: &'a dyn Group,
    /// The terms of all processes together.
    pub terms: usize,
    /// Those of them that this process holds.
    share: Range<usize>,
    /// The local row behind each term of the share, such as the training rows of a fold.
    rows: Sample,
    /// The last sample and its part. A device that sees the same part again need not upload it.
    last: RefCell<(Sample, Sample)>,
}

impl<'a> Shard<'a> {
    pub fn new(group: &'a dyn Group, rows: Sample) -> Result<Self> {
        let mut counts = vec![0.0; group.count()];
        counts[group.rank()] = rows.len() as f64;
        group.sum(&mut counts)?;
        let before = |rank: usize| counts[..rank].iter().sum::<f64>() as usize;
        let (share, terms) = (before(group.rank())..before(group.rank() + 1), before(counts.len()));
        Ok(Self { group, terms, share, rows, last: (Sample::all(0), Sample::all(0)).into() })
    }

    /// The local rows among a sample of the terms.
    pub fn part_of(&self, sample: &Sample) -> Sample {
        if self.group.count() == 1 && self.rows.indices().is_none() {
            return sample.clone();
        }
        let mut last = self.last.borrow_mut();
        if !last.0.is_clone_of(sample) {
            *last = (sample.clone(), self.rows.select(&sample.within(self.share.clone())));
        }
        last.1.clone()
    }

    /// The mean over `sample` of a number and of the vector `out`, at the point `x`. `local` finds
    /// both means for this process's part, unless that is empty.
    pub fn mean(
        &self,
        x: &[f64],
        sample: &Sample,
        out: &mut [f64],
        local: impl FnOnce(&Sample, &mut [f64]) -> Result<f64>,
    ) -> Result<f64> {
        let part = self.part_of(sample);
        self.sum(x, part.len() as f64 / sample.len() as f64, out, |out| local(&part, out))
    }

    /// The mean over `sample` of a matrix, which `local` prepares for this process's part.
    pub fn matrix<'b>(
        &'b self,
        sample: &Sample,
        local: impl FnOnce(&Sample) -> Result<Box<dyn Curvature + 'b>>,
    ) -> Result<Box<dyn Curvature + 'b>> {
        let part = self.part_of(sample);
        self.sum_of_matrices(part.len() as f64 / sample.len() as f64, || local(&part))
    }

    /// As [`Self::sum`], for a matrix.
    pub fn sum_of_matrices<'b>(
        &'b self,
        weight: f64,
        local: impl FnOnce() -> Result<Box<dyn Curvature + 'b>>,
    ) -> Result<Box<dyn Curvature + 'b>> {
        let mut matrix = None;
        self.sum_of_vectors(&[], weight, &mut [], |_| local().map(|local| matrix = Some(local)))?;
        Ok(Box::new(move |vector: &[f64], product: &mut [f64]| {
            let local =
                |out: &mut [f64]| matrix.iter_mut().try_for_each(|ours| ours.multiply(vector, out));
            self.sum_of_vectors(vector, weight, product, local)
        }))
    }

    /// As [`Self::sum`], without the number.
    pub fn sum_of_vectors(
        &self,
        x: &[f64],
        weight: f64,
        out: &mut [f64],
        local: impl FnOnce(&mut [f64]) -> Result<()>,
    ) -> Result<()> {
        self.sum(x, weight, out, |out| local(out).map(|()| 0.0)).map(drop)
    }

    /// Sums a number and the vector `out` over the group, each process's times its `weight`. `local`
    /// finds this process's, unless its weight is zero.
    ///
    /// More numbers travel with them: whether `local` failed, and a digest of `x` with its square,
    /// from which all see whether the digests vary. Processors that round differently could drift
    /// apart, and must not go on to wait for each other in different places.
    pub fn sum(
        &self,
        x: &[f64],
        weight: f64,
        out: &mut [f64],
        local: impl FnOnce(&mut [f64]) -> Result<f64>,
    ) -> Result<f64> {
        let number = if weight == 0.0 {
            out.fill(0.0);
            Ok(0.0)
        } else {
            local(out).map(|number| weight * number)
        };
        if weight != 1.0 {
            out.iter_mut().for_each(|element| *element *= weight);
        }
        if self.group.count() == 1 {
            return number;
        }
        let bits = x.iter().fold(0, |digest: u64, x| digest.rotate_left(7) ^ x.to_bits());
        let (digest, failed) = ((bits % 251) as f64, f64::from(number.is_err()));
        let head = [*number.as_ref().unwrap_or(&0.0), failed, digest, digest * digest];
        let mut sums = [&head, &*out].concat();
        self.group.sum(&mut sums)?;
        let [total, failures, digests, squares] = [0, 1, 2, 3].map(|at| sums[at]);
        if failures > 0.0 {
            self.group.check(number.err())?;
        }
        if digests * digests != squares * self.group.count() as f64 {
            let message = "the ranks have drifted apart; give all the same settings and the same kind of processor";
            return Err(Error::Remote(message.into()));
        }
        out.copy_from_slice(&sums[head.len()..]);
        Ok(total)
    }

    /// Whether `wish` holds on any process.
    pub fn any(&self, wish: bool) -> Result<bool> {
        Ok(self.sum(&[], 1.0, &mut [], |_| Ok(wish.into()))? > 0.0)
    }
}
