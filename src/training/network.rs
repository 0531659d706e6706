//! The settings of a network, and the rows that it holds out to stop early.

use super::Training;
use crate::core::ensure;
use crate::core::group::Group;
use crate::objective::HeldOut;
use crate::{Activation, Result, Sample};

/// The rows to hold out for early stopping.
#[derive(Clone, Copy)]
pub(crate) enum Share {
    Given(f64),
    /// What suits the number of rows; none if they are few.
    #[cfg_attr(not(feature = "cli"), expect(dead_code))]
    Spare,
}

impl Training<'_> {
    /// The hidden units of [`Problem::Mlp`](crate::Problem::Mlp); 100 by default.
    pub fn hidden(self, hidden: usize) -> Self {
        self.hidden_layers(&[hidden])
    }

    /// The units in each hidden layer of [`Problem::Mlp`](crate::Problem::Mlp).
    pub fn hidden_layers(self, units: &[usize]) -> Self {
        Self { hidden: units.into(), ..self }
    }

    /// The activation of a network. By default, sigmoid for one hidden layer and relu for more.
    pub fn activation(self, activation: Activation) -> Self {
        Self { activation: Some(activation), ..self }
    }

    /// Stops early: this share of the rows is held out, the fit ends with the status `early_stop` once
    /// their loss has ceased to fall, and the model is the one under which it was least.
    pub fn validation_fraction(self, fraction: f64) -> Self {
        Self { validation: Some(Share::Given(fraction)), ..self }
    }

    /// Any rows for early stopping, and those that are left to fit.
    pub(super) fn hold_out<'b>(
        &self,
        rows: Sample,
        group: &'b dyn Group,
    ) -> Result<(Option<HeldOut<'b>>, Sample)> {
        let fraction = match self.validation {
            None => None,
            Some(Share::Given(fraction)) => Some(fraction),
            Some(Share::Spare) => HeldOut::spare_share(&rows, group)?,
        };
        let Some(fraction) = fraction else { return Ok((None, rows)) };
        match HeldOut::split(self.resident.data, &rows, fraction, self.options.seed, group)? {
            Some((held_out, rest)) => Ok((Some(held_out), rest)),
            None => {
                ensure!(
                    matches!(self.validation, Some(Share::Spare)),
                    "a validation fraction of {fraction} leaves no rows to validate on"
                );
                Ok((None, rows))
            }
        }
    }
}
