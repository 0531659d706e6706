//! Training across the ranks of an MPI job, each of which holds a share of the rows.
//!
//! Every method here is collective: all ranks must call it, in the same order and with the same
//! settings. If it fails on one rank, it fails on all with that rank's message.
//!
//! ```no_run
//! use astr::mpi::{Ranks, rsmpi};
//!
//! let threading = rsmpi::Threading::Serialized;
//! let (universe, _) = rsmpi::initialize_with_threading(threading).expect("MPI starts once");
//! let ranks = Ranks::new(&universe.world());
//! let (data, _notices) = ranks.read("part-{rank}.csv", &Default::default())?;
//! let resident = ranks.upload(&ranks.device("auto")?, &data)?;
//! let fit = ranks.fit(&resident.training())?;
//! if ranks.rank() == 0 {
//!     fit.model.save("model.json")?;
//! }
//! # Ok::<(), astr::Error>(())
//! ```

mod distributed;
#[cfg(feature = "io")]
mod reading;

use std::cell::Cell;
use std::ops::ControlFlow;

/// The version of the `mpi` crate that [`Ranks::new`] takes.
pub use ::mpi as rsmpi;
pub use distributed::Distributed;
use rsmpi::collective::SystemOperation;
use rsmpi::datatype::PartitionMut;
use rsmpi::topology::SimpleCommunicator;
use rsmpi::traits::{Communicator, CommunicatorCollectives};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::core::ensure;
use crate::core::group::Group;
use crate::data::ColumnRange;
use crate::device::Kind;
use crate::{Dataset, Device, Error, FiniteSum, Fit, Progress, Resident, Result, Training};

/// The processes that share a fit.
pub struct Ranks {
    communicator: SimpleCommunicator,
    /// The rank among those on the same machine.
    local_rank: usize,
    /// Reductions so far, and the bytes that this rank gave to them.
    traffic: Cell<(u64, u64)>,
}

impl Ranks {
    /// Works on a copy of `communicator`, so it never meets the caller's own messages.
    pub fn new(communicator: &impl Communicator) -> Self {
        let local_rank = communicator.split_shared(communicator.rank()).rank() as usize;
        Self { communicator: communicator.duplicate(), local_rank, traffic: Cell::default() }
    }

    /// This process's rank.
    pub fn rank(&self) -> usize {
        self.communicator.rank() as usize
    }

    /// The number of ranks.
    pub fn count(&self) -> usize {
        self.communicator.size() as usize
    }

    /// Opens a device by name. `gpu` deals a machine's GPUs to its ranks in turn, and so does `auto`
    /// if there are hardware ones.
    ///
    /// # Errors
    /// If a rank has no such device.
    pub fn device(&self, name: &str) -> Result<Device> {
        let gpus = if matches!(name, "auto" | "gpu") { Device::gpus() } else { Vec::new() };
        let hardware = gpus.iter().filter(|gpu| !gpu.software).count();
        self.group().agree(match name {
            _ if hardware > 0 => Device::gpu_at(self.local_rank % hardware),
            "auto" => Ok(Device::cpu()),
            _ => name.parse(),
        })
    }

    /// Puts this rank's rows on a device. All ranks must have the same columns and classes.
    ///
    /// # Errors
    /// If they do not, or as [`Device::upload`].
    pub fn upload<'a>(&self, device: &Device, data: &'a Dataset<'a>) -> Result<Resident<'a>> {
        let features = data.features();
        let kinds = self.gather(&(
            features.columns(),
            data.labels().classes().to_vec(),
            device.storage as u8,
        ))?;
        ensure!(
            kinds.iter().all(|kind| *kind == kinds[0]),
            "the ranks differ in their features, classes or storage"
        );
        // Every rank must condition the columns alike.
        let ends = |range: &ColumnRange| match features.rows() {
            0 => [f64::MIN; 2],
            _ => [-f64::from(range.min()), range.max().into()],
        };
        let mut ends = Vec::from_iter(features.ranges().iter().map(ends));
        self.max(ends.as_flattened_mut())?;
        ensure!(ends[0][1] > f64::MIN, "there are no rows to fit");
        let ranges = ends
            .into_iter()
            .map(|[low, high]| ColumnRange::new(-low as f32, high as f32))
            .collect();
        // A rank that fell back on its own would leave the others waiting.
        let kind = if matches!(device.kind, Kind::Auto) { Kind::Cpu } else { device.kind.clone() };
        self.group().agree(Resident::new(Device { kind, ..device.clone() }, data, ranges))
    }

    /// Fits to the rows of all ranks, which were put on their devices by [`Self::upload`]. Every rank
    /// gets the same model.
    ///
    /// # Errors
    /// As [`Training::fit`].
    pub fn fit(&self, training: &Training<'_>) -> Result<Fit> {
        self.fit_observed(training, |_| ControlFlow::Continue(()))
    }

    /// As [`Self::fit`]. The run stops if any rank's observer asks it to. [`Progress::objective`] is
    /// collective too.
    ///
    /// # Errors
    /// As [`Training::fit`].
    pub fn fit_observed(
        &self,
        training: &Training<'_>,
        mut observer: impl FnMut(&Progress<'_>) -> ControlFlow<()>,
    ) -> Result<Fit> {
        let shared = matches!(training.resident.ranges, std::borrow::Cow::Owned(_));
        ensure!(shared, "data for a fit across ranks must be uploaded by Ranks::upload");
        training.fit_at(&training.resident.home, self, &mut observer)
    }

    /// Joins a caller's own sums, one on each rank, into the sum of all their terms.
    ///
    /// # Errors
    /// If their dimensions differ.
    pub fn join<'a>(&'a self, local: impl FiniteSum + 'a) -> Result<Distributed<'a>> {
        let dimensions = self.gather(&local.dimension())?;
        ensure!(
            dimensions.iter().all(|&dimension| dimension == dimensions[0]),
            "the ranks differ in their number of parameters"
        );
        Distributed::new(self, Box::new(local) as Box<dyn FiniteSum>)
    }

    /// The number of reductions so far, and the bytes that this rank gave to them.
    #[cfg(feature = "cli")]
    pub(crate) fn traffic(&self) -> (u64, u64) {
        self.traffic.get()
    }

    pub(crate) fn group(&self) -> &dyn Group {
        self
    }

    fn reduce(&self, values: &mut [f64], operation: SystemOperation) {
        self.communicator.all_reduce_into(&values.to_vec()[..], values, operation);
        self.traffic.update(|(count, bytes)| (count + 1, bytes + 8 * values.len() as u64));
    }

    /// The value of every rank.
    fn gather<T: Serialize + DeserializeOwned>(&self, value: &T) -> Result<Vec<T>> {
        let (ours, mut lengths) =
            (serde_json::to_vec(value).unwrap_or_default(), vec![0; self.count()]);
        self.communicator.all_gather_into(&(ours.len() as i32), &mut lengths[..]);
        let starts = Vec::from_iter(
            lengths.iter().scan(0, |end, len| Some(std::mem::replace(end, *end + len))),
        );
        let mut all = vec![0u8; lengths.iter().sum::<i32>() as usize];
        self.communicator.all_gather_varcount_into(
            &ours[..],
            &mut PartitionMut::new(&mut all[..], &lengths[..], &starts[..]),
        );
        let parse = |(start, len): (&i32, &i32)| {
            serde_json::from_slice(&all[*start as usize..][..*len as usize])
        };
        let values = starts.iter().zip(&lengths).map(parse).collect::<Result<_, _>>();
        values.map_err(|_| Error::Remote("the ranks do not run the same version of astr".into()))
    }
}

impl Group for Ranks {
    fn rank(&self) -> usize {
        self.rank()
    }

    fn count(&self) -> usize {
        self.count()
    }

    fn sum(&self, values: &mut [f64]) -> Result<()> {
        self.reduce(values, SystemOperation::sum());
        Ok(())
    }

    fn max(&self, values: &mut [f64]) -> Result<()> {
        self.reduce(values, SystemOperation::max());
        Ok(())
    }

    fn check(&self, failure: Option<Error>) -> Result<()> {
        let messages = self.gather(&failure.as_ref().map(Error::to_string))?;
        match (
            messages.into_iter().enumerate().find_map(|(rank, message)| Some((rank, message?))),
            failure,
        ) {
            (Some((rank, _)), Some(ours)) if rank == self.rank() => Err(ours),
            (Some((rank, message)), _) => Err(Error::Remote(format!("{message} (on rank {rank})"))),
            (None, _) => Ok(()),
        }
    }
}
