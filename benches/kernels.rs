//! The rates of single kernels on synthetic data, beside a kernel that only reads the same data.
//!
//! `cargo bench --bench kernels -- gpu` or `-- cpu` runs one backend's.

use std::sync::LazyLock;
use std::time::Duration;

use astr::bench::{Job, gpu_product, random_dense, with_job};
use astr::{Dataset, Device, Problem, Resident, Synthetic};
use criterion::{Bencher, Criterion, SamplingMode, Throughput};

fn time(
    bencher: &mut Bencher<'_>,
    resident: &Resident<'_>,
    problem: Problem,
    job: Job,
    rows: usize,
) {
    with_job(resident, problem, job, rows, |run| bencher.iter(|| run().unwrap())).unwrap();
}

/// A row has about so many `words` of four bytes. The data are made only if a benchmark that needs them is selected.
fn linear(
    criterion: &mut Criterion,
    name: &str,
    device: &str,
    [rows, words]: [usize; 2],
    data: impl FnOnce() -> Dataset<'static>,
) {
    let data = LazyLock::new(data);
    let resident = LazyLock::new(|| device.parse::<Device>().unwrap().upload(&data).unwrap());
    let mut group = criterion.benchmark_group(format!("{device}/{name}"));
    group.sampling_mode(SamplingMode::Flat);
    for (name, job, rows) in [
        ("read", Job::Read, rows),
        ("gradient", Job::Gradient, rows),
        ("product", Job::Product, rows),
        ("gradient of 1%", Job::Gradient, rows / 100),
    ] {
        group.throughput(Throughput::BytesDecimal((4 * rows * words) as u64));
        group
            .bench_function(name, |bencher| time(bencher, &resident, Problem::Logistic, job, rows));
    }
}

fn main() {
    let (warm_up, measurement) = (Duration::from_millis(300), Duration::from_secs(1));
    let mut criterion = Criterion::default()
        .sample_size(10)
        .warm_up_time(warm_up)
        .measurement_time(measurement)
        .configure_from_args();
    for features in [18, 28, 54] {
        let data = || random_dense(1_000_000, features, 2).unwrap();
        linear(&mut criterion, &format!("{features} features"), "gpu", [1_000_000, features], data);
    }
    linear(&mut criterion, "synthetic higgs", "cpu", [9_900_000, 28], || {
        Dataset::synthetic(Synthetic::Higgs, None).unwrap()
    });
    linear(&mut criterion, "synthetic text", "cpu", [200_000, 2 * 66], || {
        Dataset::synthetic(Synthetic::Text, None).unwrap()
    });

    for (name, tiled) in [("tiled", true), ("naive", false)] {
        let product = LazyLock::new(|| gpu_product([1024, 784, 100], tiled).unwrap());
        criterion.bench_function(&format!("gpu/1024 x 784 x 100/{name}"), |bencher| {
            bencher.iter(|| product().unwrap())
        });
    }
    let data = LazyLock::new(|| random_dense(60_000, 784, 10).unwrap());
    criterion.bench_function("cpu/784-100-10 network/gradient", |bencher| {
        time(bencher, &Device::cpu().upload(&data).unwrap(), Problem::Mlp, Job::Gradient, 60_000);
    });
    criterion.final_summary();
}
