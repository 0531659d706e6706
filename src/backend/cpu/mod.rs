//! The CPU backend: fused, vectorised kernels on the caller's own memory, on all cores.
//!
//! It computes in f32, with sums moved to f64 every few hundred rows. Its precise kernels are the
//! same code in f64 throughout.

mod descent;
mod few_units;
mod gram;
mod layer;
mod lazy;
mod matrix_kernels;
mod moments;
mod propagation;
mod remembered;
mod rows;
mod sparse_products;
mod store;
mod sweeps;
mod table;
#[cfg(test)]
mod tests;
mod vector_kernels;
mod vector_products;

pub(crate) use lazy::LazyStore;
use matrix_kernels::MatrixKernels;
pub(crate) use store::CpuStore;
use vector_kernels::VectorKernels;

use super::{Arithmetic, Enough, Kernels, Storage, Store, Sweeps};
#[cfg(target_arch = "x86_64")]
use crate::core::lanes::{Avx2, Double};
use crate::core::lanes::{Lanes, Portable};
use crate::core::real::Real;
use crate::core::workers::Workers;
use crate::predictor::Shape;
use crate::{Result, Sample};

/// The name of the CPU as a device.
pub(crate) fn name(workers: Workers) -> String {
    let (threads, instructions) = (workers.count(), std::env::consts::ARCH);
    #[cfg(target_arch = "x86_64")]
    let instructions = Avx2::try_new().map_or(instructions, |_| "AVX2");
    format!("{threads} thread{}, {instructions}", if threads == 1 { "" } else { "s" })
}

impl CpuStore<'_> {
    fn kernels_in<L: Lanes>(&self, l: L, shape: &Shape) -> Kernels<'_> {
        let arithmetic = Arithmetic::with(L::Real::EPSILON);
        if shape.dimension() == shape.stride() {
            let kernels = || Box::new(VectorKernels::new(l, self, shape.loss()));
            return Kernels { losses: kernels(), products: kernels(), arithmetic };
        }
        let kernels = |depth| Box::new(MatrixKernels::new(l, self, shape, depth));
        Kernels { losses: kernels(shape.layers.len()), products: kernels(1), arithmetic }
    }
}

impl Store for CpuStore<'_> {
    fn kernels(&self, shape: &Shape) -> Kernels<'_> {
        if self.storage == Storage::F64 {
            return self.precise_kernels(shape);
        }
        #[cfg(target_arch = "x86_64")]
        if let Some(avx2) = Avx2::try_new() {
            return self.kernels_in(avx2, shape);
        }
        self.kernels_in(Portable::<f32>::new(), shape)
    }

    fn precise_kernels(&self, shape: &Shape) -> Kernels<'_> {
        #[cfg(target_arch = "x86_64")]
        if let Some(avx2) = Avx2::try_new() {
            return self.kernels_in(Double(avx2), shape);
        }
        self.kernels_in(Portable::<f64>::new(), shape)
    }

    /// Sweeps run on one thread. On dense rows, Newton's method on all threads is faster.
    fn can_sweep(&self) -> bool {
        self.data.features().is_sparse()
    }

    fn sweep(
        &self,
        shape: &Shape,
        rows: &Sample,
        plan: Sweeps,
        enough: Enough<'_>,
    ) -> Result<Vec<f64>> {
        #[cfg(target_arch = "x86_64")]
        if let Some(avx2) = Avx2::try_new() {
            return sweeps::run(avx2, self, shape, rows, plan, enough);
        }
        sweeps::run(Portable::<f32>::new(), self, shape, rows, plan, enough)
    }
}
