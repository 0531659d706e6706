//! How fast a GPU is: its upload, its round trip, each kernel, and a whole fit beside the CPU's.

use std::time::Instant;

use serde::Serialize;
use serde_json::Value;

use super::counts_json;
use crate::bench::{Job, random_dense, with_job};
use crate::{Dataset, Device, Problem, Resident, Result, Synthetic};

/// The rows of narrow data that a card is timed on, and the fewer for a software adapter, whose
/// times say nothing. The other sets are in proportion.
const ROWS: (usize, usize) = (4_000_000, 100_000);

#[derive(Serialize)]
pub struct Timings {
    /// What all is measured on, save the rates that name their own data.
    pub data: String,
    pub upload_gb_per_second: f64,
    pub round_trip_seconds: f64,
    /// Of a kernel that only reads the rows.
    pub read_gb_per_second: f64,
    pub rates: Vec<Rate>,
    /// On the GPU, and on the CPU.
    pub fits: [WholeFit; 2],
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
    pub fn of(gpu: &Device) -> Result<Self> {
        let rows = if gpu.info().software { ROWS.1 } else { ROWS.0 };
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
        Ok(Self {
            data: format!("synthetic:higgs:{rows}"),
            upload_gb_per_second: gigabytes(&narrow) / fits[0].upload_seconds,
            round_trip_seconds,
            read_gb_per_second: read,
            rates,
            fits,
        })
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
            gpu: fit.gpu.as_ref().map(counts_json),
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
