//! The choices that the paper leaves open: samples, curvature, and the rules for the radius.

mod choices;
mod head_start;
mod models;
mod network;
mod paper;
mod tuned;

pub(super) use choices::{Leap, Plan, Policy, Pulse};
pub(crate) use network::start as network_start;

use super::meter::Meter;
use super::options::{CurvatureChoice, Method};

/// The policy of a trust-region method.
pub(super) fn select<'a>(meter: &Meter<'a>) -> Box<dyn Policy + 'a> {
    let (terms, options) = (meter.sum.terms(), meter.options);
    match options.method {
        Method::TrustRegion => Box::new(paper::Paper::full_batch(terms, options)),
        Method::Astr if options.curvature != CurvatureChoice::None => match meter.network() {
            Some(objective) => Box::new(network::Network::new(objective, options)),
            None => Box::new(tuned::Tuned::new(meter)),
        },
        _ => Box::new(paper::Paper::new(terms, options)),
    }
}
