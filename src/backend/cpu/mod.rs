//! The CPU backend: fused, vectorised kernels on the caller's own memory, on all cores.
//!
//! It computes in f32, with sums moved to f64 every few hundred rows, and switches to f64 throughout
//! when the method finds that f32 is not enough.

mod binary;
mod gram;
mod lanes;
mod layer;
mod multiclass;
mod propagation;
mod real;
mod refinable;
mod sparse_products;
mod table;
#[cfg(test)]
mod tests;
mod vector_products;
mod workers;

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering};

use lanes::{Lanes, Portable};
use table::Table;
use workers::{Rows, Workers};

use super::{ColumnSquares, Conditioning, Kernels, Storage, Store};
use crate::problem::Shape;
use crate::{Dataset, Result, Sample};

#[derive(Clone, Default)]
pub(crate) struct Cpu {
    workers: Workers,
}

impl Cpu {
    /// 0 means all.
    pub fn with_threads(threads: usize) -> Self {
        Self { workers: Workers { threads } }
    }

    pub fn name(&self) -> String {
        let threads = self.workers.count();
        let instructions = std::env::consts::ARCH;
        #[cfg(target_arch = "x86_64")]
        let instructions = lanes::Avx2::try_new().map_or(instructions, |_| "AVX2");
        format!("{threads} thread{}, {instructions}", if threads == 1 { "" } else { "s" })
    }

    pub fn upload<'a>(
        &self,
        data: &'a Dataset<'a>,
        conditioning: &Conditioning,
        storage: Storage,
    ) -> CpuStore<'a> {
        CpuStore {
            data,
            table: Table::new(data.features(), conditioning, storage, self.workers),
            conditioning: conditioning.clone(),
            row_work: 8 + data.features().values().len() / data.features().rows().max(1),
            squares: OnceLock::new(),
            workers: self.workers,
        }
    }
}

pub(crate) struct CpuStore<'a> {
    data: &'a Dataset<'a>,
    table: Table<'a>,
    conditioning: Conditioning,
    /// Multiplications that a mean row is worth, with its loss.
    row_work: usize,
    squares: OnceLock<ColumnSquares>,
    workers: Workers,
}

impl CpuStore<'_> {
    fn kernels_in<L: Lanes>(&self, l: L, shape: Shape) -> Box<dyn Kernels + '_> {
        if shape.problem.is_binary() {
            Box::new(binary::Binary::new(l, self, shape))
        } else {
            Box::new(multiclass::Multiclass::new(l, self, shape))
        }
    }

    /// See [`Kernels::read`].
    fn read(&self) -> f64 {
        let total = AtomicU32::new(0);
        for words in
            [bytemuck::cast_slice(self.data.features().values()), self.data.labels().indices()]
        {
            self.workers.for_each(words.chunks(1 << 20), |part| {
                let sum = pulp::Arch::new().dispatch(
                    #[inline(always)]
                    || part.iter().fold(0, |sum: u32, &word| sum.wrapping_add(word)),
                );
                total.fetch_add(sum, Ordering::Relaxed);
            });
        }
        total.into_inner().into()
    }

    fn squares(&self) -> &ColumnSquares {
        let matrix = self.data.features();
        self.squares.get_or_init(|| {
            ColumnSquares::new(matrix, &Sample::all(matrix.rows()), &self.conditioning)
        })
    }

    /// Copies the labels and weights of some rows.
    #[inline(always)]
    fn targets<L: Lanes>(&self, l: L, rows: Rows<'_>, labels: &mut [u32], weights: &mut [f32]) {
        #[inline(always)]
        fn gather<L: Lanes, T: Copy>(l: L, rows: Rows<'_>, all: &[T], out: &mut [T]) {
            if let Some(range) = rows.range() {
                return out[..rows.len].copy_from_slice(&all[range]);
            }
            for &row in rows.listed_ahead(rows.len) {
                l.prefetch(all.as_ptr().wrapping_add(row as usize));
            }
            out.iter_mut()
                .zip(rows.listed_ahead(0))
                .for_each(|(out, &row)| *out = all[row as usize]);
        }
        gather(l, rows, self.data.labels().indices(), labels);
        match self.data.weights() {
            Some(all) => gather(l, rows, all, weights),
            None => weights[..rows.len].fill(1.0),
        }
    }
}

impl Store for CpuStore<'_> {
    fn kernels(&self, shape: Shape) -> Result<Box<dyn Kernels + '_>> {
        let fast = self.kernels_in(Portable::<f32>::new(), shape);
        #[cfg(target_arch = "x86_64")]
        let fast = lanes::Avx2::try_new().map_or(fast, |avx2| self.kernels_in(avx2, shape));
        let precise = self.kernels_in(Portable::<f64>::new(), shape);
        Ok(Box::new(refinable::Refinable::new(self, fast, precise)))
    }
}
