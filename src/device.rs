//! Where a fit runs.

use std::fmt;
use std::str::FromStr;

use crate::backend::Storage;
use crate::backend::cpu;
use crate::backend::gpu::{self, Choice, Gpu};
use crate::core::workers::Workers;
use crate::{Dataset, Error, Resident, Result};

/// A place to run fits. It is cheap to clone, and serves any number of fits from any threads.
///
/// It parses from `auto`, `cpu`, `gpu`, `gpu:N` and `reference`.
#[derive(Clone)]
pub struct Device {
    pub(crate) kind: Kind,
    pub(crate) workers: Workers,
    pub(crate) storage: Storage,
}

#[derive(Clone)]
pub(crate) enum Kind {
    Auto,
    Cpu,
    Gpu(Gpu),
    Reference,
}

/// The code that evaluates a problem.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Backend {
    /// WGSL kernels on a wgpu adapter.
    Gpu,
    /// Vectorised kernels on all cores.
    Cpu,
    /// Serial loops in `f64`, for checking the others.
    Reference,
}

/// A description of a device.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct DeviceInfo {
    /// The backend that runs on it.
    pub backend: Backend,
    /// Its name, for people.
    pub name: String,
    /// Whether it is a GPU emulated on the CPU, which is good for testing only.
    pub software: bool,
}

impl Device {
    pub(crate) fn new(kind: Kind) -> Self {
        Self { kind, workers: Workers::default(), storage: Storage::default() }
    }

    /// A hardware GPU for each problem large enough to gain from it, and the CPU for the others.
    /// If the GPU fails, the fit goes on on the CPU and [says so](crate::Fit::notices).
    pub fn auto() -> Self {
        Self::new(Kind::Auto)
    }

    /// The CPU, with all its cores.
    pub fn cpu() -> Self {
        Self::new(Kind::Cpu)
    }

    /// The best GPU adapter, be it a software one.
    ///
    /// # Errors
    /// If there is none.
    pub fn gpu() -> Result<Self> {
        Ok(Self::new(Kind::Gpu(Gpu::open(Choice::Best)?)))
    }

    /// The GPU adapter at `index` in [`Self::gpus`].
    ///
    /// # Errors
    /// If there is none.
    pub fn gpu_at(index: usize) -> Result<Self> {
        Ok(Self::new(Kind::Gpu(Gpu::open(Choice::Index(index))?)))
    }

    /// A caller's own wgpu device. Its error handlers are left as they are.
    pub fn from_wgpu(device: wgpu::Device, queue: wgpu::Queue) -> Self {
        Self::new(Kind::Gpu(Gpu::wrap(device, queue)))
    }

    /// The slow, plain backend that the others are tested against.
    pub fn reference() -> Self {
        Self::new(Kind::Reference)
    }

    /// The GPU adapters of this machine, hardware first.
    pub fn gpus() -> Vec<DeviceInfo> {
        let describe = |adapter: gpu::AdapterInfo| DeviceInfo {
            backend: Backend::Gpu,
            name: adapter.name,
            software: adapter.software,
        };
        gpu::adapters().into_iter().map(describe).collect()
    }

    /// Uses at most `threads` threads on the CPU; 0 means all. Results do not depend on it.
    #[must_use]
    pub fn with_threads(self, threads: usize) -> Self {
        Self { workers: Workers { threads }, ..self }
    }

    /// Stores the features of later uploads in the given precision.
    #[must_use]
    pub fn with_storage(self, storage: Storage) -> Self {
        Self { storage, ..self }
    }

    /// Describes this device. For [`Self::auto`] that is the CPU; each [`Fit`](crate::Fit) names
    /// the device it ran on.
    pub fn info(&self) -> DeviceInfo {
        let (backend, name, software) = match &self.kind {
            Kind::Auto | Kind::Cpu => (Backend::Cpu, cpu::name(self.workers), false),
            Kind::Gpu(gpu) => (Backend::Gpu, gpu.name().into(), gpu.is_software()),
            Kind::Reference => (Backend::Reference, "serial f64".into(), false),
        };
        DeviceInfo { backend, name, software }
    }

    /// Puts a data set on this device, for any number of fits. The CPU uses it in place.
    ///
    /// # Errors
    /// If a GPU runs out of memory or is lost.
    pub fn upload<'a>(&self, data: &'a Dataset<'a>) -> Result<Resident<'a>> {
        Resident::new(self.clone(), data, data.features().ranges().into())
    }
}

impl Default for Device {
    fn default() -> Self {
        Self::auto()
    }
}

impl FromStr for Device {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        match (name, name.strip_prefix("gpu:").map(str::parse)) {
            ("auto", _) => Ok(Self::auto()),
            ("cpu", _) => Ok(Self::cpu()),
            ("gpu", _) => Self::gpu(),
            ("reference", _) => Ok(Self::reference()),
            (_, Some(Ok(index))) => Self::gpu_at(index),
            _ => Err(Error::Invalid(format!(
                "there is no device {name:?}; choose auto, cpu, gpu, gpu:N or reference"
            ))),
        }
    }
}

impl fmt::Debug for Device {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Device")
            .field("info", &self.info())
            .field("auto", &matches!(self.kind, Kind::Auto))
            .field("storage", &self.storage)
            .finish()
    }
}

impl fmt::Display for Backend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Gpu => "gpu",
            Self::Cpu => "cpu",
            Self::Reference => "reference",
        })
    }
}
