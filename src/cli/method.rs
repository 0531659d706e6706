//! The flags that choose the method and its limits.

use clap::Args;
use rand::SeedableRng;

use super::arguments::{count, name_of, not_negative, positive};
use super::console::{self, idle};
use crate::core::{Random, ensure};
use crate::{CurvatureChoice, Method, Options, Result, Sample, Training};

#[derive(Args)]
#[command(next_help_heading = "Method")]
pub struct MethodArgs {
    /// The optimization method
    #[arg(long, default_value = "astr")]
    method: Method,
    /// Stop once the relative gap (F - F*)/F* is shown to be within this [default: 1e-6]
    #[arg(long, value_name = "T", value_parser = positive)]
    tol: Option<f64>,
    /// Stop after this many passes over the data [default: 1000]
    #[arg(long, value_name = "P", value_parser = not_negative)]
    max_passes: Option<f64>,
    /// Train a network on all rows for this many epochs, with steps that are planned to end there
    #[arg(long, value_name = "N", value_parser = positive)]
    epochs: Option<f64>,
    /// Stop after this many seconds of solving
    #[arg(long, value_name = "S", value_parser = not_negative)]
    max_seconds: Option<f64>,
    /// Seeds the samples, the folds and a network's start
    #[arg(long, value_name = "N", default_value_t = 0)]
    pub seed: u64,
    /// The matrix in the trust-region model; none gives the first-order form
    #[arg(long, default_value = "auto")]
    curvature: CurvatureChoice,
    /// The step size of sgd, svrg and adam [default: the best in a short trial]
    #[arg(long, value_name = "T", value_parser = positive)]
    step_size: Option<f64>,
    /// Rows per step of sgd, svrg and adam [default: n/1000, 1 and 256]
    #[arg(long, value_name = "N", value_parser = count)]
    batch_size: Option<usize>,
    /// Steps of svrg between full gradients [default: one pass]
    #[arg(long, value_name = "N", value_parser = count)]
    inner_steps: Option<usize>,
}

impl MethodArgs {
    /// Whether the flags say how far to fit. A limit on time only says when to give up.
    pub fn has_own_end(&self) -> bool {
        self.tol.or(self.max_passes).or(self.epochs).is_some() || self.method != Method::Astr
    }

    pub fn idle_flags(&self) -> Vec<String> {
        let is_first_order = matches!(self.method, Method::Sgd | Method::Svrg | Method::Adam);
        let method = name_of(&self.method);
        let chooses = &format!("{method} chooses its own; it is for sgd, svrg and adam");
        let has_curvature = self.curvature != CurvatureChoice::Auto;
        let is_blind = matches!(self.method, Method::Sgd | Method::Adam);
        idle([
            (self.step_size.is_some() && !is_first_order, "--step-size", chooses),
            (self.batch_size.is_some() && !is_first_order, "--batch-size", chooses),
            (
                self.inner_steps.is_some() && self.method != Method::Svrg,
                "--inner-steps",
                "it is for svrg",
            ),
            (has_curvature && is_first_order, "--curvature", &format!("{method} uses none")),
            (
                self.tol.is_some() && is_blind,
                "--tol",
                &format!("{method} does not measure its gap"),
            ),
        ])
    }

    pub fn options(&self, training: &Training<'_>, mpi: bool) -> Result<Options> {
        let usual = Options::default();
        let mut options = Options {
            method: self.method,
            tolerance: self.tol.unwrap_or(usual.tolerance),
            max_passes: self
                .max_passes
                .or(self.epochs.map(|_| f64::INFINITY))
                .unwrap_or(usual.max_passes),
            epochs: self.epochs,
            max_seconds: self.max_seconds.unwrap_or(f64::INFINITY),
            seed: self.seed,
            curvature: self.curvature,
            batch_size: self.batch_size,
            inner_steps: self.inner_steps,
            ..usual
        };
        if let Some(step_size) = self.step_size {
            options.step_size = step_size;
        } else if self.method == Method::Adam && mpi {
            options.step_size = 1e-3;
        } else if matches!(self.method, Method::Sgd | Method::Svrg | Method::Adam) {
            ensure!(!mpi, "with --mpi, sgd and svrg need --step-size");
            options.step_size = try_step_sizes(training, &options)?;
            console::notice(format!(
                "the step size is {:e}, the best in a short trial; --step-size sets it",
                options.step_size
            ));
        }
        Ok(options)
    }
}

/// The best power of ten after a few passes over some of the rows.
fn try_step_sizes(training: &Training<'_>, options: &Options) -> Result<f64> {
    let all = training.chosen_rows()?;
    let some = all.select(&Sample::stratified(
        all.len(),
        20_000,
        &mut Random::seed_from_u64(options.seed),
    ));
    let classes =
        training.resident.data.class_totals(&some).iter().filter(|&&total| total > 0.0).count();
    let training = training.clone().summary(false).rows(
        if classes > 1 || training.resident.data.targets().is_some() { some } else { all.clone() },
    );
    let batch_size =
        options.batch_size.or((options.method == Method::Sgd).then_some(all.len().div_ceil(1000)));
    let mut best = (f64::INFINITY, options.step_size);
    // Adam's steps do not scale with the gradient, so it has less to search.
    let powers = if options.method == Method::Adam { -4..=-1 } else { -10..=1 };
    for step_size in powers.map(|power| 10f64.powi(power)) {
        let trial = Options {
            step_size,
            batch_size,
            max_passes: 4.0,
            epochs: None,
            max_seconds: f64::INFINITY,
            ..options.clone()
        };
        let objective = training.clone().options(trial).fit()?.report.objective;
        best = if objective < best.0 { (objective, step_size) } else { best };
    }
    Ok(best.1)
}
