//! A data set on a device.

use std::borrow::Cow;
use std::fmt;
use std::sync::OnceLock;

use crate::backend::cpu::CpuStore;
use crate::backend::gpu::{Choice, Gpu};
use crate::backend::reference::ReferenceStore;
use crate::backend::{Conditioning, Store};
use crate::data::ColumnRange;
use crate::device::Kind;
use crate::{Dataset, Device, DeviceInfo, Error, Result, Training};

/// `auto` takes a GPU for this many multiplications. With fewer, a CPU is done in the time it takes
/// to open an adapter and compile the shaders.
const GPU_WORK: f64 = (1u64 << 32) as f64;
/// An upload costs about as much as this many multiplications of each value on the CPU.
const UPLOAD_WORK: f64 = 8.0;

/// A data set on a device, made by [`Device::upload`]. One upload serves any number of fits.
pub struct Resident<'a> {
    pub(crate) data: &'a Dataset<'a>,
    pub(crate) ranges: Cow<'a, [ColumnRange]>,
    pub(crate) conditioning: Conditioning,
    pub(crate) device: Device,
    /// On the device that was named; for `auto`, on the CPU.
    pub(crate) home: Place<'a>,
    /// For `auto`: on a hardware GPU once a problem calls for one, or why it could not be.
    offloaded: OnceLock<Result<Place<'static>>>,
}

pub(crate) struct Place<'a> {
    pub store: Box<dyn Store + 'a>,
    pub info: DeviceInfo,
}

impl<'a> Resident<'a> {
    /// `ranges` must cover the data's own, and be the same on all ranks of a job.
    pub(crate) fn new(
        device: Device,
        data: &'a Dataset<'a>,
        ranges: Cow<'a, [ColumnRange]>,
    ) -> Result<Self> {
        let conditioning = Conditioning::new(&ranges, device.storage);
        let home = Place::new(&device, data, &conditioning)?;
        Ok(Self { data, ranges, conditioning, device, home, offloaded: OnceLock::new() })
    }

    /// Starts to describe a fit; [`Training::fit`] runs it.
    pub fn training(&self) -> Training<'_> {
        Training::new(self)
    }

    /// The data set.
    pub fn data(&self) -> &'a Dataset<'a> {
        self.data
    }

    /// The GPU that `auto` prefers for a job that multiplies each value about `uses` times, if it
    /// prefers one and there is one.
    pub(crate) fn offloaded(&self, uses: f64) -> Option<&Result<Place<'static>>> {
        let saved = self.data.features().values().len() as f64 * (uses - UPLOAD_WORK);
        if !matches!(self.device.kind, Kind::Auto) || saved < GPU_WORK {
            return None;
        }
        let place = self.offloaded.get_or_init(|| {
            let gpu = Gpu::open(Choice::Hardware)?;
            let store = Box::new(gpu.upload(self.data, &self.conditioning, self.device.storage)?);
            Ok(Place { store, info: Device::new(Kind::Gpu(gpu)).info() })
        });
        Some(place).filter(|place| !matches!(place, Err(Error::NoAdapter(_))))
    }
}

impl<'a> Place<'a> {
    fn new(device: &Device, data: &'a Dataset<'a>, conditioning: &Conditioning) -> Result<Self> {
        let storage = device.storage;
        let store: Box<dyn Store> = match &device.kind {
            Kind::Auto | Kind::Cpu => {
                Box::new(CpuStore::new(data, conditioning, storage, device.workers))
            }
            Kind::Gpu(gpu) => Box::new(gpu.upload(data, conditioning, storage)?),
            Kind::Reference => {
                Box::new(ReferenceStore { data, conditioning: conditioning.clone(), storage })
            }
        };
        Ok(Self { store, info: device.info() })
    }
}

impl fmt::Debug for Resident<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Resident")
            .field("features", self.data.features())
            .field("device", &self.device)
            .finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Backend, Options, Problem};

    #[test]
    fn auto_keeps_small_problems_on_the_cpu_and_goes_on_there_if_its_gpu_fails() {
        let data = crate::bench::random_dense(1400, 10, 2).unwrap();
        let gpu = Gpu::open(Choice::Best).unwrap();
        let store = gpu.upload(&data, &Conditioning::default(), crate::Storage::F32).unwrap();
        let place =
            Place { store: Box::new(store), info: Device::new(Kind::Gpu(gpu.clone())).info() };
        gpu.destroy();
        for (offloaded, cause) in
            [(Ok(place), "lost"), (Err(Error::OutOfMemory { bytes: 7 }), "7 bytes")]
        {
            let resident =
                Resident { offloaded: offloaded.into(), ..Device::auto().upload(&data).unwrap() };
            assert!(resident.training().fit().unwrap().notices.is_empty());
            let large = resident.training().problem(Problem::Mlp).hidden(10_000);
            let fit =
                large.options(Options { max_passes: 0.0, ..Options::default() }).fit().unwrap();
            assert!(
                fit.device.backend == Backend::Cpu && fit.notices[0].contains(cause),
                "{:?}",
                fit.notices
            );
        }
    }
}
