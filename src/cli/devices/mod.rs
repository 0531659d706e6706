//! `astr devices`: what there is, and how well a GPU works.

mod agreement;
mod steps;
mod timing;

use agreement::Agreement;
use clap::Args;
use serde::Serialize;
use serde_json::{Value, json};
use timing::{Rate, Timings, WholeFit, WholeJob};

use super::console;
use crate::core::ensure;
use crate::device::Kind;
use crate::{Device, Error, Fit, Result};

/// Two fits that are each within the default tolerance differ by less than this, rounding included.
const SAME_OPTIMUM: f64 = 2e-6;

#[derive(Args)]
pub struct Devices {
    /// Check a GPU against the reference and time it, for up to a minute
    #[arg(long)]
    check: bool,
    /// The GPU to check: gpu or gpu:N
    #[arg(long, default_value = "gpu", requires = "check")]
    device: String,
    /// Print the list or the report as JSON
    #[arg(long)]
    json: bool,
}

/// The `gpu` key of a result.
pub fn gpu_json(fit: &Fit) -> Option<Value> {
    let (counts, times) = fit.gpu.zip(fit.gpu_times)?;
    Some(json!({
        "upload_waits": counts.upload_waits,
        "upload_bytes": counts.upload_bytes,
        "dispatches": counts.dispatches,
        "bytes_sent": counts.bytes_sent,
        "bytes_read": counts.bytes_read,
        "host_seconds": times.host_seconds,
        "idle_seconds": times.idle_seconds,
    }))
}

impl Devices {
    pub fn run(&self) -> Result<()> {
        if !self.check {
            return self.list();
        }
        let report = Report::of(&self.device.parse()?)?;
        console::print(&if self.json { format!("{}\n", json!(report)) } else { report.text() })?;
        ensure!(
            report.ok,
            "this GPU computes wrong results; use --device cpu, and please report the output above"
        );
        Ok(())
    }

    fn list(&self) -> Result<()> {
        let gpus = (0..).zip(Device::gpus()).map(|(index, gpu)| (format!("gpu:{index}"), gpu));
        let all = [("cpu".to_string(), Device::cpu().info())].into_iter().chain(gpus);
        let all = all.chain([("reference".into(), Device::reference().info())]);
        if self.json {
            let all = all.map(
                |(id, info)| json!({ "id": id, "name": info.name, "software": info.software }),
            );
            return console::print(&format!("{}\n", Value::from_iter(all)));
        }
        console::print(&String::from_iter(all.map(|(id, info)| {
            let note =
                if info.software { " (software: for testing, never chosen by auto)" } else { "" };
            format!("{id:<10} {}{note}\n", info.name)
        })))
    }
}

#[derive(Serialize)]
struct Report {
    /// Whether every kernel agrees with the reference, and the whole fit with the CPU's.
    ok: bool,
    version: &'static str,
    system: String,
    gpu: String,
    driver: String,
    software: bool,
    cpu: String,
    agreement: Vec<Agreement>,
    /// All kernels that the check has compiled, and the time that this took.
    kernels: usize,
    compile_seconds: f64,
    /// The most that one buffer may hold, and what the driver holds for this process at the end, where it tells.
    largest_buffer_bytes: usize,
    reserved_bytes: Option<u64>,
    #[serde(flatten)]
    timings: Timings,
}

impl Report {
    fn of(device: &Device) -> Result<Self> {
        let card = match &device.kind {
            Kind::Gpu(gpus) if gpus.len() == 1 => &gpus[0],
            _ => return Err(Error::Invalid("--check takes a GPU, as gpu or gpu:N".into())),
        };
        let (agreement, timings) = (agreement::of_each_kernel(card)?, Timings::of(device, card)?);
        let (info, (kernels, compile_seconds), (largest_buffer_bytes, reserved_bytes)) =
            (card.info(), card.compiled(), card.memory());
        let [ours, theirs] = &timings.fits;
        let same = ours.status == theirs.status
            && (ours.objective / theirs.objective - 1.0).abs() < SAME_OPTIMUM;
        Ok(Self {
            ok: same && agreement.iter().all(|case| case.ok),
            version: env!("CARGO_PKG_VERSION"),
            system: [std::env::consts::OS, std::env::consts::ARCH].join(" "),
            gpu: info.name.clone(),
            driver: info.driver.clone(),
            software: info.software,
            cpu: Device::cpu().info().name,
            agreement,
            kernels,
            compile_seconds,
            largest_buffer_bytes,
            reserved_bytes,
            timings,
        })
    }

    /// Fenced, to be pasted into a bug report.
    fn text(&self) -> String {
        let Self { version, system, gpu, driver, cpu, timings, .. } = self;
        let software = if self.software { " (software)" } else { "" };
        let mut lines = vec![
            format!("```\nastr {version} on {system}"),
            format!("gpu: {gpu}{software}\ndriver: {driver}\ncpu: {cpu}\n"),
            format!(
                "{:<30}    value gradient  product   matrix    steps",
                "error against the reference"
            ),
        ];
        for Agreement { case, value, gradient, product, matrix, steps, ok } in &self.agreement {
            let errors = [Some(value), Some(gradient), Some(product), Some(matrix), steps.as_ref()];
            let errors =
                errors.map(|error| error.map_or(" ".repeat(9), |error| format!("{error:9.1e}")));
            lines.push(format!(
                "{case:<30}{}  {}",
                errors.concat(),
                if *ok { "ok" } else { "WRONG" }
            ));
        }
        let clock = if timings.product_by_timestamps { "the card's" } else { "the host's" };
        let reserved =
            self.reserved_bytes.map(|bytes| format!(", and {} MiB reserved", bytes >> 20));
        lines.extend([
            format!(
                "\n{:<24}{:8.2} s for {} kernels",
                "compilation", self.compile_seconds, self.kernels
            ),
            format!(
                "{:<24}{:8} MiB in a buffer{}",
                "memory",
                self.largest_buffer_bytes.div_ceil(1 << 20),
                reserved.unwrap_or_default()
            ),
            format!(
                "{:<24}{:8.1} GFLOP/s, by {clock} clock",
                "matrix product", timings.product_gflops
            ),
            format!("\n{}", timings.data),
            format!("{:<24}{:8.2} GB/s", "upload", timings.upload_gb_per_second),
            format!("{:<24}{:8.3} ms", "round trip", 1e3 * timings.round_trip_seconds),
            format!("{:<24}{:8.2} GB/s", "read only", timings.read_gb_per_second),
        ]);
        for Rate { kernel, gb_per_second, share_of_read } in &timings.rates {
            let percent = 100.0 * share_of_read;
            lines.push(format!("{kernel:<24}{gb_per_second:8.2} GB/s, {percent:.0}% of read only"));
        }
        for fit in &timings.fits {
            let WholeFit { backend, status, objective, upload_seconds, round_trips, .. } = fit;
            lines.push(format!(
                "solve on {backend:<15}{:8.3} s and {upload_seconds:.3} s to upload; \
                 {status} at {objective:.9}, {round_trips} round trips",
                fit.solve_seconds
            ));
        }
        for WholeJob { job, gpu_seconds, cpu_seconds, auto } in &timings.jobs {
            lines.push(format!("{job}: {gpu_seconds:.3} s on the gpu, {cpu_seconds:.3} s on the cpu; auto takes the {auto}"));
        }
        lines.join("\n") + "\n```\n"
    }
}

#[cfg(test)]
mod tests {
    use crate::backend::gpu::Gpu;

    #[test]
    fn the_check_runs_every_kernel_that_a_fit_on_a_gpu_can() {
        let gpu = Gpu::private();
        let cases = super::agreement::of_each_kernel(&gpu).unwrap();
        let wrong =
            cases.iter().filter(|case| !case.ok).map(|case| serde_json::json!(case).to_string());
        assert_eq!([wrong.collect(), gpu.kernels_not_run()].concat(), Vec::<String>::new());
    }
}
