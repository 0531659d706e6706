//! A store in double precision that is made only if a fit turns to it.

use std::sync::OnceLock;

use super::CpuStore;
use crate::Dataset;
use crate::backend::{Conditioning, Kernels, Storage, Store};
use crate::core::workers::Workers;
use crate::predictor::Shape;

/// The data's doubles must have been fetched before it is asked for kernels.
pub(crate) struct Reserve<'a> {
    data: &'a Dataset<'a>,
    conditioning: Conditioning,
    workers: Workers,
    store: OnceLock<CpuStore<'a>>,
}

impl<'a> Reserve<'a> {
    pub fn new(data: &'a Dataset<'a>, conditioning: Conditioning, workers: Workers) -> Self {
        Self { data, conditioning, workers, store: OnceLock::new() }
    }
}

impl Store for Reserve<'_> {
    fn kernels(&self, shape: &Shape) -> Kernels<'_> {
        if let Some(store) = self.store.get() {
            return store.kernels(shape);
        }
        // It is made outside the lock, since this thread may take up another fit meanwhile.
        let store = CpuStore::new(self.data, &self.conditioning, Storage::F64, self.workers);
        self.store.get_or_init(|| store).kernels(shape)
    }
}
