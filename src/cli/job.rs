//! The steps of `train` that differ between one process and the ranks of an MPI job.

use std::process::ExitCode;

use super::arguments::load;
use super::train::Train;
use crate::core::group::{Alone, Group};
use crate::data::source::Source;
use crate::training::Observer;
use crate::{Dataset, Device, Fit, ReadOptions, Resident, Result, Training};

pub trait Job {
    fn group(&self) -> &dyn Group;

    /// Whether this process prints and writes.
    fn leads(&self) -> bool;

    /// This process's rows.
    fn load(&self, source: &Source, options: &ReadOptions) -> Result<Dataset<'static>>;

    fn upload<'a>(
        &self,
        device: &str,
        configure: &dyn Fn(Device) -> Device,
        data: &'a Dataset<'a>,
    ) -> Result<Resident<'a>>;

    fn fit(&self, training: &Training<'_>, observer: Observer<'_>) -> Result<Fit>;

    /// Keys to add to the JSON result.
    fn describe(&self) -> serde_json::Value {
        serde_json::json!({})
    }
}

impl Job for Alone {
    fn group(&self) -> &dyn Group {
        self
    }

    fn leads(&self) -> bool {
        true
    }

    fn load(&self, source: &Source, options: &ReadOptions) -> Result<Dataset<'static>> {
        load(source, options, None)
    }

    fn upload<'a>(
        &self,
        device: &str,
        configure: &dyn Fn(Device) -> Device,
        data: &'a Dataset<'a>,
    ) -> Result<Resident<'a>> {
        configure(device.parse()?).upload(data)
    }

    fn fit(&self, training: &Training<'_>, observer: Observer<'_>) -> Result<Fit> {
        training.fit_observed(observer)
    }
}

pub fn run(train: &Train) -> ExitCode {
    if train.mpi { run_ranks(train) } else { super::exit_code(train.run(&Alone)) }
}

#[cfg(feature = "mpi")]
use super::ranks::run as run_ranks;

#[cfg(not(feature = "mpi"))]
fn run_ranks(_: &Train) -> ExitCode {
    super::console::error(
        "this astr was built without MPI; install Open MPI and libclang, \
         then build it again with `cargo install --path . --features mpi`",
    );
    ExitCode::FAILURE
}
