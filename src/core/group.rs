//! The processes that share a fit.

use crate::{Error, Result};

/// Each call is collective: all processes make it, and all get the same result.
pub(crate) trait Group {
    /// The position of this process among them. This call is not collective, nor is the next.
    fn rank(&self) -> usize;

    fn count(&self) -> usize;

    /// Replaces each element by its sum over the processes.
    fn sum(&self, values: &mut [f64]) -> Result<()>;

    /// Replaces each element by its maximum over the processes.
    fn max(&self, values: &mut [f64]) -> Result<()>;

    /// Fails on all processes if any has a `failure`.
    fn check(&self, failure: Option<Error>) -> Result<()>;
}

impl dyn Group + '_ {
    /// The values of all processes, in the order of their ranks.
    pub fn concatenate(&self, ours: &[f64]) -> Result<Vec<f64>> {
        let mut lengths = vec![0.0; self.count()];
        lengths[self.rank()] = ours.len() as f64;
        self.sum(&mut lengths)?;
        let before = |rank: usize| lengths[..rank].iter().sum::<f64>() as usize;
        let mut all = vec![0.0; before(self.count())];
        all[before(self.rank())..][..ours.len()].copy_from_slice(ours);
        self.sum(&mut all).map(|()| all)
    }

    /// The result of something that may have failed on some processes only.
    pub fn agree<T>(&self, result: Result<T>) -> Result<T> {
        match result {
            Ok(value) => self.check(None).map(|()| value),
            Err(error) => self.check(Some(error)).and(Err(Error::Remote("a rank failed".into()))),
        }
    }
}

/// A process on its own.
pub(crate) struct Alone;

impl Group for Alone {
    fn rank(&self) -> usize {
        0
    }

    fn count(&self) -> usize {
        1
    }

    fn sum(&self, _: &mut [f64]) -> Result<()> {
        Ok(())
    }

    fn max(&self, _: &mut [f64]) -> Result<()> {
        Ok(())
    }

    fn check(&self, failure: Option<Error>) -> Result<()> {
        failure.map_or(Ok(()), Err)
    }
}
