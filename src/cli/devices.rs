//! `astr devices`: what there is, and how well a GPU works.

use std::time::Instant;

use clap::Args;
use rand::SeedableRng;

use super::console;
use crate::backend::{Kernels, Weighted};
use crate::bench::{Job, random_dense, with_job};
use crate::core::Random;
use crate::core::ensure;
use crate::loss::Takes;
use crate::predictor::Shape;
use crate::{
    CurvatureKind, Dataset, Device, Problem, Resident, Result, Sample, Storage, Synthetic,
};

/// Far above the rounding errors of f32, and far below those of a faulty kernel.
const TOLERANCE: f64 = 1e-4;

#[derive(Args)]
pub struct Devices {
    /// Check a GPU against the reference and time it, for about a minute
    #[arg(long)]
    check: bool,
    /// The GPU to check: gpu or gpu:N
    #[arg(long, default_value = "gpu", requires = "check")]
    device: String,
}

impl Devices {
    pub fn run(&self) -> Result<()> {
        if self.check {
            return check(&self.device.parse()?);
        }
        let mut text = format!("{:<10} {}\n", "cpu", Device::cpu().info().name);
        for (index, gpu) in Device::gpus().iter().enumerate() {
            let software =
                if gpu.software { " (software: for testing, never chosen by auto)" } else { "" };
            text += &format!("{:<10} {}{software}\n", format!("gpu:{index}"), gpu.name);
        }
        console::print(&format!("{text}{:<10} {}\n", "reference", Device::reference().info().name))
    }
}

fn check(gpu: &Device) -> Result<()> {
    let (info, system) = (gpu.info(), [std::env::consts::OS, std::env::consts::ARCH].join(" "));
    ensure!(info.backend == crate::Backend::Gpu, "--check takes a GPU, not {}", info.backend);
    let software = if info.software { " (software)" } else { "" };
    let (version, cpu) = (env!("CARGO_PKG_VERSION"), Device::cpu().info().name);
    console::print(&format!(
        "```\nastr {version} on {system}\ngpu: {}{software}\ncpu: {cpu}\n",
        info.name
    ))?;
    let right = check_kernels(gpu)?;
    measure(gpu)?;
    console::print("```\n")?;
    ensure!(
        right,
        "this GPU computes wrong results; use --device cpu, and please report the output above"
    );
    Ok(())
}

/// The results of each kernel.
fn results(
    Kernels { losses, products, .. }: &Kernels<'_>,
    shape: &Shape,
    x: &[f64],
    sample: &Sample,
) -> Result<[Vec<f64>; 4]> {
    let (mut gradient, mut product) = (x.to_vec(), x.to_vec());
    let values = vec![losses.value(x, sample)?, losses.gradient(x, sample, &mut gradient)?];
    losses.curvature(x, sample, CurvatureKind::Hessian)?.multiply(x, &mut product)?;
    let explicit = if shape.problem.is_network() {
        products.times(&x[..shape.first_layer()], sample)?
    } else {
        let coefficients = losses.survey(x, sample, CurvatureKind::Hessian, &[])?.curvatures;
        let rows = Weighted { rows: sample.clone(), per_row: shape.units(), coefficients };
        match shape.features {
            ..=100 => products.gram(&rows, &Vec::from_iter(0..shape.features as u32))?,
            _ => products.add_rows(&rows, true)?,
        }
    };
    Ok([values, gradient, product, explicit])
}

fn check_kernels(gpu: &Device) -> Result<bool> {
    console::print(&format!(
        "\n{:<28}    value gradient  product   matrix\n",
        "error against the reference"
    ))?;
    let (mut random, mut right) = (Random::seed_from_u64(0), true);
    let sets = [
        ("narrow", Dataset::synthetic(Synthetic::Higgs, Some(20_000))?),
        ("wide", random_dense(3000, 301, 2)?),
        ("sparse", Dataset::synthetic(Synthetic::Text, Some(3000))?),
    ];
    for (name, data) in &sets {
        for (storage, problems) in
            [(Storage::F32, Problem::ALL), (Storage::F16, &[Problem::Logistic])]
        {
            let [ours, theirs] = [gpu.clone(), Device::reference()]
                .map(|device| device.with_storage(storage).upload(data));
            let (ours, theirs, rows) = (ours?, theirs?, data.features().rows());
            for &problem in
                problems.iter().filter(|problem| problem.loss().facts().takes != Takes::Reals)
            {
                let shape = Shape::new(problem, data.features().columns(), 2, &[10])?;
                let mut x = shape.random_point(&mut random);
                (0..shape.features).for_each(|j| x[j] /= f64::from(ours.conditioning.column(j).1));
                let mut errors = [0f64; 4];
                for sample in [Sample::all(rows), Sample::uniform(rows, rows / 3, &mut random)] {
                    let [a, b] = [&ours, &theirs].map(|resident| {
                        results(&resident.home.store.kernels(&shape), &shape, &x, &sample)
                    });
                    for (error, (a, b)) in errors.iter_mut().zip(a?.iter().zip(&b?)) {
                        let scale = b.iter().fold(0f64, |scale, b| scale.max(b.abs()));
                        let misses = a.iter().zip(b).map(|(a, b)| ((a - b) / scale).abs());
                        *error = misses.chain([*error]).max_by(f64::total_cmp).unwrap_or_default();
                    }
                }
                let good = errors.iter().all(|&error| error < TOLERANCE);
                right &= good;
                let (case, errors) = (
                    format!("{problem}, {name}, {storage:?}").to_lowercase(),
                    errors.map(|error| format!("{error:9.1e}")),
                );
                console::print(&format!(
                    "{case:<28}{}  {}\n",
                    errors.concat(),
                    if good { "ok" } else { "WRONG" }
                ))?;
            }
        }
    }
    Ok(right)
}

/// The median time of a job over about a second.
fn seconds(resident: &Resident<'_>, job: Job, rows: usize) -> Result<f64> {
    with_job(resident, Problem::Logistic, job, rows, |run| {
        let (started, mut times) = (Instant::now(), Vec::new());
        while times.len() < 3 || started.elapsed().as_secs() < 1 {
            let before = Instant::now();
            run()?;
            times.push(before.elapsed().as_secs_f64());
        }
        times.sort_by(f64::total_cmp);
        Ok(times[times.len() / 2])
    })?
}

fn measure(gpu: &Device) -> Result<()> {
    const ROWS: usize = 4_000_000;
    let data = Dataset::synthetic(Synthetic::Higgs, Some(ROWS))?;
    console::print(&format!("\nsynthetic:higgs:{ROWS}\n"))?;
    let resident = gpu.upload(&data)?;
    let rate = |job, rows: usize| {
        seconds(&resident, job, rows).map(|seconds| (4 * 28 * rows) as f64 / seconds / 1e9)
    };
    let read = rate(Job::Read, ROWS)?;
    console::print(&format!("{:<16}{read:8.2} GB/s\n", "read only"))?;
    for (name, job, rows) in [
        ("value", Job::Value, ROWS),
        ("gradient", Job::Gradient, ROWS),
        ("product", Job::Product, ROWS),
        ("gradient of 1%", Job::Gradient, ROWS / 100),
    ] {
        let rate = rate(job, rows)?;
        console::print(&format!(
            "{name:<16}{rate:8.2} GB/s, {:.0}% of read only\n",
            100.0 * rate / read
        ))?;
    }
    console::print(&format!(
        "{:<16}{:8.3} ms\n",
        "round trip",
        1e3 * seconds(&resident, Job::Value, 1)?
    ))?;
    drop(resident);
    for device in [gpu, &Device::cpu()] {
        let started = Instant::now();
        let resident = device.upload(&data)?;
        let (upload, fit) = (started.elapsed().as_secs_f64(), resident.training().fit()?);
        let (name, report) = (format!("solve on {}", fit.device.backend), &fit.report);
        console::print(&format!(
            "{name:<16}{:8.3} s and {upload:.3} s to upload; {} at {:.9}, {} round trips\n",
            report.seconds, report.status, report.objective, fit.round_trips
        ))?;
    }
    Ok(())
}
