//! A store that is made when a fit first needs it, since that may take a copy of the features.

use std::sync::OnceLock;

use super::CpuStore;
use crate::backend::{Conditioning, Enough, Kernels, Storage, Store, Sweeps};
use crate::core::workers::Workers;
use crate::predictor::Shape;
use crate::{Dataset, Result, Sample};

/// For `f64` storage, the data's doubles must have been fetched before it is asked for kernels.
pub(crate) struct LazyStore<'a> {
    data: &'a Dataset<'a>,
    conditioning: Conditioning,
    storage: Storage,
    workers: Workers,
    store: OnceLock<CpuStore<'a>>,
}

impl<'a> LazyStore<'a> {
    pub fn new(
        data: &'a Dataset<'a>,
        conditioning: &Conditioning,
        storage: Storage,
        workers: Workers,
    ) -> Self {
        Self { data, conditioning: conditioning.clone(), storage, workers, store: OnceLock::new() }
    }

    fn store(&self) -> &CpuStore<'a> {
        self.store.get().unwrap_or_else(|| {
            // It is made outside the lock, since this thread may take up another fit meanwhile.
            let store = CpuStore::new(self.data, &self.conditioning, self.storage, self.workers);
            self.store.get_or_init(|| store)
        })
    }
}

impl Store for LazyStore<'_> {
    fn kernels(&self, shape: &Shape) -> Kernels<'_> {
        self.store().kernels(shape)
    }

    fn precise_kernels(&self, shape: &Shape) -> Kernels<'_> {
        self.store().precise_kernels(shape)
    }

    fn can_sweep(&self) -> bool {
        self.store().can_sweep()
    }

    fn sweep(
        &self,
        shape: &Shape,
        rows: &Sample,
        plan: Sweeps,
        enough: Enough<'_>,
    ) -> Result<Vec<f64>> {
        self.store().sweep(shape, rows, plan, enough)
    }
}
