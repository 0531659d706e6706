//! The processes that share a fit.

use crate::Result;
use crate::backend::Kernels;

/// Each call is collective: all processes make it, and all get the same result.
pub(crate) trait Group {
    /// Replaces each element by its sum over the processes.
    fn sum(&self, values: &mut [f64]) -> Result<()>;

    /// Replaces each element by its maximum over the processes.
    fn max(&self, values: &mut [f64]) -> Result<()>;

    /// Joins this process's terms with those of the others.
    fn join<'a>(&'a self, local: Box<dyn Kernels + 'a>) -> Result<Box<dyn Kernels + 'a>>;
}

/// A process on its own.
pub(crate) struct Alone;

impl Group for Alone {
    fn sum(&self, _: &mut [f64]) -> Result<()> {
        Ok(())
    }

    fn max(&self, _: &mut [f64]) -> Result<()> {
        Ok(())
    }

    fn join<'a>(&'a self, local: Box<dyn Kernels + 'a>) -> Result<Box<dyn Kernels + 'a>> {
        Ok(local)
    }
}
