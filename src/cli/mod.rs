//! The `astr` command. This module is not part of the library's interface.

mod allocator;
mod arguments;
mod compare;
mod console;
mod data;
mod devices;
mod exit;
mod export;
mod help;
mod interrupt;
mod job;
mod limits;
mod method;
mod predict;
#[cfg(feature = "mpi")]
mod ranks;
mod reading;
mod report;
mod search;
mod show;
mod stopping;
mod table;
mod train;

use std::process::ExitCode;

pub use allocator::Allocator;
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
#[cfg(feature = "mpi")]
use ranks::run as run_ranks;

use crate::core::group::Alone;

const EXAMPLES: &str = "Examples:
  astr train synthetic:higgs:200000             a first fit, with nothing to download
  astr train data.csv --label y -o model.json   fit a model to a table, and save it
  astr predict model.json new.csv               write a prediction for each row";

/// Fits classifiers, regressions and neural networks on any GPU or CPU, with nothing to tune.
#[derive(Parser)]
#[command(name = "astr", version, after_help = EXAMPLES, max_term_width = 100)]
struct Cli {
    #[command(subcommand)]
    command: Command,

    /// Print no progress or notices, only warnings and results
    #[arg(short, long, global = true, help_heading = "Output")]
    quiet: bool,
}

#[derive(Subcommand)]
enum Command {
    /// Fit a model
    Train(Box<train::Train>),
    /// Predict a class or a number for each row
    Predict(Box<predict::Predict>),
    /// Show what a model is, the columns that it needs, and its weights
    Show(show::Show),
    /// Write a model as an ONNX file
    Export(export::Export),
    /// Run the paper's experiment: all methods from one start, with one budget
    Compare(Box<compare::Compare>),
    /// List or fetch the paper's data sets
    Data(data::Data),
    /// List the devices, or check a GPU
    Devices(devices::Devices),
    /// Print a shell's completions, e.g. `source <(astr completions bash)`
    Completions { shell: clap_complete::Shell },
}

/// Runs the command. The exit status is 0 for success, 1 for an error, 2 for wrong usage and 130
/// after Ctrl-C.
pub fn main() -> ExitCode {
    let mut command = help::fit_to_screen(Cli::command());
    let cli = Cli::from_arg_matches(&command.get_matches_mut())
        .unwrap_or_else(|error| error.format(&mut command).exit());
    console::set_quiet(cli.quiet);
    interrupt::install();
    exit::code(match cli.command {
        Command::Train(train) if train.mpi => return run_ranks(&train),
        Command::Train(train) => train.run(&Alone),
        Command::Predict(predict) => predict.run(),
        Command::Show(show) => show.run(),
        Command::Export(export) => export.run(),
        Command::Compare(compare) => compare.run(),
        Command::Data(data) => data.run(),
        Command::Devices(devices) => devices.run(),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "astr", &mut script);
            console::print(&String::from_utf8_lossy(&script))
        }
    })
}

#[cfg(not(feature = "mpi"))]
fn run_ranks(_: &train::Train) -> ExitCode {
    console::error(
        "this astr was built without MPI; install Open MPI and libclang, \
         then build it again with `cargo install --path . --features mpi`",
    );
    ExitCode::FAILURE
}
