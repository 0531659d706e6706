//! `astr train`: load, fit, report.

use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::time::Instant;

use clap::Args;
use rand::SeedableRng;

use super::arguments::{DeviceArgs, ProblemArgs, count, not_negative, positive, set_threads};
use super::console::{self, Spinner};
use super::interrupt;
use super::job::Job;
use super::limits::LimitArgs;
use super::reading::{DataArgs, doubt_classes};
use super::report::{self, Outcome};
use super::search::SearchArgs;
use crate::core::Random;
use crate::core::atomic::AtomicFile;
use crate::core::ensure;
use crate::data::spec::DataSpec;
use crate::model::liblinear_labels;
use crate::training::Share;
use crate::{
    ClassWeights, Column, CurvatureChoice, Dataset, Device, Method, Model, Options, Problem,
    Progress, ReadOptions, Result, Sample, Storage, Training,
};

const EXAMPLES: &str = "Examples:
  astr train a9a --test a9a.t -o model.json
  astr train data.csv --label outcome --drop id --class-weight balanced --cv 5
  astr train orders.parquet --label returned --categorical zip,store --test-fraction 0.2
  astr train claims.csv --label count --problem poisson --exposure-column years --summary
  astr train words.svm --l1 auto
  astr train sales.csv --label units --lower all=0 --lower price=-inf --upper price=0
  astr train x.npy --labels y.npy --device gpu --storage f16 --json
  astr train mnist --problem mlp --hidden 128,64 --epochs 4";

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Train {
    #[command(flatten)]
    data: DataArgs,
    /// A table's column of row weights
    #[arg(long, value_name = "COLUMN")]
    weight_column: Option<Column>,
    /// A file with one weight per row (.npy or text)
    #[arg(long, value_name = "FILE", conflicts_with = "weight_column")]
    weights: Option<PathBuf>,

    #[command(flatten)]
    problem: ProblemArgs,
    /// Fit a linear problem without an intercept
    #[arg(long)]
    no_intercept: bool,
    #[command(flatten)]
    limits: LimitArgs,
    /// balanced, or weights by label such as yes=5,no=1
    #[arg(long, value_name = "WEIGHTS", value_parser = class_weights, allow_hyphen_values = true)]
    class_weight: Option<ClassWeights>,

    #[command(flatten)]
    method: MethodArgs,
    /// Start from a saved model
    #[arg(long, value_name = "MODEL")]
    warm_start: Option<PathBuf>,

    /// Hold out this share of each class to measure the model on
    #[arg(long, value_name = "F", value_parser = positive, conflicts_with = "test", help_heading = "Validation")]
    test_fraction: Option<f64>,
    /// Stop early: hold out this share of the rows, and keep the model that does best on them
    /// [default: 0.1 for a network with no budget, penalty or --tol]
    #[arg(long, value_name = "F", value_parser = not_negative, help_heading = "Validation")]
    validation_fraction: Option<f64>,
    #[command(flatten)]
    search: SearchArgs,

    #[command(flatten)]
    device: DeviceArgs,
    /// Share the rows among the ranks of an MPI job; {rank} in a path gives each its own file
    #[arg(long)]
    pub mpi: bool,

    #[command(flatten)]
    output: OutputArgs,
}

#[derive(Args)]
#[command(next_help_heading = "Method")]
struct MethodArgs {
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
    seed: u64,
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

#[derive(Args)]
#[command(next_help_heading = "Output")]
struct OutputArgs {
    /// Save the model here
    #[arg(short, long, value_name = "MODEL")]
    output: Option<PathBuf>,
    /// The format of the saved model
    #[arg(long, value_name = "FORMAT", value_parser = ["json", "liblinear"], default_value = "json")]
    model_format: String,
    /// Also save the model this often during a long run
    #[arg(long, value_name = "SECONDS", default_value_t = 60.0, value_parser = not_negative)]
    save_every: f64,
    /// Write each iteration to this CSV file
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,
    /// Give the table of coefficients, with standard errors if there is no penalty
    #[arg(long)]
    summary: bool,
    /// Print the result as one JSON object
    #[arg(long)]
    json: bool,
}

fn class_weights(text: &str) -> Result<ClassWeights, &'static str> {
    let pair = |pair: &str| {
        let (label, weight) =
            pair.rsplit_once(['=', ':']).ok_or("expected balanced, or LABEL=WEIGHT,...")?;
        Ok((label.trim().into(), not_negative(weight.trim())?))
    };
    match text {
        "balanced" => Ok(ClassWeights::Balanced),
        _ => text.split(',').map(pair).collect::<Result<_, _>>().map(ClassWeights::ByLabel),
    }
}

impl Train {
    pub fn run(&self, job: &dyn Job) -> Result<()> {
        let group = job.group();
        let (spec, start) = group.agree(self.prepare(job.leads()))?;
        let loading = Instant::now();
        let purpose = self.problem.purpose(
            !self.no_intercept,
            self.search.has_l1(),
            self.search.cv.is_some(),
        )?;
        // A GPU has no f64, so there only the end of a summary's fit has it.
        let storage = match self.device.storage.unwrap_or_default() {
            Storage::Auto if self.output.summary && !self.device.device.starts_with("gpu") => {
                Storage::F64
            }
            storage => storage,
        };
        let options = ReadOptions {
            double_precision: storage == Storage::F64,
            weight: self.weight_column.clone(),
            weights_file: self.weights.clone(),
            ..self.data.options(&purpose)
        };
        let data = self
            .data
            .with_request(&spec, (&options, &purpose), |request| job.load(&spec, request))?;
        let load_seconds = loading.elapsed().as_secs_f64();
        let doubt =
            doubt_classes(data.labels().classes()).filter(|_| self.problem.problem.is_none());
        let own_test = spec
            .test_split()
            .filter(|_| matches!(spec, DataSpec::Named(..)) && self.test_fraction.is_none());
        let test = group.agree(if job.leads() {
            self.data.read_test(&data, (own_test, purpose.domain))
        } else {
            Ok(None)
        })?;
        let split =
            self.test_fraction.map(|fraction| data.split_among(fraction, self.method.seed, group));
        let (data, rows, held_out) = match split.transpose()? {
            Some((train, test)) => {
                let data = data.with_means_of(&train, group)?;
                // Class weights shape the fit, but not the measure of it.
                (data.clone(), train, Some((data, test)))
            }
            None => {
                let all = Sample::all(data.features().rows());
                (data, all, None)
            }
        };

        let solving = Instant::now();
        let data = self.weigh_classes(data, &rows, job)?;
        let resident = job.upload(
            &self.device.device,
            &|device: Device| self.device.configure(device).with_storage(storage),
            &data,
        )?;
        self.device.announce(&resident.home.info);
        let training = self
            .problem
            .apply(group.agree(self.limits.apply(resident.training(), &data))?)
            .intercept(!self.no_intercept)
            .summary(self.output.summary)
            .rows(rows.clone());
        let mut training = start.iter().fold(training, Training::start);
        let problem = training.shape().map_err(|error| error.in_file(&spec.to_string()))?.problem;
        if self.output.model_format == "liblinear" {
            liblinear_labels(problem, data.labels().classes())?;
            ensure!(
                data.schema.format_version() == 1,
                "LIBLINEAR's format cannot hold a table's factors, dates or gaps; save the model as JSON"
            );
        }
        training = training.as_job();
        training.options = self.method.options(&training, self.mpi)?;
        training.validation = self.early_stopping(problem, &training.options);
        let (training, validations, notices) =
            self.search.choose(training, &self.problem, group)?;
        let doubts = Vec::from_iter(doubt.into_iter().chain(notices));
        interrupt::defer();
        let fit = job.fit(&training, &mut self.observer(job.leads()))?;
        let solve_seconds = solving.elapsed().as_secs_f64();

        if fit.report.status == crate::Status::Interrupted {
            interrupt::request();
        }
        let mut total_rows = [rows.len() as f64];
        group.sum(&mut total_rows)?;
        let measure = |(data, rows): &(Dataset<'_>, Sample)| {
            group.agree(fit.model.tally(data, rows))?.joined(group)?.finish()
        };
        let held_out = held_out.as_ref().map(measure).transpose()?;
        let report = || {
            self.output.save(&fit.model)?;
            let test = test.as_ref().map(|test| fit.model.evaluate(test)).transpose()?.or(held_out);
            let (options, rows, saved) =
                (&training.options, total_rows[0] as usize, self.output.output.as_deref());
            self.output.report(
                job,
                &Outcome {
                    spec: &spec,
                    fit: &fit,
                    options,
                    storage,
                    rows,
                    load_seconds,
                    solve_seconds,
                    test,
                    validations: &validations,
                    doubts: &doubts,
                    saved,
                },
            )
        };
        group.agree(if job.leads() { report() } else { Ok(()) })
    }

    /// Everything that can fail before the data are read.
    fn prepare(&self, leads: bool) -> Result<(DataSpec, Option<Model>)> {
        set_threads(self.device.threads)?;
        let inputs = [
            Some(&self.data.data),
            self.data.test.as_ref(),
            self.data.test_labels.as_ref(),
            self.data.read.options().labels_file.as_ref(),
            self.weights.as_ref(),
        ]
        .map(|path| path.and_then(|path| path.canonicalize().ok()));
        for path in
            [&self.output.output, &self.output.trace].into_iter().flatten().filter(|_| leads)
        {
            let existing = path.canonicalize().ok().filter(|path| path.is_file());
            ensure!(
                existing.is_none() || !inputs.contains(&existing),
                "{} is an input, and would be overwritten",
                path.display()
            );
            if existing.is_some() || !path.exists() || path.is_dir() {
                AtomicFile::create(path)?;
            }
        }
        ensure!(
            self.output.trace.is_none() || self.output.trace != self.output.output,
            "the model and the trace need a file each"
        );
        Ok((self.data.spec()?, self.warm_start.as_ref().map(Model::load).transpose()?))
    }

    /// A network stops early unless something else says how far to fit it.
    fn early_stopping(&self, problem: Problem, options: &Options) -> Option<Share> {
        let MethodArgs { tol, max_passes, epochs, max_seconds, .. } = self.method;
        let given = [tol, max_passes, epochs, max_seconds, self.problem.lambda, self.problem.c];
        let is_free = given.iter().all(Option::is_none) && self.search.cv.is_none();
        match self.validation_fraction {
            Some(0.0) => None,
            Some(fraction) => Some(Share::Given(fraction)),
            None => (is_free && problem.is_network() && options.method == Method::Astr)
                .then_some(Share::Spare),
        }
    }

    fn weigh_classes(
        &self,
        data: Dataset<'static>,
        rows: &Sample,
        job: &dyn Job,
    ) -> Result<Dataset<'static>> {
        let Some(weights) = &self.class_weight else { return Ok(data) };
        let mut totals = data.class_totals(rows);
        job.group().sum(&mut totals)?;
        job.group().agree(data.with_class_weights_given(weights, &totals))
    }

    fn observer(&self, leads: bool) -> impl FnMut(&Progress<'_>) -> ControlFlow<()> {
        let (spinner, mut saved) = (Spinner::new("Fitting"), Instant::now());
        move |progress| {
            spinner.show(progress.iteration());
            let due = progress.iteration().number > 0
                && saved.elapsed().as_secs_f64() >= self.output.save_every;
            if leads
                && due
                && self
                    .output
                    .output
                    .as_deref()
                    .is_some_and(|path| path.is_file() || !path.exists())
            {
                self.output.save(&progress.model()).unwrap_or_else(console::warning);
                saved = Instant::now();
            }
            if interrupt::requested() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        }
    }
}

impl MethodArgs {
    fn options(&self, training: &Training<'_>, mpi: bool) -> Result<Options> {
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

impl OutputArgs {
    fn save(&self, model: &Model) -> Result<()> {
        let write = |path: &Path| {
            let text = if self.model_format == "liblinear" {
                model.to_liblinear()?
            } else {
                model.to_json()
            };
            AtomicFile::write(path, |out| out.write_all(text.as_bytes()))
        };
        self.output.as_deref().map_or(Ok(()), write)
    }

    fn report(&self, job: &dyn Job, outcome: &Outcome<'_>) -> Result<()> {
        if let Some(path) = &self.trace {
            let rows = outcome
                .fit
                .report
                .trace
                .iter()
                .map(|iteration| report::trace_row(iteration) + "\n");
            AtomicFile::write(path, |out| {
                write!(out, "{}\n{}", report::TRACE_HEADER, String::from_iter(rows))
            })?;
        }
        outcome.warnings().iter().for_each(console::warning);
        console::print(&if self.json {
            format!("{}\n", outcome.json(job.describe()))
        } else {
            outcome.summary()
        })
    }
}
