//! Runs the methods from one start with one budget, and tunes the baselines to that budget.

use std::ops::ControlFlow;
use std::time::Instant;

use crate::cli::arguments::name_of;
use crate::cli::console::Spinner;
use crate::{Dataset, DeviceInfo, Iteration, Method, Options, Result, Training};

/// Runs go on until their budget is spent, or until there is nothing left to plot.
const TOLERANCE: f64 = 1e-10;

pub struct Experiment<'a> {
    pub training: Training<'a>,
    pub test: Option<&'a Dataset<'a>>,
    pub seed: u64,
}

pub struct Point {
    /// With its objective.
    pub iteration: Iteration,
    /// On the test rows.
    pub measure: Option<f64>,
}

pub struct Run {
    pub options: Options,
    pub tuning_seconds: Option<f64>,
    pub points: Vec<Point>,
}

pub struct Results {
    pub runs: Vec<Run>,
    pub budget: f64,
    /// F\*, or the best value seen.
    pub best: f64,
    /// Whether `best` is proven to be the minimum.
    pub proven: bool,
    /// The name of the points' measure.
    pub measure: &'static str,
    pub rows: usize,
    pub lambda: f64,
    pub device: DeviceInfo,
}

impl Results {
    /// F − F\* at a point.
    pub fn error(&self, point: &Point) -> f64 {
        point.iteration.objective.unwrap_or(f64::NAN) - self.best
    }
}

impl Experiment<'_> {
    pub fn run(&self, methods: &[Method], budget: Option<f64>) -> Result<Results> {
        let options = |method, max_seconds| Options {
            method,
            max_seconds,
            max_passes: f64::INFINITY,
            tolerance: TOLERANCE,
            seed: self.seed,
            ..Options::default()
        };
        // This also warms the caches and compiles any shaders.
        let probe = Options { max_passes: 3.0, ..options(Method::TrustRegion, f64::INFINITY) };
        let probe = self.training.clone().options(probe).fit()?;
        let budget =
            budget.unwrap_or((100.0 * probe.report.seconds / probe.report.work.passes).max(0.1));

        let mut runs = Vec::new();
        for &method in methods {
            let spinner = Spinner::new(format!("Running {}", name_of(&method)));
            let started = Instant::now();
            let grid =
                grid(&options(method, budget), self.training.resident.data.features().rows());
            let tuned = grid.len() > 1;
            let options = self.tune(grid)?;
            let tuning_seconds = tuned.then(|| started.elapsed().as_secs_f64());
            runs.push(Run { points: self.trace(&options, &spinner)?, options, tuning_seconds });
        }

        let seen =
            runs.iter().flat_map(|run| &run.points).filter_map(|point| point.iteration.objective);
        let (mut best, mut proven) = (seen.fold(f64::INFINITY, f64::min), false);
        if probe.model.shape().is_convex() {
            let tight = Options { tolerance: TOLERANCE, ..Options::default() };
            let report = self.training.clone().options(tight).fit()?.report;
            (best, proven) = (best.min(report.objective), report.gap.is_some_and(|gap| gap < 1e-8));
        }
        let rows = self.training.resident.data.features().rows();
        let measure =
            if probe.model.classes().is_empty() { "test deviance" } else { "test accuracy" };
        Ok(Results {
            runs,
            budget,
            best,
            proven,
            measure,
            rows,
            lambda: probe.lambda,
            device: probe.device,
        })
    }

    /// Successive halving: all settings run for 1/16 of the budget, the best sixth of them for a
    /// quarter, and the best three for all of it.
    fn tune(&self, mut grid: Vec<Options>) -> Result<Options> {
        for (share, keep) in [(1.0 / 16.0, grid.len().div_ceil(6)), (0.25, 3), (1.0, 1)] {
            if grid.len() <= keep {
                continue;
            }
            let score = |options: Options| {
                let short = Options { max_seconds: share * options.max_seconds, ..options.clone() };
                Ok((self.training.clone().options(short).fit()?.report.objective, options))
            };
            let mut scored = grid.into_iter().map(score).collect::<Result<Vec<_>>>()?;
            scored.sort_by(|a, b| a.0.total_cmp(&b.0));
            grid = scored.into_iter().take(keep).map(|(_, options)| options).collect();
        }
        Ok(grid.swap_remove(0))
    }

    /// Runs a method, measuring in the observer, which is off the clock.
    fn trace(&self, options: &Options, spinner: &Spinner) -> Result<Vec<Point>> {
        let (mut points, mut outcome) = (Vec::<Point>::new(), Ok(()));
        self.training.clone().options(options.clone()).fit_observed(|progress| {
            let mut iteration = *progress.iteration();
            spinner.show(&iteration);
            // Late iterations are thinned out to what a plot can show.
            let early =
                points.last().is_some_and(|last| iteration.seconds < 1.04 * last.iteration.seconds);
            if early && points.len() > 40 && iteration.seconds < options.max_seconds {
                return ControlFlow::Continue(());
            }
            outcome = progress.objective().and_then(|objective| {
                iteration.objective = Some(objective);
                let metrics = self.test.map(|test| progress.model().evaluate(test)).transpose()?;
                points.push(Point {
                    iteration,
                    measure: metrics.map(|found| found.deviance.unwrap_or(found.accuracy)),
                });
                Ok(())
            });
            if outcome.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        })?;
        outcome.map(|()| points)
    }
}

/// The settings that the paper tries for a method (its section 6), and the usual ones for Adam.
fn grid(options: &Options, rows: usize) -> Vec<Options> {
    if options.method == Method::Adam {
        let setting =
            |size, step_size| Options { step_size, batch_size: Some(size), ..options.clone() };
        let of_size = |size| [1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 1e-1].map(|step| setting(size, step));
        return [64, 256, 1024].into_iter().flat_map(of_size).collect();
    }
    let shares: &[f64] = match options.method {
        Method::Sgd => &[0.0, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1],
        Method::Svrg => &[1e-4, 1e-3, 1e-2, 1e-1, 1.0, 2.0],
        _ => return vec![options.clone()],
    };
    let mut sizes: Vec<usize> =
        shares.iter().map(|share| ((share * rows as f64).ceil() as usize).max(1)).collect();
    sizes.dedup();
    let setting = |size: usize, power: i32| {
        let (batch_size, inner_steps) =
            if options.method == Method::Sgd { (size, None) } else { (1, Some(size)) };
        Options {
            step_size: 10f64.powi(power),
            batch_size: Some(batch_size),
            inner_steps,
            ..options.clone()
        }
    };
    sizes.into_iter().flat_map(|size| (-6..=1).map(move |power| setting(size, power))).collect()
}
