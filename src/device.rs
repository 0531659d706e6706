//! Where a fit runs.

use std::fmt;
use std::str::FromStr;

use crate::backend::Storage;
use crate::backend::cpu;
use crate::backend::gpu::{self, Choice, Gpu};
use crate::core::ensure;
use crate::core::workers::Workers;
use crate::{Dataset, Error, Resident, Result};

/// A place to run fits. It is cheap to clone, and serves any number of fits from any threads.
///
/// It parses from `auto`, `cpu`, `gpu`, `gpu:N`, a list such as `gpu:0,gpu:1`, and `reference`.
#[derive(Clone)]
pub struct Device {
    pub(crate) kind: Kind,
    pub(crate) workers: Workers,
    pub(crate) storage: Storage,
    /// The most bytes on each card.
    pub(crate) gpu_memory: usize,
}

#[derive(Clone)]
pub(crate) enum Kind {
    Auto,
    Cpu,
    /// Never empty.
    Gpu(Vec<Gpu>),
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
        Self {
            kind,
            workers: Workers::default(),
            storage: Storage::default(),
            gpu_memory: usize::MAX,
        }
    }

    /// A hardware GPU for each job that it should finish sooner, and the CPU for the others. The
    /// first long job measures both, and keeps their speeds in the user's cache folder.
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
        Ok(Self::new(Kind::Gpu(vec![Gpu::open(Choice::Best)?])))
    }

    /// The GPU adapter at `index` in [`Self::gpus`].
    ///
    /// # Errors
    /// If there is none.
    pub fn gpu_at(index: usize) -> Result<Self> {
        Self::gpus_at(&[index])
    }

    /// Several adapters of [`Self::gpus`], which share the rows evenly and work at once. One may be
    /// listed twice.
    ///
    /// # Errors
    /// If the list is empty, or has an index that names none.
    pub fn gpus_at(indices: &[usize]) -> Result<Self> {
        ensure!(!indices.is_empty(), "the list of GPUs is empty");
        let gpus = indices.iter().map(|&index| Gpu::open(Choice::Index(index)));
        Ok(Self::new(Kind::Gpu(gpus.collect::<Result<_>>()?)))
    }

    /// A caller's own wgpu device. Its error handlers are left as they are.
    pub fn from_wgpu(device: wgpu::Device, queue: wgpu::Queue) -> Self {
        Self::new(Kind::Gpu(vec![Gpu::wrap(device, queue)]))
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

    /// Caps what later uploads put on each GPU, with room to work in. The CPU works the other rows,
    /// at the same time.
    #[must_use]
    pub fn with_gpu_memory(self, bytes: u64) -> Self {
        Self { gpu_memory: bytes.try_into().unwrap_or(usize::MAX), ..self }
    }

    /// The bytes in a size for [`Self::with_gpu_memory`], such as `6G`, `1.5GiB`, `512m` or `4096`.
    /// K, M, G and T are powers of 1024.
    ///
    /// # Errors
    /// If it is no such size, or under a byte.
    pub fn parse_gpu_memory(text: &str) -> Result<u64> {
        let lower = text.trim().to_lowercase();
        let number = lower.trim_end_matches(char::is_alphabetic);
        let unit = &lower[number.len()..];
        let unit = unit
            .strip_suffix("ib")
            .filter(|unit| !unit.is_empty())
            .or(unit.strip_suffix('b'))
            .unwrap_or(unit);
        let power = ["", "k", "m", "g", "t"].iter().position(|&known| known == unit);
        let bytes = (number.trim_end().parse().ok().zip(power))
            .map_or(0.0, |(number, power): (f64, _)| number * 1024f64.powi(power as i32));
        ensure!(bytes >= 1.0, "{text:?} is no size of memory; expected one such as 6G or 512M");
        Ok(bytes as u64)
    }

    /// Describes this device. For [`Self::auto`] that is the CPU; each [`Fit`](crate::Fit) names
    /// the device it ran on.
    pub fn info(&self) -> DeviceInfo {
        let (backend, name, software) = match &self.kind {
            Kind::Auto | Kind::Cpu => (Backend::Cpu, cpu::name(self.workers), false),
            Kind::Gpu(gpus) => return DeviceInfo::of_gpus(gpus),
            Kind::Reference => (Backend::Reference, "serial f64".into(), false),
        };
        DeviceInfo { backend, name, software }
    }

    /// Puts a data set on this device, for any number of fits. The CPU uses it in place, and
    /// takes the rows that the GPUs have no room for.
    ///
    /// # Errors
    /// If a GPU is lost, or has room for no row at all.
    pub fn upload<'a>(&self, data: &'a Dataset<'a>) -> Result<Resident<'a>> {
        Resident::new(self.clone(), data, data.features().ranges().into())
    }
}

impl DeviceInfo {
    pub(crate) fn of_gpus(gpus: &[Gpu]) -> Self {
        Self {
            backend: Backend::Gpu,
            name: Vec::from_iter(gpus.iter().map(|gpu| gpu.info().name.as_str())).join(" + "),
            software: gpus.iter().any(|gpu| gpu.info().software),
        }
    }
}

/// The indices in `gpu:N`, or in a list of such.
pub(crate) fn gpu_indices(name: &str) -> Option<Vec<usize>> {
    name.split(',').map(|card| card.trim().strip_prefix("gpu:")?.parse().ok()).collect()
}

impl Default for Device {
    fn default() -> Self {
        Self::auto()
    }
}

impl FromStr for Device {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        match (name, gpu_indices(name)) {
            ("auto", _) => Ok(Self::auto()),
            ("cpu", _) => Ok(Self::cpu()),
            ("gpu", _) => Self::gpu(),
            ("reference", _) => Ok(Self::reference()),
            (_, Some(indices)) => Self::gpus_at(&indices),
            _ => Err(Error::Invalid(format!(
                "there is no device {name:?}; choose auto, cpu, gpu, gpu:N, a list of gpu:N, or reference"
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
