//! A short measurement of a card and of the CPU, on the same three gradients, and its cache.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::Instant;

use serde::{Deserialize, Serialize};

use crate::backend::cpu::{self, CpuStore};
use crate::backend::gpu::{Gpu, Packer};
use crate::backend::{Conditioning, Store};
use crate::core::atomic::AtomicFile;
use crate::core::workers::Workers;
use crate::predictor::Shape;
use crate::{Dataset, Labels, Matrix, Problem, Result, Sample, Storage, Synthetic};

/// The narrow rows that are measured: 64 MiB, which is past most caches. The other sets follow it.
const ROWS: usize = 1 << 19;

/// The rates are per second, of what [`Demand`](super::Demand) counts.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Speeds {
    pub values_read: f64,
    pub multiplications: f64,
    pub sparse_terms: f64,
    pub round_trip_seconds: f64,
    /// Of an upload, with its packing and its check.
    pub seconds_per_byte: f64,
    /// For the kernels of one fit.
    pub compile_seconds: f64,
}

impl Speeds {
    /// Round figures for AVX2. Memory keeps up with only so many threads.
    pub(super) fn of_a_recent_cpu(workers: Workers) -> Self {
        Self::of_a_cpu_with(workers.count())
    }

    pub(super) fn of_a_cpu_with(threads: usize) -> Self {
        let threads = threads as f64;
        Self {
            values_read: 2e9 * threads.min(8.0),
            multiplications: 2e10 * threads,
            sparse_terms: 1e9 * threads,
            round_trip_seconds: 0.0,
            seconds_per_byte: 0.0,
            compile_seconds: 0.0,
        }
    }

    /// `sets` are narrow, wide with many classes, and sparse. `place` puts one on the device.
    fn measure<'a>(
        sets: &'a [Dataset<'a>; 3],
        place: impl Fn(&'a Dataset<'a>) -> Result<Box<dyn Store + 'a>>,
    ) -> Result<Self> {
        let [narrow, wide, sparse] = sets;
        let [wide, sparse] = [wide, sparse].map(|data| Timing::of(&*place(data)?, data));
        // The narrow set comes last, so that its upload compiles nothing that it must wait for.
        let (store, placing) = timed(|| place(narrow))?;
        let [narrow, wide, sparse] = [Timing::of(&*store, narrow)?, wide?, sparse?];
        // A fast card may be done in little more than a round trip, which is then a noisy guide.
        let rate = |of: &Timing| of.terms / (of.gradient - narrow.one_row).max(of.gradient / 4.0);
        Ok(Self {
            values_read: rate(&narrow),
            multiplications: 2.0 * rate(&wide),
            sparse_terms: rate(&sparse),
            round_trip_seconds: narrow.one_row,
            seconds_per_byte: placing / (4.0 * narrow.terms),
            compile_seconds: wide.compiling.max(sparse.compiling),
        })
    }

    fn is_sound(&self) -> bool {
        let rates = [self.values_read, self.multiplications, self.sparse_terms];
        let times = [self.round_trip_seconds, self.seconds_per_byte, self.compile_seconds];
        rates.iter().all(|rate| (1.0..1e20).contains(rate))
            && times.iter().all(|time| (0.0..1e3).contains(time))
    }
}

fn timed<T>(task: impl FnOnce() -> Result<T>) -> Result<(T, f64)> {
    let started = Instant::now();
    task().map(|result| (result, started.elapsed().as_secs_f64().max(1e-9)))
}

/// In seconds, each the best of a few tries.
struct Timing {
    /// The stored values times the scores of a row.
    terms: f64,
    gradient: f64,
    one_row: f64,
    /// What the first gradient took more.
    compiling: f64,
}

impl Timing {
    fn of(store: &dyn Store, data: &Dataset<'_>) -> Result<Self> {
        let (matrix, classes) = (data.features(), data.labels().classes().len());
        let problem = if classes > 2 { Problem::Softmax } else { Problem::Logistic };
        let shape = Shape::new(problem, matrix.columns(), classes, &[])?;
        let (losses, x) = (store.kernels(&shape).losses, vec![1e-3; shape.dimension()]);
        let mut out = x.clone();
        let mut best = |rows: usize, tries: usize| {
            (0..tries).try_fold(f64::MAX, |best, _| {
                let gradient = timed(|| losses.gradient(&x, &Sample::all(rows), &mut out));
                gradient.map(|(_, seconds)| best.min(seconds))
            })
        };
        let (first, gradient) = (best(matrix.rows(), 1)?, best(matrix.rows(), 3)?);
        Ok(Self {
            terms: (matrix.values().len() * shape.units()) as f64,
            gradient,
            one_row: best(1, 5)?,
            compiling: (first - gradient).max(0.0),
        })
    }
}

/// The speeds of a card, and of the CPU beside it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Rivals {
    pub gpu: Speeds,
    pub cpu: Speeds,
}

impl Rivals {
    /// Measured once for each card, driver, number of threads and version, and then kept on disk.
    pub fn cached(gpu: &Gpu, workers: Workers) -> Result<Self> {
        // Where the disk cannot keep them, the process still does.
        static KNOWN: Mutex<BTreeMap<u64, Rivals>> = Mutex::new(BTreeMap::new());
        let (info, mut hasher) = (gpu.info(), DefaultHasher::new());
        (env!("CARGO_PKG_VERSION"), &info.name, &info.driver, cpu::name(workers)).hash(&mut hasher);
        let key = hasher.finish();
        let known = || crate::core::locked(&KNOWN);
        if let Some(&rivals) = known().get(&key) {
            return Ok(rivals);
        }
        let folder = std::env::var_os("ASTR_CACHE").map(PathBuf::from);
        let folder = folder.or_else(|| Some(dirs::cache_dir()?.join("astr")));
        let path = folder.map(|folder| folder.join(format!("speeds/{key:016x}.json")));
        let rivals = Self::kept_at(path.as_deref(), || Self::measure(gpu, workers, ROWS))?;
        known().insert(key, rivals);
        Ok(rivals)
    }

    /// Measured anew, on fewer rows if the GPU is software.
    #[cfg(feature = "cli")]
    pub fn fresh(gpu: &Gpu, workers: Workers) -> Result<Self> {
        Self::measure(gpu, workers, if gpu.info().software { ROWS / 64 } else { ROWS })
    }

    /// A file that is damaged counts as none, and one that cannot be written costs only time.
    fn kept_at(path: Option<&Path>, measure: impl FnOnce() -> Result<Self>) -> Result<Self> {
        let Some(path) = path else { return measure() };
        let kept = std::fs::read(path).ok().and_then(|text| serde_json::from_slice(&text).ok());
        if let Some(kept) = kept.filter(|kept: &Self| kept.gpu.is_sound() && kept.cpu.is_sound()) {
            return Ok(kept);
        }
        let rivals = measure()?;
        _ = path.parent().map(std::fs::create_dir_all);
        _ = AtomicFile::write(path, |file| Ok(serde_json::to_writer(file, &rivals)?));
        Ok(rivals)
    }

    fn measure(gpu: &Gpu, workers: Workers, rows: usize) -> Result<Self> {
        let dense = |rows: usize, features: usize, classes: usize| {
            let values = Vec::from_iter((0..rows * features).map(|at| (at % 17) as f32 - 8.0));
            let labels = Labels::from_numbers((0..rows).map(|row| (row % classes) as f64))?;
            Dataset::new(Matrix::dense(values, features)?, labels)
        };
        let text = Dataset::synthetic(Synthetic::Text, Some(rows / 16))?;
        let sets = [dense(rows, 32, 2)?, dense(rows / 32, 512, 64)?, text];
        let (conditioning, storage) = (&Conditioning::default(), Storage::F32);
        let cpu = Speeds::measure(&sets, |data| {
            Ok(Box::new(CpuStore::new(data, conditioning, storage, workers)))
        })?;
        let gpu = Speeds::measure(&sets, |data| {
            Ok(Box::new(gpu.upload_all(Packer::new(data, conditioning, storage))?))
        })?;
        Ok(Self { gpu, cpu })
    }
}

#[cfg(test)]
impl Rivals {
    /// A card that is worth any job beside a very slow CPU.
    pub const FAST_CARD: Self = {
        let gpu = Speeds {
            values_read: 1e11,
            multiplications: 2e12,
            sparse_terms: 2e10,
            round_trip_seconds: 2e-4,
            seconds_per_byte: 1e-10,
            compile_seconds: 0.1,
        };
        Self { gpu, cpu: Speeds { values_read: 1.0, ..gpu } }
    };
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::backend::gpu::Choice;

    #[test]
    fn a_gpu_is_measured_once_unless_its_file_is_damaged() {
        let (folder, gpu) = (tempfile::tempdir().unwrap(), Gpu::open(Choice::Best).unwrap());
        let path = folder.path().join("speeds/card.json");
        let measure = || Rivals::measure(&gpu, Workers::default(), 2048);
        let first = Rivals::kept_at(Some(&path), measure).unwrap();
        assert!(first.gpu.is_sound() && first.cpu.is_sound(), "{first:?}");
        assert_eq!(Rivals::kept_at(Some(&path), || panic!("measured again")).unwrap(), first);

        let stopped = Rivals { gpu: Speeds { values_read: 0.0, ..first.gpu }, ..first };
        for damaged in ["{".into(), serde_json::to_string(&stopped).unwrap()] {
            std::fs::write(&path, damaged).unwrap();
            let anew = Rivals::kept_at(Some(&path), || Ok(Rivals::FAST_CARD));
            assert_eq!(anew.unwrap(), Rivals::FAST_CARD);
        }
        let unwritable = path.join("card.json");
        assert_eq!(Rivals::kept_at(Some(&unwritable), || Ok(first)).unwrap(), first);
    }
}
