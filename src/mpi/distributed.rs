//! The one wrapper that spreads a finite sum over ranks.

use std::cell::{Cell, RefCell};
use std::ops::Range;

use super::Ranks;
use crate::backend::Budget;
use crate::backend::Kernels;
use crate::core::ensure;
use crate::core::group::Group;
use crate::{Curvature, CurvatureKind, Error, FiniteSum, Result, Sample};

/// The terms of all ranks in the order of their ranks, made by [`Ranks::join`].
///
/// All ranks draw the same samples, and each evaluates the part that it holds. An evaluation ends in
/// one sum over the ranks, in `f64`, so all see the same numbers and take the same branches.
pub struct Distributed<'a, S: ?Sized = dyn FiniteSum + 'a> {
    ranks: &'a Ranks,
    /// The terms that this rank holds.
    share: Range<usize>,
    terms: usize,
    /// The last sample with its part of the share, which a device may have kept.
    last: RefCell<(Sample, Sample)>,
    /// Of a backend's kernels.
    epsilon: Cell<f64>,
    local: Box<S>,
}

impl<'a, S: FiniteSum + ?Sized> Distributed<'a, S> {
    pub(super) fn new(ranks: &'a Ranks, local: Box<S>) -> Result<Self> {
        let sizes = ranks.gather(&(local.terms(), local.dimension()))?;
        ensure!(
            sizes.iter().all(|size| size.1 == sizes[0].1),
            "the ranks differ in their number of parameters"
        );
        let before = |rank: usize| sizes[..rank].iter().map(|size| size.0).sum::<usize>();
        let (share, terms) =
            (before(ranks.rank())..before(ranks.rank() + 1), before(ranks.count()));
        Ok(Self {
            ranks,
            share,
            terms,
            last: RefCell::new((Sample::all(0), Sample::all(0))),
            epsilon: Cell::default(),
            local,
        })
    }

    fn part_of(&self, sample: &Sample) -> Sample {
        let mut last = self.last.borrow_mut();
        if !last.0.is_clone_of(sample) {
            *last = (sample.clone(), sample.within(self.share.clone()));
        }
        last.1.clone()
    }

    /// Sums `len` numbers over the ranks, after `fill` has written this rank's, unless it has no part.
    ///
    /// More go with them: whether the rank failed, and a digest of `x` with its square, from which
    /// all see whether the digests vary. Processors that round differently could drift apart, and
    /// must not go on to wait for each other in different places.
    fn total(
        &self,
        x: &[f64],
        len: usize,
        part: &Sample,
        fill: impl FnOnce(&mut [f64]) -> Result<()>,
    ) -> Result<Vec<f64>> {
        let mut sums = vec![0.0; len + 3];
        let failure = if part.is_empty() { None } else { fill(&mut sums[..len]).err() };
        let digest =
            (x.iter().fold(0, |digest: u64, x| digest.rotate_left(7) ^ x.to_bits()) % 251) as f64;
        sums[len..].copy_from_slice(&[failure.is_some().into(), digest, digest * digest]);
        self.ranks.sum(&mut sums)?;
        let [failures, digests, squares] = [0, 1, 2].map(|at| sums[len + at]);
        if failures > 0.0 {
            self.ranks.check(failure)?;
        }
        if digests * digests != squares * self.ranks.count() as f64 {
            let message = "the ranks have drifted apart; give all the same settings and the same kind of processor";
            return Err(Error::Remote(message.into()));
        }
        sums.truncate(len);
        Ok(sums)
    }

    /// The mean over the sample, given that over this rank's part.
    fn mean(
        &self,
        x: &[f64],
        sample: &Sample,
        len: usize,
        local: impl FnOnce(&Sample, &mut [f64]) -> Result<()>,
    ) -> Result<Vec<f64>> {
        let part = self.part_of(sample);
        self.total(x, len, &part, |mean| {
            local(&part, mean)?;
            mean.iter_mut().for_each(|element| *element *= part.len() as f64 / sample.len() as f64);
            Ok(())
        })
    }
}

impl<S: FiniteSum + ?Sized> FiniteSum for Distributed<'_, S> {
    fn terms(&self) -> usize {
        self.terms
    }

    fn dimension(&self) -> usize {
        self.local.dimension()
    }

    fn value(&self, x: &[f64], sample: &Sample) -> Result<f64> {
        Ok(self.mean(x, sample, 1, |part, out| {
            self.local.value(x, part).map(|value| out[0] = value)
        })?[0])
    }

    fn gradient(&self, x: &[f64], sample: &Sample, gradient: &mut [f64]) -> Result<f64> {
        let both = self.mean(x, sample, 1 + x.len(), |part, out| {
            self.local.gradient(x, part, &mut out[1..]).map(|value| out[0] = value)
        })?;
        gradient.copy_from_slice(&both[1..]);
        Ok(both[0])
    }

    fn curvature(
        &self,
        x: &[f64],
        sample: &Sample,
        kind: CurvatureKind,
    ) -> Result<Box<dyn Curvature + '_>> {
        let (x, sample, mut matrix) = (x.to_vec(), sample.clone(), None);
        Ok(Box::new(move |vector: &[f64], product: &mut [f64]| {
            // It is prepared here, where a failure reaches the other ranks.
            let local = |part: &Sample, out: &mut [f64]| {
                let prepared =
                    matrix.take().map_or_else(|| self.local.curvature(&x, part, kind), Ok)?;
                matrix.insert(prepared).multiply(vector, out)
            };
            self.mean(vector, &sample, vector.len(), local)
                .map(|mean| product.copy_from_slice(&mean))
        }))
    }

    fn agree_to_stop(&self, wish: bool) -> Result<bool> {
        Ok(self.total(&[], 1, &Sample::all(wish.into()), |out| {
            out.fill(1.0);
            Ok(())
        })?[0]
            > 0.0)
    }
}

impl Kernels for Distributed<'_, dyn Kernels + '_> {
    fn hessian(
        &self,
        x: &[f64],
        sample: &Sample,
        kind: CurvatureKind,
        budget: Budget,
    ) -> Result<Vec<f64>> {
        self.mean(x, sample, x.len() * x.len(), |part, out| {
            let rows = (budget.rows as u128 * part.len() as u128).div_ceil(sample.len() as u128);
            let budget = Budget { rows: rows as usize, ..budget };
            self.local.hessian(x, part, kind, budget).map(|hessian| out.copy_from_slice(&hessian))
        })
    }

    fn diagonal(&self, x: &[f64], sample: &Sample) -> Result<Vec<f64>> {
        self.mean(x, sample, x.len(), |part, out| {
            self.local.diagonal(x, part).map(|diagonal| out.copy_from_slice(&diagonal))
        })
    }

    fn hidden_layer(&self, x: &[f64], sample: &Sample) -> Result<Vec<f64>> {
        let part = self.part_of(sample);
        let ours = self.ranks.group().agree(if part.is_empty() {
            Ok(Vec::new())
        } else {
            self.local.hidden_layer(x, &part)
        })?;
        let mut units = [(ours.len() / part.len().max(1)) as f64];
        self.ranks.max(&mut units)?;
        let (units, before) = (units[0] as usize, sample.within(0..self.share.start).len());
        self.total(x, sample.len() * units, &part, |all| {
            all[before * units..][..ours.len()].copy_from_slice(&ours);
            Ok(())
        })
    }

    fn epsilon(&self) -> f64 {
        self.epsilon.get()
    }

    fn refine(&self) -> bool {
        let before = self.epsilon.get();
        self.local.refine();
        self.agree_on_epsilon();
        self.epsilon.get() < before
    }

    fn round_trips(&self) -> u64 {
        self.local.round_trips()
    }
}

impl Distributed<'_, dyn Kernels + '_> {
    /// The coarsest arithmetic counts, as some ranks may have a GPU and others not.
    pub(super) fn agree_on_epsilon(&self) {
        let mut epsilon = [self.local.epsilon()];
        self.ranks.reduce(&mut epsilon, super::SystemOperation::max());
        self.epsilon.set(epsilon[0]);
    }
}
