//! Runs several paths at one time: on the CPU a thread for each, and on a GPU in shared round trips.

use super::Training;
use crate::core::tuning::LARGEST_MATRIX;
use crate::core::workers::Workers;
use crate::resident::Place;
use crate::{Backend, Result};

/// The bytes that the paths which run at one time may hold, beyond as many as the features have.
pub(super) const MEMORY: usize = 600 << 20;
/// The most paths that share a round trip. Each has a thread.
const MOST_IN_CONVOY: usize = 64;
/// The vectors that a fit holds on a card, those of CG included.
const VECTORS_ON_CARD: usize = 20;

/// What one of several paths holds.
#[derive(Clone, Copy)]
pub(crate) struct Needs {
    pub models: usize,
    /// Whether it uploads the features again.
    pub upload: bool,
}

impl Needs {
    pub const ONE_MODEL: Self = Self { models: 1, upload: false };
}

impl Training<'_> {
    /// The result of `task` for each item, in order. A task gets a training like this one. Threads that
    /// take none help within the fits.
    pub(crate) fn together<P: Send, T: Send>(
        &self,
        (place, Needs { models, upload }): (&Place<'_>, Needs),
        items: Vec<P>,
        task: impl Fn(&Self, P) -> T + Sync,
    ) -> Result<Vec<T>> {
        let (data, device, shape) = (self.resident.data, &self.resident.device, self.shape()?);
        let (entries, rows) = (data.features().values().len(), data.features().rows());
        let order = shape.dimension().min(LARGEST_MATRIX);
        // A few matrices and vectors, unless the matrices are of no use.
        let matrices = if shape.dimension() > 4 * LARGEST_MATRIX { 1 } else { 5 };
        let on_host = 8
            * (matrices * order * order
                + (30 + models) * shape.dimension()
                + 8 * rows * shape.units());
        if !place.has_card() || items.len() < 2 {
            // It may copy some of the features too.
            let most = if place.info.backend == Backend::Cpu {
                (MEMORY + 4 * entries) / (4 * entries + on_host)
            } else {
                1
            };
            return Ok(Workers { threads: most.clamp(1, device.workers.count()) }
                .map(items, |item| task(self, item)));
        }
        let copy = if upload { 4 * entries } else { 0 };
        let on_card =
            copy + 4 * (VECTORS_ON_CARD * shape.dimension() + rows * (4 + 2 * shape.units()));
        let most = ((MEMORY + 4 * entries) / (copy + on_host))
            .min(MEMORY.min(device.gpu_memory / 8) / on_card);
        let sizes = [most.clamp(1, MOST_IN_CONVOY), device.workers.count()];
        self.account.clone().unwrap_or_default().in_convoy(sizes, items, |account, item| {
            task(&Self { account: Some(account.clone()), ..self.clone() }, item)
        })
    }
}
