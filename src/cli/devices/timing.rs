//! How fast a GPU is: its upload, its round trip, each kernel, and whole jobs beside the CPU's.

use std::time::Instant;

use serde::Serialize;
use serde_json::Value;

use super::gpu_json;
use crate::auto::{self, Rivals};
use crate::backend::gpu::{Gpu, Packer};
use crate::backend::{Conditioning, Storage};
use crate::bench::{Job, random_dense, with_job};
use crate::{
    Dataset, Device, Fit, Options, Problem, Resident, Result, Strengths, Synthetic, Training,
};

/// The rows of narrow data that a card is timed on, and the fewer for a software adapter, whose
/// times say nothing. The other sets are in proportion.
const ROWS: (usize, usize) = (4_000_000, 100_000);
/// The side of the square matrices whose product is timed, on a card and in software.
const SIDE: (usize, usize) = (2048, 256);
/// The units of each of the network's four hidden layers, likewise.
const HIDDEN: (usize, usize) = (300, 20);
/// The folds of the search, and its values of λ.
const FOLDS: usize = 5;
const LAMBDAS: [f64; 6] = [1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6];

#[derive(Serialize)]
pub struct Timings {
    /// What all is measured on, save the rates that name their own data.
    pub data: String,
    pub upload_gb_per_second: f64,
    pub round_trip_seconds: f64,
    /// Of a kernel that only reads the rows.
    pub read_gb_per_second: f64,
    pub rates: Vec<Rate>,
    pub product_gflops: f64,
    /// Whether the card's timestamps told that, and not the host's clock.
    pub product_by_timestamps: bool,
    /// On the GPU, and on the CPU.
    pub fits: [WholeFit; 2],
    /// That fit again, a network and a search.
    pub jobs: Vec<WholeJob>,
}

#[derive(Serialize)]
pub struct WholeJob {
    pub job: String,
    /// Each includes the upload.
    pub gpu_seconds: f64,
    pub cpu_seconds: f64,
    /// The backend that `auto` would choose.
    pub auto: &'static str,
}

/// The rate at which a kernel gets through its rows.
#[derive(Serialize)]
pub struct Rate {
    pub kernel: String,
    pub gb_per_second: f64,
    pub share_of_read: f64,
}

#[derive(Serialize)]
pub struct WholeFit {
    pub backend: String,
    pub status: String,
    pub objective: f64,
    pub upload_seconds: f64,
    pub solve_seconds: f64,
    pub round_trips: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub gpu: Option<Value>,
}

impl Timings {
    pub fn of(gpu: &Device, card: &Gpu) -> Result<Self> {
        let [rows, side, hidden] =
            [ROWS, SIDE, HIDDEN].map(|sizes| if gpu.info().software { sizes.1 } else { sizes.0 });
        let narrow = Dataset::synthetic(Synthetic::Higgs, Some(rows))?;
        let resident = gpu.upload(&narrow)?;
        let read = gb_per_second(&resident, Job::Read, rows)?;
        let round_trip_seconds = seconds(&resident, Job::Value, 1)?;
        let mut rates = Vec::new();
        let mut time = |kernel: String, resident: &Resident<'_>, job: Job, rows: usize| {
            gb_per_second(resident, job, rows).map(|gb_per_second| {
                rates.push(Rate { kernel, gb_per_second, share_of_read: gb_per_second / read })
            })
        };
        time("narrow value".into(), &resident, Job::Value, rows)?;
        time("narrow gradient of 1%".into(), &resident, Job::Gradient, rows / 100)?;
        // This fit only compiles the kernels of the one that is timed.
        resident.training().fit()?;
        drop(resident);
        let wide = random_dense(rows / 64, 784, 10)?;
        let sparse = Dataset::synthetic(Synthetic::Text, Some(rows / 20))?;
        for (name, data) in [("narrow", &narrow), ("wide softmax", &wide), ("sparse", &sparse)] {
            let (resident, rows) = (gpu.upload(data)?, data.features().rows());
            time(format!("{name} gradient"), &resident, Job::Gradient, rows)?;
            time(format!("{name} product"), &resident, Job::Product, rows)?;
        }
        let fits = [WholeFit::on(gpu, &narrow)?, WholeFit::on(&Device::cpu(), &narrow)?];
        let (rivals, fewer) = (
            Rivals::fresh(card, gpu.workers)?,
            Dataset::synthetic(Synthetic::Higgs, Some(rows / 20))?,
        );
        let plain: Describe<'_> = &|training| training;
        let network: Describe<'_> = &|training| {
            training
                .problem(Problem::Mlp)
                .hidden_layers(&[hidden; 4])
                .options(Options { epochs: Some(1.0), ..Options::default() })
        };
        let jobs = [
            ("that fit".into(), &narrow, plain, 1),
            (format!("an epoch of 4 x {hidden} units on {} rows", rows / 20), &fewer, network, 1),
            (
                format!("a search of {} fits on those", FOLDS * LAMBDAS.len()),
                &fewer,
                plain,
                FOLDS * LAMBDAS.len(),
            ),
        ];
        let jobs = jobs.map(|(job, data, describe, fits)| {
            WholeJob::of(job, (gpu, &rivals), data, describe, fits)
        });
        let store = card.upload_all(Packer::new(&fewer, &Conditioning::default(), Storage::F32))?;
        let (product_seconds, product_by_timestamps) = store.time_product([side; 3])?;
        Ok(Self {
            product_gflops: 2e-9 * (side as f64).powi(3) / product_seconds,
            product_by_timestamps,
            jobs: jobs.into_iter().collect::<Result<_>>()?,
            data: format!("synthetic:higgs:{rows}"),
            upload_gb_per_second: gigabytes(&narrow) / fits[0].upload_seconds,
            round_trip_seconds,
            read_gb_per_second: read,
            rates,
            fits,
        })
    }
}

type Describe<'a> = &'a dyn for<'t> Fn(Training<'t>) -> Training<'t>;

impl WholeJob {
    /// Several `fits` are the search.
    fn of(
        job: String,
        (gpu, rivals): (&Device, &Rivals),
        data: &Dataset<'_>,
        describe: Describe<'_>,
        fits: usize,
    ) -> Result<Self> {
        let seconds = |device: &Device| {
            let (started, resident) = (Instant::now(), device.upload(data)?);
            let (training, path) = (
                describe(resident.training()),
                LAMBDAS.map(|lambda| Strengths { lambda, l1: 0.0 }),
            );
            if fits > 1 {
                training.cross_validate_path(FOLDS, &path).map(drop)
            } else {
                training.fit().map(drop::<Fit>)
            }?;
            Ok::<_, crate::Error>(started.elapsed().as_secs_f64())
        };
        // The first run compiles the kernels.
        let (gpu_seconds, cpu_seconds) =
            (seconds(gpu).and_then(|_| seconds(gpu))?, seconds(&Device::cpu())?);
        let demand = describe(Device::cpu().upload(data)?.training()).demand(fits)?;
        let is_chosen = !gpu.info().software
            && auto::is_long(&demand, gpu.workers)
            && rivals.favour_gpu(&demand, 1.0, (1e9 * gigabytes(data)) as usize);
        Ok(Self { job, gpu_seconds, cpu_seconds, auto: if is_chosen { "gpu" } else { "cpu" } })
    }
}

impl WholeFit {
    fn on(device: &Device, data: &Dataset<'_>) -> Result<Self> {
        let started = Instant::now();
        let resident = device.upload(data)?;
        let (upload_seconds, fit) = (started.elapsed().as_secs_f64(), resident.training().fit()?);
        Ok(Self {
            backend: fit.device.backend.to_string(),
            status: fit.report.status.to_string(),
            objective: fit.report.objective,
            upload_seconds,
            solve_seconds: fit.report.seconds,
            round_trips: fit.round_trips,
            gpu: gpu_json(&fit),
        })
    }
}

/// Of the stored values, with their indices if sparse.
fn gigabytes(data: &Dataset<'_>) -> f64 {
    let matrix = data.features();
    matrix.values().len() as f64 * if matrix.is_sparse() { 8e-9 } else { 4e-9 }
}

fn gb_per_second(resident: &Resident<'_>, job: Job, rows: usize) -> Result<f64> {
    let share = rows as f64 / resident.data.features().rows() as f64;
    Ok(share * gigabytes(resident.data) / seconds(resident, job, rows)?)
}

/// The median time of a job over a fifth of a second.
fn seconds(resident: &Resident<'_>, job: Job, rows: usize) -> Result<f64> {
    let binary = resident.data.labels().classes().len() == 2;
    let problem = if binary { Problem::Logistic } else { Problem::Softmax };
    with_job(resident, problem, job, rows, |run| {
        let (started, mut times) = (Instant::now(), Vec::new());
        while times.len() < 3 || started.elapsed().as_millis() < 200 {
            let before = Instant::now();
            run()?;
            times.push(before.elapsed().as_secs_f64());
        }
        times.sort_by(f64::total_cmp);
        Ok(times[times.len() / 2])
    })?
}
