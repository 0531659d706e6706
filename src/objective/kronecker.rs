//! A Kronecker-factored preconditioner for the network.

use super::Objective;
use crate::optim::metric::Identity;
use crate::{Result, Sample};

pub(super) struct Inputs;

pub(super) fn factors(_: &Objective<'_>, _: &[f64], _: &Sample, _: f64) -> Result<Identity> {
    Ok(Identity)
}
