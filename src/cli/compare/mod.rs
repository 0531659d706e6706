//! `astr compare`: the paper's experiment.

mod experiment;
mod page;
mod plot;

use std::path::PathBuf;

use clap::Args;
use experiment::Experiment;
use rand::SeedableRng;

use super::arguments::{DeviceArgs, ProblemArgs, name_of, positive, set_threads};
use super::console;
use super::reading::DataArgs;
use super::report::{TRACE_HEADER, cell, trace_row};
use crate::core::Random;
use crate::core::atomic::AtomicFile;
use crate::{Device, Error, Method, Model, ReadOptions, Result, Storage};

const EXAMPLES: &str = "Examples:
  astr compare a9a --test a9a.t -o results
  astr compare mnist --problem mlp --max-seconds 20 --methods astr,astr-paper,sgd -o results";

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Compare {
    /// The folder for index.html, the plots and the traces
    #[arg(short, long, value_name = "DIR")]
    output: PathBuf,
    /// The budget of every run [default: about 100 passes of tr, and at least 0.1]
    #[arg(long, value_name = "S", value_parser = positive)]
    max_seconds: Option<f64>,
    /// The methods to run; a network adds adam to the default
    #[arg(long, value_delimiter = ',', default_value = "astr,astr-paper,tr,sgd,svrg")]
    #[arg(default_value_if("problem", "mlp", "astr,astr-paper,tr,sgd,svrg,adam"))]
    #[arg(default_value_if(
        "hidden",
        clap::builder::ArgPredicate::IsPresent,
        "astr,astr-paper,tr,sgd,svrg,adam"
    ))]
    methods: Vec<Method>,
    /// Seeds the start and the samples
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    #[command(flatten)]
    data: DataArgs,
    #[command(flatten)]
    problem: ProblemArgs,
    #[command(flatten)]
    device: DeviceArgs,
}

impl Compare {
    pub fn run(&self) -> Result<()> {
        set_threads(self.device.threads)?;
        let spec = self.data.spec()?;
        std::fs::create_dir_all(&self.output).map_err(|error| Error::io(&self.output, error))?;
        let index = self.output.join("index.html");
        AtomicFile::create(&index)?;
        let purpose = self.problem.purpose(false, false, false)?;
        let double_precision = self.device.storage == Some(Storage::F64);
        let options = ReadOptions { double_precision, ..self.data.options(&purpose) };
        let (data, doubts) =
            self.data.with_request(&spec, (&options, &purpose), |request| spec.read(request))?;
        let idle_flags =
            [self.data.idle_flags(&data), self.problem.idle_flags(), self.device.idle_flags()];
        doubts.iter().chain(&idle_flags.concat()).for_each(console::warning);
        let test = self.data.read_test(&data, (spec.test_split(), purpose.domain))?;
        let resident =
            self.device.configure(self.device.device.parse::<Device>()?).upload(&data)?;
        self.device.announce(&resident.home.info);

        let training = self.problem.apply(resident.training()).intercept(false);
        let shape = training.shape()?;
        // Scaled to the columns, so that no start saturates the loss of unscaled data.
        let mut start = shape.random_point(&mut Random::seed_from_u64(self.seed));
        for unit in start[..shape.first_layer()].chunks_mut(shape.stride()) {
            for (weight, range) in unit.iter_mut().zip(data.features().ranges()) {
                *weight /= f64::from(range.max().max(-range.min()).max(1.0));
            }
            data.features()
                .origins()
                .0
                .iter()
                .for_each(|&(j, origin)| unit[j] /= origin.abs().max(1.0));
        }
        let start = Model::new(shape, data.labels().classes().into(), data.schema.clone(), start);
        let mut training = training.start(&start);
        training.starts_warm = false;
        let experiment = Experiment { training, test: test.as_ref(), seed: self.seed };
        let results = experiment.run(&self.methods, self.max_seconds)?;

        let write = |name: &str, text: &str| {
            AtomicFile::write(&self.output.join(name), |out| out.write_all(text.as_bytes()))
        };
        for run in &results.runs {
            let rows = run
                .points
                .iter()
                .map(|point| format!("{},{}\n", trace_row(&point.iteration), cell(point.measure)));
            write(
                &format!("{}.csv", name_of(&run.options.method)),
                &format!(
                    "{TRACE_HEADER},{}\n{}",
                    results.measure.replace(' ', "_"),
                    String::from_iter(rows)
                ),
            )?;
        }
        let figures = plot::figures(&results)?;
        figures
            .iter()
            .try_for_each(|figure| write(&format!("{}.svg", figure.name), &figure.svg))?;
        let name = spec.to_string();
        let name = name.rsplit(std::path::is_separator).next().unwrap_or_default();
        write("index.html", &page::html(name, &start, &results, &figures))?;
        console::print(&format!("{}\nThe page is {}\n", page::text(&results), index.display()))
    }
}
