//! Flags that several commands share.

use clap::{Args, ValueEnum};

use super::console::{self, idle};
use super::reading::Purpose;
use crate::core::ensure;
use crate::loss::Loss;
use crate::{
    Activation, Baseline, DeviceInfo, Error, LabelKind, Method, Problem, Result, Storage, Training,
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

fn power(text: &str) -> Result<f64, &'static str> {
    text.parse()
        .ok()
        .filter(|&power| Loss::tweedie(power).is_ok())
        .ok_or("expected 0, or a number from 1 to 2")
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

choices!(Storage { Auto => "auto", F32 => "f32", F16 => "f16", F64 => "f64" });
choices!(Method { Astr => "astr", AstrPaper => "astr-paper", TrustRegion => "tr", Sgd => "sgd", Svrg => "svrg", Adam => "adam" });
choices!(Activation { Sigmoid => "sigmoid", Tanh => "tanh", Relu => "relu", Identity => "identity" });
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
#[command(next_help_heading = "Problem")]
pub struct ProblemArgs {
    /// The model and its loss [default: logistic for two classes, softmax for more, linear for numbers]
    #[arg(long)]
    problem: Option<Problem>,
    /// The power of tweedie: 0, or from 1 to 2 [default: 1.5]
    #[arg(long, value_name = "P", value_parser = power)]
    power: Option<f64>,
    /// Fit a network with these hidden layers, such as 128,128; alone, it means mlp [default for mlp: 100]
    #[arg(long, value_name = "N,...", value_delimiter = ',', value_parser = count, action = clap::ArgAction::Set)]
    hidden: Vec<usize>,
    /// What ends each hidden layer [default: sigmoid for one layer, relu for more]
    #[arg(long)]
    activation: Option<Activation>,
    /// The λ of the penalty λ‖x‖² [default: 1/n for a convex classifier without --l1, else 0]
    #[arg(long, value_name = "L", value_parser = not_negative, allow_negative_numbers = true)]
    pub lambda: Option<f64>,
    /// Set λ = 1/(2Cn), as in LIBLINEAR and scikit-learn
    #[arg(short, value_name = "C", value_parser = positive, conflicts_with = "lambda", allow_negative_numbers = true)]
    pub c: Option<f64>,
    /// Penalise the weights of standardised features; the model still takes raw ones
    #[arg(long, alias = "standardise")]
    pub standardize: bool,
}

impl ProblemArgs {
    /// The problem, if the flags choose one.
    fn chosen(&self) -> Option<Problem> {
        self.problem.or((!self.hidden.is_empty()).then_some(Problem::Mlp))
    }

    pub fn is_network(&self) -> bool {
        !self.hidden.is_empty() || self.problem == Some(Problem::Mlp)
    }

    pub fn idle_flags(&self) -> Vec<String> {
        let is_idle = self.activation.is_some() && !self.is_network();
        idle([(is_idle, "--activation", "the model is linear; --hidden makes it a network")])
    }

    /// How data are read for this fit. `l1` is whether it has that penalty, and `searched` whether λ may
    /// be searched for.
    pub fn purpose(&self, intercept: bool, l1: bool, searched: bool) -> Result<Purpose> {
        ensure!(
            self.power.is_none() || self.problem == Some(Problem::Tweedie),
            "--power is for --problem tweedie"
        );
        let loss = self
            .power
            .map_or(Ok(self.problem.map(Problem::loss)), |power| Loss::tweedie(power).map(Some))?;
        let (domain, is_network) =
            (loss.and_then(|loss| loss.facts().takes.domain()), self.is_network());
        let given = self.lambda.map(|lambda| lambda > 0.0).or(self.c.map(f64::is_finite));
        let baseline = |by_default: bool| {
            Baseline::for_fit(
                l1 || given.unwrap_or(searched || by_default),
                intercept || is_network,
            )
        };
        Ok(Purpose {
            label_kind: match domain {
                Some(_) => LabelKind::Numbers,
                None if self.problem.is_none_or(Problem::is_network) => LabelKind::Either,
                None => LabelKind::Classes,
            },
            domain: domain.unwrap_or_default(),
            baselines: [
                baseline(
                    domain.is_none() && !is_network && self.problem.is_none_or(Problem::is_convex),
                ),
                baseline(false),
            ],
        })
    }

    pub fn apply<'a>(&self, training: Training<'a>) -> Training<'a> {
        let training =
            if self.hidden.is_empty() { training } else { training.network(&self.hidden) };
        let training = self.chosen().into_iter().fold(training, Training::problem);
        let training = self.power.into_iter().fold(training, Training::power);
        let training = self.lambda.into_iter().fold(training, Training::lambda);
        let training = self.activation.into_iter().fold(training, Training::activation);
        self.c.into_iter().fold(training, Training::c).standardize(self.standardize)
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
    /// The precision of the features: auto works in f32 and ends in f64 where rounding could matter; f32
    /// and f16 fit the rounded data; f64 is for the CPU [default: auto]
    #[arg(long)]
    pub storage: Option<Storage>,
    /// Threads on the CPU; results do not depend on it [default: all cores]
    #[arg(long, value_name = "N", value_parser = count)]
    pub threads: Option<usize>,
}

impl DeviceArgs {
    pub fn configure(&self, device: crate::Device) -> crate::Device {
        device
            .with_storage(self.storage.unwrap_or_default())
            .with_gpu_memory(self.gpu_memory.unwrap_or(u64::MAX))
    }

    pub fn idle_flags(&self) -> Vec<String> {
        let has_no_card = ["cpu", "reference"].contains(&&self.device[..]);
        idle([(self.gpu_memory.is_some() && has_no_card, "--gpu-memory", "the device is no GPU")])
    }

    /// Tells what a person might not expect of a device.
    pub fn announce(&self, info: &DeviceInfo) {
        if info.software {
            console::notice(format!(
                "{} is a software adapter: it tests the GPU code, but --device cpu is faster",
                info.name
            ));
        }
        if self.storage == Some(Storage::F16) {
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
