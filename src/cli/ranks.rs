//! `astr train --mpi`.

use std::process::ExitCode;

use serde_json::json;

use super::console::{self, Status};
use super::job::Job;
use super::train::Train;
use crate::core::group::Group;
use crate::data::read::Request;
use crate::data::source::Source;
use crate::mpi::{Ranks, rsmpi};
use crate::training::Observer;
use crate::{Dataset, Device, Fit, ReadOptions, Resident, Result, Training};

pub fn run(train: &Train) -> ExitCode {
    let Some((universe, _)) = rsmpi::initialize_with_threading(rsmpi::Threading::Funneled) else {
        console::error("MPI is already running in this process");
        return ExitCode::FAILURE;
    };
    // A rank that unwound would wait for ever for the others to finish MPI with it.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
    let ranks = Ranks::new(&universe.world());
    if ranks.leads() {
        return super::exit_code(train.run(&ranks));
    }
    console::set_quiet(true);
    // Any error is rank 0's too, and it reports it before MPI lets any rank end.
    match train.run(&ranks) {
        Err(_) => ExitCode::FAILURE,
        finished => super::exit_code(finished),
    }
}

impl Job for Ranks {
    fn group(&self) -> &dyn Group {
        self
    }

    fn leads(&self) -> bool {
        self.rank() == 0
    }

    fn load(&self, source: &Source, options: &ReadOptions) -> Result<Dataset<'static>> {
        let listener = &Status::new(format!("Reading {source}"));
        match source {
            Source::File(path) => self.read_file(path, options, listener),
            _ => self.finish(
                source.read_raw(&Request { options, like: None, share: self.share(), listener }),
                listener,
            ),
        }
    }

    fn upload<'a>(
        &self,
        device: &str,
        configure: &dyn Fn(Device) -> Device,
        data: &'a Dataset<'a>,
    ) -> Result<Resident<'a>> {
        self.upload(&configure(self.device(device)?), data)
    }

    fn fit(&self, training: &Training<'_>, observer: Observer<'_>) -> Result<Fit> {
        self.fit_observed(training, observer)
    }

    fn describe(&self) -> serde_json::Value {
        let (reductions, bytes) = self.traffic();
        json!({ "mpi": { "ranks": self.count(), "reductions": reductions, "bytes": bytes } })
    }
}
