//! The rows on which a fit stops early.

use super::units::Units;
use crate::core::ensure;
use crate::core::group::Group;
use crate::objective::{Coordinates, HeldOut};
use crate::{Dataset, Resident, Result, Sample, Training};

/// Where the validation rows come from.
#[derive(Clone, Copy)]
pub(crate) enum Stopping<'a> {
    Fraction(f64),
    /// A share that suits the number of rows. With fewer than these, the fit is [rehearsed](super::rehearsal)
    /// instead.
    Automatic {
        least_rows: usize,
    },
    Data(&'a Dataset<'a>),
    /// Such data, once the fit has put them on a device.
    Resident(&'a Resident<'a>),
}

impl Stopping<'_> {
    /// With fewer rows, those that are held out would be missed in the fit, and too few to tell when to stop.
    pub const LEAST_ROWS: usize = 20_000;
}

impl<'a> Training<'a> {
    /// Stops early: this share of the rows is held out, the fit ends with the status `early_stop` once
    /// their loss has ceased to fall, and the model is the one under which it was least.
    pub fn validation_fraction(mut self, fraction: f64) -> Self {
        self.network.stopping = Some(Stopping::Fraction(fraction));
        self
    }

    /// As [`Self::validation_fraction`], but a network stops on these rows, and is fitted to all its own.
    pub fn validation_data(mut self, data: &'a Dataset<'a>) -> Self {
        self.network.stopping = Some(Stopping::Data(data));
        self
    }

    /// Keeps a network from overfitting, in the way that suits the number of rows. With many, it holds some out,
    /// as [`Self::validation_fraction`] does. With few, it first learns from such fits how noisy the targets are,
    /// and then fits all rows with the weights held back accordingly. Either way the status is `early_stop`.
    pub fn stop_early(mut self) -> Self {
        self.network.stopping = Some(Stopping::Automatic { least_rows: Stopping::LEAST_ROWS });
        self
    }

    /// Any data that were given to validate on, with the classes and in the units of the fit.
    pub(super) fn validation_rows(&self, units: &Units) -> Result<Option<Dataset<'a>>> {
        let Some(Stopping::Data(data)) = self.network.stopping else { return Ok(None) };
        let (own, shape) = (self.resident.data, self.shape()?);
        let prepare = || {
            let (rows, features) = (data.features().rows(), data.features().columns());
            ensure!(rows > 0, "there are no rows");
            ensure!(
                features == shape.features,
                "there are {features} features, but the fit has {}",
                shape.features
            );
            ensure!(
                data.target_columns().count() == own.target_columns().count(),
                "their targets are not of the kind that is fitted"
            );
            ensure!(
                data.offsets().is_some() || own.offsets().is_none(),
                "the rows have no offsets, but those of the fit do"
            );
            shape
                .loss()
                .facts()
                .takes
                .domain()
                .map(|domain| data.check_targets(domain))
                .transpose()?;
            units.data(data)?.map_or_else(|| data.clone().with_classes(own.labels().classes()), Ok)
        };
        prepare().map(Some).map_err(|error| error.in_file("the validation data"))
    }

    /// Any rows for early stopping, and those that are left to fit.
    pub(in crate::training) fn hold_out<'b>(
        &'b self,
        rows: Sample,
        group: &'b dyn Group,
    ) -> Result<(Option<HeldOut<'b>>, Sample)> {
        let split = |fraction| {
            HeldOut::split(self.resident.data, &rows, fraction, self.options.seed, group)
        };
        let found = match self.network.stopping {
            None => None,
            Some(Stopping::Fraction(fraction)) => {
                let found = split(fraction)?;
                ensure!(
                    found.is_some(),
                    "a validation fraction of {fraction} leaves no rows to validate on"
                );
                found
            }
            Some(Stopping::Automatic { .. }) => {
                HeldOut::spare_share(count(&rows, group)?).map(split).transpose()?.flatten()
            }
            Some(Stopping::Data(_)) => {
                return Err(crate::Error::Invalid(
                    "only a network stops on validation data".into(),
                ));
            }
            Some(Stopping::Resident(Resident { data, conditioning, home, .. })) => {
                let shape = self.shape()?;
                let kernels = home.store.kernels(&shape);
                self.account.iter().for_each(|account| kernels.losses.charge(account));
                let to_device = Coordinates::of_model(&shape, data.features(), conditioning);
                Some((HeldOut::of_all(data, (kernels, to_device), group)?, rows.clone()))
            }
        };
        Ok(found.map_or((None, rows), |(held_out, rest)| (Some(held_out), rest)))
    }
}

/// The rows of all processes.
pub(super) fn count(rows: &Sample, group: &dyn Group) -> Result<usize> {
    let mut count = [rows.len() as f64];
    group.sum(&mut count).map(|()| count[0] as usize)
}
