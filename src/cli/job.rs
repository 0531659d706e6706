//! The steps of `train` that differ between one process and the ranks of an MPI job.

use crate::core::group::{Alone, Group};
use crate::data::read::Request;
use crate::data::spec::DataSpec;
use crate::training::Observer;
use crate::{Dataset, Device, Fit, Resident, Result, Training};

pub trait Job {
    fn group(&self) -> &dyn Group;

    /// Whether this process prints and writes.
    fn leads(&self) -> bool;

    /// This process's rows.
    fn load(&self, spec: &DataSpec, request: &Request<'_>) -> Result<Dataset<'static>>;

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

    fn load(&self, spec: &DataSpec, request: &Request<'_>) -> Result<Dataset<'static>> {
        spec.read(request)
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
