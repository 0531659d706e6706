//! `astr train`: load, fit, report.

use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use clap::Args;

use super::arguments::{DeviceArgs, ProblemArgs, not_negative, positive, set_threads};
use super::console::{self, Spinner, idle};
use super::interrupt;
use super::job::Job;
use super::limits::LimitArgs;
use super::method::MethodArgs;
use super::reading::DataArgs;
use super::report::{self, Outcome};
use super::search::SearchArgs;
use super::stopping::StoppingArgs;
use crate::core::atomic::AtomicFile;
use crate::core::ensure;
use crate::data::spec::DataSpec;
use crate::model::liblinear_labels;
use crate::{
    ClassWeights, Column, Dataset, Device, Model, Progress, ReadOptions, Result, Sample, Storage,
    Training,
};

const EXAMPLES: &str = "Examples:
  astr train a9a --test a9a.t -o model.json
  astr train data.csv --label outcome --drop id --class-weight balanced --cv 5
  astr train orders.parquet --label returned --categorical zip,store --test-fraction 0.2
  astr train claims.csv --label count --problem poisson --exposure-column years --summary
  astr train words.svm --l1 auto
  astr train sales.csv --label units --lower all=0 --lower price=-inf --upper price=0
  astr train x.npy --labels y.npy --device gpu --storage f16 --json
  astr train mnist --hidden 128,64 --epochs 4
  astr train higgs --hidden 300,300 --epochs 20 --checkpoint run.astr -o model.json";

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
    /// Keep the rows that share a value of this column on one side of each split
    #[arg(long, value_name = "COLUMN", help_heading = "Validation")]
    groups: Option<Column>,
    #[command(flatten)]
    stopping: StoppingArgs,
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
#[command(next_help_heading = "Output")]
struct OutputArgs {
    /// Save the model here
    #[arg(short, long, value_name = "MODEL")]
    output: Option<PathBuf>,
    /// The format of the saved model [default: json]
    #[arg(long, value_name = "FORMAT", value_parser = ["json", "liblinear"])]
    model_format: Option<String>,
    /// Save a network's whole state here as it goes; the same command then goes on from it
    #[arg(long, value_name = "FILE", conflicts_with = "cv")]
    checkpoint: Option<PathBuf>,
    /// Save the model, and any checkpoint, at least this often during a long run [default: 60]
    #[arg(long, value_name = "SECONDS", value_parser = not_negative)]
    save_every: Option<f64>,
    /// Write each iteration to this CSV file
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,
    /// Give the table of coefficients, with standard errors if there is no penalty
    #[arg(long)]
    summary: bool,
    /// Give sandwich standard errors (HC0), which hold though the model's variance is wrong
    #[arg(long, requires = "summary")]
    robust: bool,
    /// Give standard errors that allow for dependence among rows that share a value of this column
    #[arg(long, value_name = "COLUMN", requires = "summary")]
    cluster: Option<Column>,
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
            groups: self.groups.clone(),
            cluster: self.output.cluster.clone(),
            ..self.data.options(&purpose)
        };
        let (data, doubts) = self
            .data
            .with_request(&spec, (&options, &purpose), |request| job.load(&spec, request))?;
        let load_seconds = loading.elapsed().as_secs_f64();
        let own_test = spec
            .test_split()
            .filter(|_| matches!(spec, DataSpec::Named(..)) && self.test_fraction.is_none());
        let test = group.agree(if job.leads() {
            self.data.read_test(&data, (own_test, purpose.domain))
        } else {
            Ok(None)
        })?;
        let StoppingArgs { validation, validation_labels, .. } = &self.stopping;
        let read = |path: &PathBuf| {
            self.data.read_validation(&data, (path, validation_labels), purpose.domain)
        };
        let validation = group.agree(validation.as_ref().map(read).transpose())?;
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
        let (data, validation) = self.weigh_classes((data, validation), &rows, job)?;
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
            .robust(self.output.robust)
            .rows(rows.clone());
        let mut training = start.iter().fold(training, Training::start);
        let shape = training.shape().map_err(|error| error.in_file(&spec.to_string()))?;
        if self.output.is_for_liblinear() {
            liblinear_labels(&shape, data.labels().classes())?;
            ensure!(
                data.schema.is_plain(),
                "LIBLINEAR's format cannot hold a table's factors, dates or gaps; save the model as JSON"
            );
        }
        training = training.as_job();
        training.options = self.method.options(&training, self.mpi)?;
        let needs_an_end = !shape.is_linear() && !self.method.has_own_end();
        training.network.stopping = self.stopping.choose(validation.as_ref(), needs_an_end);
        let (training, validations, notices) =
            self.search.choose(training, &self.problem, group)?;
        let training = self.output.with_checkpoint(training, job.leads());
        let idle_flags = self.idle_flags(&training)?;
        let doubts = Vec::from_iter(doubts.into_iter().chain(idle_flags).chain(notices));
        doubts.iter().filter(|_| job.leads()).for_each(console::warning);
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
                    checkpoint: self.output.checkpoint.as_deref(),
                },
            )
        };
        group.agree(if job.leads() { report() } else { Ok(()) })
    }

    /// Everything that can fail before the data are read.
    fn prepare(&self, leads: bool) -> Result<(DataSpec, Option<Model>)> {
        set_threads(self.device.threads)?;
        let OutputArgs { output, trace, checkpoint, .. } = &self.output;
        self.stopping.check(self.problem.is_network())?;
        ensure!(
            checkpoint.is_none() || self.problem.is_network(),
            "--checkpoint is for a network, which --hidden makes; a linear fit goes on with --warm-start"
        );
        let stops_on_a_part = self.problem.is_network() && self.stopping.validation.is_none();
        ensure!(
            self.groups.is_none()
                || self.search.has_folds()
                || self.test_fraction.is_some()
                || stops_on_a_part,
            "--groups is for a split of the rows; add --cv or --test-fraction, or leave it out"
        );
        let inputs = [
            Some(&self.data.data),
            self.data.test.as_ref(),
            self.data.test_labels.as_ref(),
            self.data.read.options().labels_file.as_ref(),
            self.weights.as_ref(),
            self.stopping.validation.as_ref(),
            self.stopping.validation_labels.as_ref(),
            // A checkpoint is tied to the model that its run started from.
            self.warm_start.as_ref().filter(|_| checkpoint.is_some()),
        ]
        .map(|path| path.and_then(|path| path.canonicalize().ok()));
        for path in [output, trace, checkpoint].into_iter().flatten().filter(|_| leads) {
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
        ensure!(trace.is_none() || trace != output, "the model and the trace need a file each");
        let whole =
            |path: &Option<PathBuf>| path.as_ref().and_then(|path| std::path::absolute(path).ok());
        ensure!(
            checkpoint.is_none() || ![output, trace].map(whole).contains(&whole(checkpoint)),
            "the checkpoint needs a file of its own"
        );
        Ok((self.data.spec()?, self.warm_start.as_ref().map(Model::load).transpose()?))
    }

    /// Warnings of flags that cannot apply to this fit.
    fn idle_flags(&self, training: &Training<'_>) -> Result<Vec<String>> {
        let OutputArgs { output, checkpoint, model_format, save_every, .. } = &self.output;
        let (is_unsaved, unsaved) = (output.is_none(), "no model is saved; -o FILE saves it");
        let own = idle([
            (
                self.no_intercept && self.problem.is_network(),
                "--no-intercept",
                "a network always has biases",
            ),
            (model_format.is_some() && is_unsaved, "--model-format", unsaved),
            (save_every.is_some() && is_unsaved && checkpoint.is_none(), "--save-every", unsaved),
        ]);
        let others = [
            self.data.idle_flags(training.resident.data),
            self.problem.idle_flags(),
            self.limits.idle_flags(training)?,
            self.method.idle_flags(),
            self.device.idle_flags(),
        ];
        Ok([others.concat(), own].concat())
    }

    /// Validation rows get the weights that the classes have in the fit.
    fn weigh_classes(
        &self,
        (data, validation): (Dataset<'static>, Option<Dataset<'static>>),
        rows: &Sample,
        job: &dyn Job,
    ) -> Result<(Dataset<'static>, Option<Dataset<'static>>)> {
        let Some(weights) = &self.class_weight else { return Ok((data, validation)) };
        let mut totals = data.class_totals(rows);
        job.group().sum(&mut totals)?;
        let weigh = |data: Dataset<'static>| {
            job.group().agree(data.with_class_weights_given(weights, &totals))
        };
        Ok((weigh(data)?, validation.map(weigh).transpose()?))
    }

    fn observer(&self, leads: bool) -> impl FnMut(&Progress<'_>) -> ControlFlow<()> {
        let (spinner, mut saved) = (Spinner::new("Fitting"), Instant::now());
        move |progress| {
            spinner.show(progress.iteration());
            let due =
                progress.iteration().number > 0 && saved.elapsed() >= self.output.longest_wait();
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

impl OutputArgs {
    fn is_for_liblinear(&self) -> bool {
        self.model_format.as_deref() == Some("liblinear")
    }

    /// The longest time between two saves.
    fn longest_wait(&self) -> Duration {
        Duration::try_from_secs_f64(self.save_every.unwrap_or(60.0)).unwrap_or(Duration::MAX)
    }

    fn with_checkpoint<'a>(&self, training: Training<'a>, leads: bool) -> Training<'a> {
        let Some(path) = &self.checkpoint else { return training };
        if leads && path.exists() {
            console::notice(format!("going on from the checkpoint {}", path.display()));
        }
        training.checkpoint(path).checkpoint_every(self.longest_wait())
    }

    fn save(&self, model: &Model) -> Result<()> {
        let write = |path: &Path| {
            let text =
                if self.is_for_liblinear() { model.to_liblinear()? } else { model.to_json() };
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
        outcome.warnings().iter().skip(outcome.doubts.len()).for_each(console::warning);
        console::print(&if self.json {
            format!("{}\n", outcome.json(job.describe()))
        } else {
            outcome.summary()
        })
    }
}
