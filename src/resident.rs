//! A data set on a device.

use std::borrow::Cow;
use std::fmt;
use std::sync::{Arc, OnceLock};

use crate::auto::{self, Demand, Rivals};
use crate::backend::cpu::LazyStore;
use crate::backend::gpu::{Choice, Gpu, Packer};
use crate::backend::reference::ReferenceStore;
use crate::backend::split::Split;
use crate::backend::{Conditioning, Storage, Store};
use crate::core::ensure;
use crate::data::ColumnRange;
use crate::device::Kind;
use crate::{Backend, Dataset, Device, DeviceInfo, Error, Result, Training};

/// A data set on a device, made by [`Device::upload`]. One upload serves any number of fits.
pub struct Resident<'a> {
    pub(crate) data: &'a Dataset<'a>,
    pub(crate) ranges: Cow<'a, [ColumnRange]>,
    pub(crate) conditioning: Conditioning,
    pub(crate) device: Device,
    /// On the device that was named; for `auto`, on the CPU.
    pub(crate) home: Place<'a>,
    /// Where a fit goes on in double precision, if it may and is not in that from the start.
    pub(crate) precise: Option<Arc<dyn Store + 'a>>,
    /// For `auto`, once a job is long enough to ask: the best hardware GPU, with its speeds.
    card: OnceLock<Result<(Gpu, Rivals)>>,
    /// The rows on that GPU, once a job has gained from it.
    offloaded: OnceLock<Result<Hand>>,
}

/// Where a job runs.
#[derive(Clone)]
pub(crate) struct Place<'a> {
    pub store: Arc<dyn Store + 'a>,
    pub info: DeviceInfo,
    /// What a person should be told of it.
    pub notice: Option<String>,
    /// The rows that are on cards, if any are.
    hand: Option<Hand>,
}

impl Place<'_> {
    pub fn has_card(&self) -> bool {
        self.info.backend == Backend::Gpu
    }
}

/// The rows that were dealt to some cards, which leave those before `host_rows` to the CPU.
#[derive(Clone)]
struct Hand {
    cards: Vec<(std::ops::Range<usize>, Arc<dyn Store>)>,
    host_rows: usize,
    /// Whether a card had less room than its cap allows.
    ran_out: bool,
    info: DeviceInfo,
}

impl<'a> Resident<'a> {
    /// `ranges` must cover the data's own, and be the same on all ranks of a job.
    pub(crate) fn new(
        device: Device,
        data: &'a Dataset<'a>,
        ranges: Cow<'a, [ColumnRange]>,
    ) -> Result<Self> {
        let conditioning = Conditioning::new(&ranges, device.storage);
        Self::conditioned(device, data, ranges, conditioning)
    }

    fn conditioned(
        device: Device,
        data: &'a Dataset<'a>,
        ranges: Cow<'a, [ColumnRange]>,
        conditioning: Conditioning,
    ) -> Result<Self> {
        let storage = device.storage.at_first();
        if storage == Storage::F64 || matches!(device.kind, Kind::Reference) {
            data.features().fetch_doubles()?;
        }
        let whole =
            |store, device: &Device| Place { store, info: device.info(), notice: None, hand: None };
        let on_cpu = || {
            let store = Arc::new(LazyStore::new(data, &conditioning, storage, device.workers));
            whole(store, &Device { kind: Kind::Cpu, ..device })
        };
        let home = match &device.kind {
            Kind::Auto | Kind::Cpu => on_cpu(),
            Kind::Gpu(gpus) => {
                ensure!(storage != Storage::F64, "a GPU has no f64; use the CPU, or f32 storage");
                let packer = Packer::new(data, &conditioning, storage);
                Hand::deal(gpus, packer, device.gpu_memory)?.place(on_cpu)
            }
            Kind::Reference => {
                let (conditioning, storage) = (conditioning.clone(), device.storage.at_last());
                whole(Arc::new(ReferenceStore { data, conditioning, storage }), &device)
            }
        };
        let precise = match (&device.kind, device.storage) {
            (Kind::Reference, _) | (_, Storage::F64) => None,
            (_, Storage::Auto) => {
                Some(Arc::new(LazyStore::new(data, &conditioning, Storage::F64, device.workers))
                    as _)
            }
            (Kind::Gpu(_), _) => None,
            (Kind::Auto | Kind::Cpu, _) => Some(home.store.clone()),
        };
        let (card, offloaded) = Default::default();
        Ok(Self { data, ranges, conditioning, device, home, precise, card, offloaded })
    }

    /// Starts to describe a fit; [`Training::fit`] runs it.
    pub fn training(&self) -> Training<'_> {
        Training::new(self)
    }

    /// The data set.
    pub fn data(&self) -> &'a Dataset<'a> {
        self.data
    }

    /// Whether other data have the very features that this holds.
    pub(crate) fn has_features_of(&self, data: &Dataset<'_>) -> bool {
        std::ptr::eq(self.data.features().values(), data.features().values())
    }

    /// Other targets, weights or offsets for the same features. If cards at this `place` hold those, they are
    /// not uploaded again.
    pub(crate) fn with_targets_of<'b>(
        &self,
        data: &'b Dataset<'b>,
        place: &Place<'_>,
    ) -> Result<Resident<'b>> {
        if !self.has_features_of(data) {
            return self.device.upload(data);
        }
        let on = |device| {
            Resident::conditioned(
                device,
                data,
                self.ranges.to_vec().into(),
                self.conditioning.clone(),
            )
        };
        let Some(hand) = &place.hand else { return on(self.device.clone()) };
        let cards =
            hand.cards.iter().map(|(rows, store)| Ok((rows.clone(), store.with_targets_of(data)?)));
        let hand = Hand { cards: cards.collect::<Result<_>>()?, ..hand.clone() };
        let on_cpu = on(Device { kind: Kind::Cpu, ..self.device })?;
        let home = hand.place(|| on_cpu.home.clone());
        Ok(Resident { home, precise: self.precise.as_ref().and(on_cpu.precise), ..on_cpu })
    }

    /// Other rows on the same device. If its cards' memory is capped, they go to the CPU.
    pub(crate) fn beside<'b>(&self, data: &'b Dataset<'b>) -> Result<Resident<'b>> {
        let is_capped = self.home.has_card() && self.device.gpu_memory < usize::MAX;
        let kind = if is_capped { Kind::Cpu } else { self.device.kind.clone() };
        Device { kind, ..self.device }.upload(data)
    }

    /// Other data on the CPU, for a problem that stands in for one on these.
    pub(crate) fn stand_in<'b>(&self, data: &'b Dataset<'b>) -> Result<Resident<'b>> {
        let device = Device { kind: Kind::Cpu, storage: Storage::Auto, ..self.device };
        Resident::new(device, data, data.features().ranges().into())
    }

    /// The same data on the CPU, in double precision.
    pub(crate) fn in_f64(&self) -> Result<Self> {
        let device = Device { kind: Kind::Cpu, storage: Storage::F64, ..self.device };
        Self::conditioned(device, self.data, self.ranges.clone(), self.conditioning.clone())
    }

    /// The place with a GPU that `auto` prefers for a job, if it prefers one, or why that failed.
    pub(crate) fn offloaded(&self, demand: &Demand) -> Result<Option<Place<'a>>, &Error> {
        let Device { kind, workers, storage, gpu_memory } = &self.device;
        let may_move = matches!(kind, Kind::Auto) && *storage != Storage::F64;
        if !may_move || !auto::is_long(demand, *workers) {
            return Ok(None);
        }
        let card = self.card.get_or_init(|| {
            let gpu = Gpu::open(Choice::Hardware)?;
            Rivals::cached(&gpu, *workers).map(|rivals| (gpu, rivals))
        });
        let (gpu, rivals) = match card {
            Err(Error::NoAdapter(_)) => return Ok(None),
            card => card.as_ref()?,
        };
        let packer = Packer::new(self.data, &self.conditioning, storage.at_first());
        let rows = self.data.features().rows();
        let held = packer.tail_within(0..rows, *gpu_memory);
        let upload = if self.offloaded.get().is_some() { 0 } else { packer.bytes(held.clone()) };
        if !rivals.favour_gpu(demand, held.len() as f64 / rows as f64, upload) {
            return Ok(None);
        }
        let deal = || Hand::deal(std::slice::from_ref(gpu), packer, *gpu_memory);
        Ok(Some(self.offloaded.get_or_init(deal).as_ref()?.place(|| self.home.clone())))
    }
}

impl Hand {
    /// From the last row down, each card takes an even share of what is left, or what it can hold.
    fn deal(gpus: &[Gpu], packer: Packer<'_>, cap: usize) -> Result<Self> {
        let (mut cards, mut ran_out, mut end) = (Vec::new(), false, packer.data.features().rows());
        let packer = packer.filled_within(cap);
        for (before, gpu) in gpus.iter().enumerate().rev() {
            let store = gpu.upload(packer, end * before / (before + 1)..end, cap)?;
            (end, ran_out) = (store.rows.start, ran_out || store.ran_out);
            if !store.rows.is_empty() {
                cards.insert(0, (store.rows.clone(), Arc::new(store) as Arc<dyn Store>));
            }
        }
        Ok(Self { cards, host_rows: end, ran_out, info: DeviceInfo::of_gpus(gpus) })
    }

    fn place<'a>(&self, on_cpu: impl FnOnce() -> Place<'a>) -> Place<'a> {
        let (mut info, cards) = (self.info.clone(), self.cards.clone());
        let Some((last, only)) = cards.last() else {
            let notice = "the cap on the GPU's memory leaves room for no row, so the CPU works all";
            return Place { notice: (self.host_rows > 0).then(|| notice.into()), ..on_cpu() };
        };
        if last.start == 0 {
            return Place { store: only.clone(), info, notice: None, hand: Some(self.clone()) };
        }
        let share = format!("{} of {} rows", self.host_rows, last.end);
        let host = (self.host_rows > 0).then(on_cpu).map(|cpu| {
            info.name += &format!(" + cpu for {share}");
            cpu.store
        });
        let notice = (self.ran_out && host.is_some())
            .then(|| format!("the GPU ran out of memory, so the CPU works {share}"));
        Place { store: Arc::new(Split { host, cards }), info, notice, hand: Some(self.clone()) }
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
    use crate::backend::gpu::faults::Fault;
    use crate::{Fit, Status};

    /// The sizes of a job that `auto` finds long on any number of threads, though it ends soon.
    fn long_job(resident: &Resident<'_>) -> Result<Fit> {
        let training = resident.training();
        let (mut fit, failure) = training.at_best_place(usize::MAX, |place| {
            let observer = &mut |_: &crate::Progress<'_>| std::ops::ControlFlow::Continue(());
            training.fit_at(place, &crate::core::group::Alone, observer)
        })?;
        fit.notices.extend(failure);
        Ok(fit)
    }

    fn auto_with<'a>(gpu: &Gpu, data: &'a Dataset<'a>) -> Resident<'a> {
        let card = Ok((gpu.clone(), Rivals::FAST_CARD)).into();
        Resident { card, ..Device::auto().upload(data).unwrap() }
    }

    fn assert_optimal(fit: &Fit, data: &Dataset<'_>) {
        let best = Device::cpu().upload(data).unwrap().training().fit().unwrap().report.objective;
        assert_eq!(fit.report.status, Status::Converged);
        assert!((fit.report.objective / best - 1.0).abs() < 1e-6, "{fit:?}");
    }

    #[test]
    fn a_gpu_that_fails_gives_an_error_or_under_auto_a_notice_and_the_optimum() {
        let data = crate::bench::random_dense(1400, 10, 2).unwrap();
        for (fault, after, cause) in [
            (Some(Fault::LostPiece), 1, "checksum"),
            (Some(Fault::LostWrites), 3, "did not finish"),
            (Some(Fault::DroppedPass), 3, "did not finish"),
            (Some(Fault::LostReadback), 3, "did not finish"),
            (Some(Fault::LostDevice), 1, "lost"),
            (None, 0, "out of memory"),
        ] {
            let failing = || {
                let own = fault == Some(Fault::LostDevice);
                let gpu = if own { Gpu::private() } else { Gpu::with_own_faults() };
                match fault {
                    Some(fault) => gpu.faults.plan(fault, after),
                    None => gpu.faults.limit_buffers(0),
                }
                gpu
            };
            let named = Device::new(Kind::Gpu(vec![failing()])).upload(&data);
            let error = named.and_then(|resident| resident.training().fit()).unwrap_err();
            assert!(error.to_string().contains(cause), "{fault:?}: {error}");

            let fit = long_job(&auto_with(&failing(), &data)).unwrap();
            assert!(
                fit.device.backend == Backend::Cpu && fit.notices[0].contains(cause),
                "{fit:?}"
            );
            assert_optimal(&fit, &data);
        }
    }

    #[test]
    fn a_failure_of_one_of_two_gpus_is_an_error() {
        let (data, gpu) =
            (crate::bench::random_dense(1400, 10, 2).unwrap(), Gpu::with_own_faults());
        let device = Device::new(Kind::Gpu(vec![Gpu::with_own_faults(), gpu.clone()]));
        let resident = device.upload(&data).unwrap();
        gpu.faults.plan(Fault::DroppedPass, 2);
        assert!(matches!(resident.training().fit(), Err(Error::Gpu(_))));
        assert_optimal(&resident.training().fit().unwrap(), &data);
    }

    #[test]
    fn rows_that_a_gpu_cannot_allocate_go_to_the_cpu() {
        let (data, gpu) =
            (crate::bench::random_dense(9000, 10, 2).unwrap(), Gpu::with_own_faults());
        gpu.faults.limit_buffers(200_000);
        let fit = long_job(&auto_with(&gpu, &data)).unwrap();
        assert!(fit.notices[0].contains("so the CPU works"), "{fit:?}");
        assert!((150_000..220_000).contains(&fit.gpu.unwrap().upload_bytes), "{fit:?}");
        assert_optimal(&fit, &data);
    }

    #[test]
    fn auto_asks_for_no_gpu_for_a_small_fit() {
        let data = crate::bench::random_dense(1400, 10, 2).unwrap();
        let resident = Device::auto().upload(&data).unwrap();
        assert!(resident.training().fit().unwrap().gpu.is_none() && resident.card.get().is_none());
    }
}
