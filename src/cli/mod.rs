//! The `astr` command. This module is not part of the library's interface.

mod allocator;
mod arguments;
mod compare;
mod console;
mod data;
mod devices;
mod exit;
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
mod stopping;
mod table;
mod train;

use std::process::ExitCode;

pub use allocator::Allocator;
use clap::{CommandFactory, Parser, Subcommand};
#[cfg(feature = "mpi")]
use ranks::run as run_ranks;

use crate::core::group::Alone;

const EXAMPLES: &str = "Examples:
  astr train synthetic:higgs:200000             a first fit, with nothing to download
  astr train data.csv --label y -o model.json   fit to a table and save the model
  astr predict model.json new.csv               one label per row
  astr data fetch higgs && astr train higgs     one of the paper's data sets
  astr compare data.csv -o results              the paper's experiment, as a page of plots";

/// Fits classifiers with the adaptive sample size trust-region method, on any GPU or CPU.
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
    /// Predict the class of each row
    Predict(Box<predict::Predict>),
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
    let cli = Cli::parse();
    console::set_quiet(cli.quiet);
    interrupt::install();
    exit::code(match cli.command {
        Command::Train(train) if train.mpi => return run_ranks(&train),
        Command::Train(train) => train.run(&Alone),
        Command::Predict(predict) => predict.run(),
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
