//! Adam (Kingma and Ba, 2015), as a baseline.

use std::f64::consts::PI;

use super::baselines::{CHECK_INTERVAL, lower};
use super::batches::Batches;
use super::meter::Meter;
use super::monitor::Monitor;
use super::policy::Plan;
use super::report::{Solution, Status};
use crate::Result;
use crate::core::vector::{add_scaled, is_finite};
use crate::objective::{Coordinates, Network};

/// β₁, β₂ and ε, as its authors give them.
const MEMORY: [f64; 2] = [0.9, 0.999];
const EPSILON: f64 = 1e-8;
/// The share of the steps over which the step size rises from zero.
const WARM_UP: f64 = 0.05;
const BATCH_SIZE: usize = 256;

/// The step size rises, and then falls along a cosine to zero at the limit on passes. With no such
/// limit it is constant. Like SGD, it returns the better of its start and its last finite point.
pub(super) fn adam(
    meter: &Meter<'_>,
    mut monitor: Monitor<'_>,
    start: Vec<f64>,
) -> Result<Solution> {
    let (terms, options) = (meter.sum.terms(), meter.options);
    let mut batches = Batches::new(terms, options.batch_size.unwrap_or(BATCH_SIZE), options.seed);
    let (sample_size, pass) = (batches.size(), batches.per_epoch());
    let start = meter.off_the_clock(|| monitor.start(meter, start, 0))?;
    let (mut x, mut last) = (start.x.clone(), start.x.clone());
    let (mut state, mut gradient) = (State::new(meter, x.len()), vec![0.0; x.len()]);
    let plan = Plan { sample_size, curvature_sample_size: 0, inner_steps: pass };
    let mut status = monitor.record(meter, &x, Some(start.value), plan, f64::NAN)?;
    while status.is_none() {
        for count in 1..=pass {
            let value = meter.gradient(&x, &batches.next(), &mut gradient)?;
            let share = schedule(state.steps as f64 + 0.5, options.max_passes * pass as f64);
            state.turn_into_step(&mut gradient);
            add_scaled(&mut x, -options.step_size * share, &gradient);
            let looks = count % CHECK_INTERVAL.div_ceil(sample_size) == 0;
            if !value.is_finite() || looks && meter.is_exhausted()? {
                break;
            }
        }
        if !is_finite(&x) {
            break;
        }
        last.copy_from_slice(&x);
        status = monitor.record(meter, &x, None, plan, f64::NAN)?;
    }
    let last = meter.evaluate(last, meter.all(), false)?;
    Ok(monitor.finish(meter, lower(start, last), status.unwrap_or(Status::PrecisionLimit)))
}

/// The share of the step size at some step out of `steps`.
fn schedule(step: f64, steps: f64) -> f64 {
    match step / steps {
        _ if steps.is_infinite() => 1.0,
        done @ ..WARM_UP => done / WARM_UP,
        done => (1.0 + (PI * (done.min(1.0) - WARM_UP) / (1.0 - WARM_UP)).cos()) / 2.0,
    }
}

struct State<'a> {
    /// Running means of each element of the gradient, and of its square.
    moments: Vec<[f64; 2]>,
    steps: usize,
    /// A network is stepped as if its inputs and its scores were standardised.
    network: Option<(Network<'a>, Coordinates)>,
}

impl<'a> State<'a> {
    fn new(meter: &Meter<'a>, dimension: usize) -> Self {
        let network = meter.network().map(|objective| (objective, objective.standardiser()));
        Self { moments: vec![[0.0; 2]; dimension], steps: 0, network }
    }

    fn turn_into_step(&mut self, gradient: &mut [f64]) {
        let mut epsilon = EPSILON;
        if let Some((objective, standardiser)) = &self.network {
            objective.to_device.unpull(gradient);
            standardiser.pull(gradient);
            epsilon *= objective.scales.hidden_curvature().min(1.0);
        }
        self.steps += 1;
        let unbiased = MEMORY.map(|beta| 1.0 / (1.0 - beta.powf(self.steps as f64)));
        for (g, [mean, square]) in gradient.iter_mut().zip(&mut self.moments) {
            *mean += (1.0 - MEMORY[0]) * (*g - *mean);
            *square += (1.0 - MEMORY[1]) * (*g * *g - *square);
            *g = unbiased[0] * *mean / ((unbiased[1] * *square).sqrt() + epsilon);
        }
        if let Some((objective, standardiser)) = &self.network {
            let size = objective.scales.score;
            gradient[objective.shape.last().range()].iter_mut().for_each(|step| *step *= size);
            standardiser.push(gradient);
            objective.to_device.unpush(gradient);
        }
    }
}
