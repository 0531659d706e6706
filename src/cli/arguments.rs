//! Flags that several commands share.

use std::path::{Path, PathBuf};

use clap::{Args, ValueEnum};

use super::console::{self, Status};
use crate::data::named::{Cache, Split};
use crate::data::read::{Like, Request, Share};
use crate::data::source::Source;
use crate::model::Tally;
use crate::{
    Column, Dataset, DeviceInfo, Error, Method, Problem, ReadOptions, Result, Storage, Training,
};

pub fn positive(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|&value| value > 0.0).ok_or("expected a number above 0")
}

pub fn not_negative(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|&value| value >= 0.0).ok_or("expected a number of at least 0")
}

pub fn count(text: &str) -> Result<usize, &'static str> {
    text.parse().ok().filter(|&value| value > 0).ok_or("expected a whole number above 0")
}

fn device_name(text: &str) -> Result<String, &'static str> {
    let numbered = crate::device::gpu_indices(text).is_some();
    let known = numbered || ["auto", "cpu", "gpu", "reference"].contains(&text);
    known
        .then(|| text.into())
        .ok_or("expected auto, cpu, gpu, gpu:N, a list of gpu:N, or reference")
}

/// Makes an enum of the library a choice on the command line.
macro_rules! choices {
    ($type:ty { $($variant:ident => $name:literal),* $(,)? }) => {
        impl clap::ValueEnum for $type {
            fn value_variants<'a>() -> &'a [Self] {
                &[$(Self::$variant),*]
            }

            fn to_possible_value(&self) -> Option<clap::builder::PossibleValue> {
                Some(match self { $(Self::$variant => $name),* }.into())
            }
        }
    };
}

choices!(Storage { F32 => "f32", F16 => "f16" });
choices!(Method { Astr => "astr", AstrPaper => "astr-paper", TrustRegion => "tr", Sgd => "sgd", Svrg => "svrg" });
choices!(crate::CurvatureChoice { Auto => "auto", Hessian => "hessian", GaussNewton => "gauss-newton", None => "none" });

impl ValueEnum for Problem {
    fn value_variants<'a>() -> &'a [Self] {
        Self::ALL
    }

    fn to_possible_value(&self) -> Option<clap::builder::PossibleValue> {
        Some(self.name().into())
    }
}

pub fn name_of(choice: &impl ValueEnum) -> String {
    choice.to_possible_value().map(|value| value.get_name().into()).unwrap_or_default()
}

#[derive(Args)]
pub struct CacheArgs {
    /// The folder of fetched data sets [default: astr in the user's cache folder]
    #[arg(long, env = "ASTR_CACHE", value_name = "DIR", global = true, help_heading = "Reading")]
    cache: Option<PathBuf>,
}

impl CacheArgs {
    pub fn cache(&self) -> Cache {
        Cache(
            self.cache
                .clone()
                .unwrap_or_else(|| dirs::cache_dir().unwrap_or_default().join("astr")),
        )
    }
}

#[derive(Args)]
#[command(next_help_heading = "Reading")]
pub struct ReadArgs {
    /// A table's label column: a name, a number from 1, first or last
    #[arg(long, value_name = "COLUMN")]
    label: Option<Column>,
    /// A file with one label per row (.npy, IDX or text)
    #[arg(long, value_name = "FILE", conflicts_with = "label")]
    labels: Option<PathBuf>,
    /// Leave out a column of a table; may be repeated
    #[arg(long, value_name = "COLUMN")]
    drop: Vec<Column>,
    /// Whether a table has a header [default: told from the table]
    #[arg(long, value_parser = ["yes", "no"])]
    header: Option<String>,
    /// The decimal mark of a table [default: told from the table]
    #[arg(long, value_parser = ["point", "comma"])]
    decimal: Option<String>,
    #[command(flatten)]
    cache: CacheArgs,
}

impl ReadArgs {
    pub fn options(&self) -> ReadOptions {
        ReadOptions {
            label: self.label.clone(),
            labels_file: self.labels.clone(),
            drop: self.drop.clone(),
            header: self.header.as_ref().map(|header| header == "yes"),
            decimal_comma: self.decimal.as_ref().map(|mark| mark == "comma"),
            ..ReadOptions::default()
        }
    }

    pub fn source(&self, data: &Path, split: Split) -> Result<Source> {
        Source::parse(data, split, &self.cache.cache())
    }
}

/// The data of a command that fits.
#[derive(Args)]
pub struct DataArgs {
    /// A file, - for standard input, a fetched set, or synthetic:higgs|susy|text[:ROWS]
    pub data: PathBuf,
    /// Data to measure the model on [default: a fetched set's own]
    #[arg(long, value_name = "DATA", help_heading = "Reading")]
    pub test: Option<PathBuf>,
    /// A file with one label per test row
    #[arg(long, value_name = "FILE", requires = "test", help_heading = "Reading")]
    test_labels: Option<PathBuf>,
    /// What to do with a row of a table that has a missing value
    #[arg(long, value_parser = ["refuse", "drop"], default_value = "refuse", help_heading = "Reading")]
    missing: String,
    #[command(flatten)]
    pub read: ReadArgs,
}

impl DataArgs {
    pub fn options(&self) -> ReadOptions {
        ReadOptions { drop_missing: self.missing == "drop", ..self.read.options() }
    }

    pub fn source(&self) -> Result<Source> {
        self.read.source(&self.data, Split::Train)
    }

    /// The data given with `--test`, or else `fallback`, read like the training data.
    pub fn read_test(
        &self,
        train: &Dataset<'_>,
        fallback: Option<Source>,
    ) -> Result<Option<Dataset<'static>>> {
        let given =
            self.test.as_ref().map(|test| self.read.source(test, Split::Test)).transpose()?;
        let Some(source) = given.or(fallback) else { return Ok(None) };
        // The training data's own layout stands for the flags that name its columns.
        let ReadOptions { label, header, decimal_comma, drop_missing, .. } = self.options();
        let label = label.filter(|_| train.schema.table.is_none() && self.test_labels.is_none());
        let options = match source {
            Source::File(_) => ReadOptions {
                label,
                labels_file: self.test_labels.clone(),
                header,
                decimal_comma,
                drop_missing,
                ..ReadOptions::default()
            },
            _ => ReadOptions::default(),
        };
        let test = load(
            &source,
            &options,
            Some(Like { schema: &train.schema, features: train.features().columns() }),
        )?;
        Tally::match_classes(train.labels().classes(), test.labels())
            .map_err(|error| error.in_file(&source.to_string()))?;
        Ok(Some(test))
    }
}

pub fn load(
    source: &Source,
    options: &ReadOptions,
    like: Option<Like<'_>>,
) -> Result<Dataset<'static>> {
    source.read(&Request {
        options,
        like,
        share: Share::WHOLE,
        listener: &Status::new(format!("Reading {source}")),
    })
}

#[derive(Args)]
#[command(next_help_heading = "Problem")]
pub struct ProblemArgs {
    /// The model and its loss [default: logistic for two classes, else softmax]
    #[arg(long)]
    problem: Option<Problem>,
    /// Hidden units of mlp
    #[arg(long, value_name = "N", default_value_t = 100, value_parser = count)]
    hidden: usize,
    /// The λ of the penalty λ‖x‖² [default: 1/n for logistic and softmax, else 0]
    #[arg(long, value_name = "L", value_parser = not_negative, allow_negative_numbers = true)]
    pub lambda: Option<f64>,
    /// Set λ = 1/(2Cn), as in LIBLINEAR and scikit-learn
    #[arg(short, value_name = "C", value_parser = positive, conflicts_with = "lambda", allow_negative_numbers = true)]
    pub c: Option<f64>,
    /// Penalise the weights of standardised features; the model still takes raw ones
    #[arg(long, alias = "standardise")]
    standardize: bool,
}

impl ProblemArgs {
    pub fn apply<'a>(&self, training: Training<'a>) -> Training<'a> {
        let training = self.problem.into_iter().fold(training, Training::problem);
        let training = self.lambda.into_iter().fold(training, Training::lambda);
        self.c
            .into_iter()
            .fold(training, Training::c)
            .hidden(self.hidden)
            .standardize(self.standardize)
    }
}

#[derive(Args)]
#[command(next_help_heading = "Device")]
pub struct DeviceArgs {
    /// auto, cpu, gpu, gpu:N, several cards as in gpu:0,gpu:1, or reference
    #[arg(long, default_value = "auto", value_parser = device_name)]
    pub device: String,
    /// The most that each GPU holds, such as 6G; the CPU works the other rows
    #[arg(long, value_name = "SIZE", value_parser = crate::Device::parse_gpu_memory)]
    gpu_memory: Option<u64>,
    /// The precision that features are stored in
    #[arg(long, default_value = "f32")]
    pub storage: Storage,
    /// Threads on the CPU; results do not depend on it [default: all cores]
    #[arg(long, value_name = "N", value_parser = count)]
    pub threads: Option<usize>,
}

impl DeviceArgs {
    pub fn configure(&self, device: crate::Device) -> crate::Device {
        device.with_storage(self.storage).with_gpu_memory(self.gpu_memory.unwrap_or(u64::MAX))
    }

    /// Tells what a person might not expect of a device.
    pub fn announce(&self, info: &DeviceInfo) {
        if info.software {
            console::notice(format!(
                "{} is a software adapter: it tests the GPU code, but --device cpu is faster",
                info.name
            ));
        }
        if self.storage == Storage::F16 {
            console::notice(
                "f16 storage rounds the features to 11 significant bits; the fit and its objective are for the rounded data",
            );
        }
    }
}

/// Sizes the pool that reading, fitting and predicting share.
pub fn set_threads(threads: Option<usize>) -> Result<()> {
    let Some(threads) = threads else { return Ok(()) };
    let pool = rayon::ThreadPoolBuilder::new().num_threads(threads.min(1024));
    pool.build_global()
        .map_err(|error| Error::Invalid(format!("{threads} threads cannot be started: {error}")))
}
