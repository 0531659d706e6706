//! `astr train --mpi`.

use std::process::ExitCode;

use serde_json::json;

use super::job::Job;
use super::train::Train;
use super::{console, exit};
use crate::core::group::Group;
use crate::data::read::Request;
use crate::data::spec::DataSpec;
use crate::mpi::{Ranks, rsmpi};
use crate::training::Observer;
use crate::{Dataset, Device, Fit, Resident, Result, Training};

pub fn run(train: &Train) -> ExitCode {
    // Calls come from one thread at a time, but not always from the main one.
    let needed = rsmpi::Threading::Serialized;
    let Some((universe, granted)) = rsmpi::initialize_with_threading(needed) else {
        console::error("MPI is already running in this process");
        return ExitCode::FAILURE;
    };
    if granted < needed {
        console::error("this MPI library lacks MPI_THREAD_SERIALIZED; use one built with threads");
        return ExitCode::FAILURE;
    }
    // A rank that unwound would wait for ever for the others to finish MPI with it.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
    let ranks = Ranks::new(&universe.world());
    if ranks.leads() {
        return exit::code(train.run(&ranks));
    }
    console::set_quiet(true);
    // Any error is rank 0's too, and it reports it before MPI lets any rank end.
    match train.run(&ranks) {
        Err(_) => ExitCode::FAILURE,
        finished => exit::code(finished),
    }
}

impl Job for Ranks {
    fn group(&self) -> &dyn Group {
        self
    }

    fn leads(&self) -> bool {
        self.rank() == 0
    }

    fn load(&self, spec: &DataSpec, request: &Request<'_>) -> Result<Dataset<'static>> {
        match spec {
            DataSpec::File(path) => self.read_file(path, request),
            _ => self.settle(spec.read_raw(&Request { share: self.share(), ..*request }), request),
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
