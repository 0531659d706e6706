//! Algorithms 1, 2 and 3 of Mohr and Stein (2019). A [`Policy`] makes the choices they leave open.

use super::checkpoint::Checkpoint;
use super::judge::Verdict;
use super::meter::Meter;
use super::monitor::Monitor;
use super::policy::{Leap, Plan, Policy, Pulse};
use super::report::{Solution, Stage, Status};
use super::standing::Standing;
use super::subproblem::{Quadratic, Step};
use crate::Result;
use crate::core::sum::Point;
use crate::core::vector::dot;

/// η₁: a step is accepted if it gains this share of the prediction. Any small share serves the proof.
const ACCEPT: f64 = 0.01;

/// Algorithm 1: accepts or rejects the candidates of the inner iterations, and adapts the sample.
pub(super) fn outer_iterations(
    meter: &Meter<'_>,
    policy: &mut dyn Policy,
    mut monitor: Monitor<'_>,
    (start, checkpoint): (Vec<f64>, Option<&Checkpoint>),
) -> Result<Solution> {
    let fused = policy.rules().fused;
    let saved =
        checkpoint.map_or(Ok(None), |saved| Standing::resume(saved, meter, &mut monitor))?;
    let mut standing =
        saved.map_or_else(|| Standing::new(meter, policy, &mut monitor, start), Ok)?;
    loop {
        if let Some(checkpoint) = checkpoint {
            standing.save(checkpoint, meter, (policy, &monitor))?;
        }
        let Standing { mut current, mut radius, mut judge, status } = standing;
        if let Some(status) = status {
            let status = judge.last_word(meter, &current, status, &mut monitor.record.gap);
            return Ok(monitor.finish(meter, current, status));
        }

        let full_batch = policy.plan().sample_size == meter.sum.terms();
        if full_batch {
            // The gradient that the next step needs also tells whether there is need for a step.
            let value = current.value;
            current = meter.complete(current, meter.all())?.no_higher(value);
            let gap = &mut monitor.record.gap;
            match judge.assess(meter, &current, || policy.forecast(&current), gap)? {
                Verdict::Continue => {}
                Verdict::Refined { exact } => {
                    policy.restart(exact);
                    current = meter.evaluate(current.x, meter.all(), true)?;
                    radius = policy.initial_radius(&current);
                }
                Verdict::Stop(status) => return Ok(monitor.finish(meter, current, status)),
            }
        }

        let pulse = &mut || monitor.pulse(meter, &current.x);
        let inner = inner_iterations(meter, policy, &current, &mut radius, pulse)?;
        let plan = Plan { inner_steps: inner.steps, ..policy.plan() };
        if full_batch {
            judge.note(meter, inner.mean_gain, &current);
            current = inner.candidate.no_higher(current.value);
            policy.adapt(1.0);
        } else {
            let candidate = meter.evaluate(inner.candidate.x, meter.all(), fused)?;
            let gain = if candidate.is_finite() { current.value - candidate.value } else { -1.0 };
            if gain >= 0.0 {
                current = candidate;
            }
            policy.adapt(if inner.mean_gain > 0.0 { gain / inner.mean_gain } else { 0.0 });
        }
        let status = monitor.record(meter, &current.x, Some(current.value), plan, radius)?;
        let status = status.or(policy.is_spent().then_some(Status::MaxPasses));
        standing = Standing { current, radius, judge, status };
    }
}

struct Inner {
    candidate: Point,
    /// b: the mean gain per step, each on its own sample.
    mean_gain: f64,
    steps: usize,
}

/// Algorithm 2: takes one trust-region step on each sample that the policy draws.
fn inner_iterations(
    meter: &Meter<'_>,
    policy: &mut dyn Policy,
    start: &Point,
    radius: &mut f64,
    pulse: Pulse<'_>,
) -> Result<Inner> {
    if let Some(Leap { x, steps, expected_gain }) = policy.leap(meter, start, radius, pulse)? {
        let candidate = Point { x, sample: meter.all(), value: f64::NAN, gradient: Vec::new() };
        return Ok(Inner { candidate, mean_gain: expected_gain, steps });
    }
    let (mut point, mut total_gain, mut steps) = (start.clone(), 0.0, 0);
    while let Some(sample) = policy.next_sample(steps) {
        point = meter.complete(point, sample)?;
        steps += 1;
        if !meter.is_all(&point.sample) {
            meter.enter(Stage::Samples);
        }
        if point.is_finite() && (point.gradient.iter().any(|&g| g != 0.0) || meter.is_rough()) {
            let model = policy.model(meter, &point, radius)?;
            if !matches!(model, Quadratic::Newton(_)) {
                meter.enter(Stage::TruncatedCg);
            }
            let step = trust_region_step(meter, policy, model, &point, radius)?;
            let step = step.map(|step| policy.extend(meter, &point, step)).transpose()?;
            policy.learn(&point, step.as_ref())?;
            if let Some(step) = step {
                total_gain += step.gain;
                point = step.point;
            }
        }
        if meter.is_exhausted()? {
            break;
        }
    }
    Ok(Inner { candidate: point, mean_gain: total_gain / steps.max(1) as f64, steps })
}

/// Algorithm 3: shrinks the radius until the sampled function gains a share of what the model
/// predicts. `None` if rounding errors, or a limit on work, leave no such step.
fn trust_region_step(
    meter: &Meter<'_>,
    policy: &dyn Policy,
    mut model: Quadratic<'_>,
    from: &Point,
    radius: &mut f64,
) -> Result<Option<Step>> {
    let (rules, initial) = (policy.rules(), *radius);
    let resolution = meter.resolution(from);
    let mut rejected = None;
    loop {
        let proposal = model.solve(&from.gradient, *radius)?;
        let x = meter.moved(&from.x, 1.0, &proposal.step);
        if x == from.x || !proposal.predicted.is_normal() {
            break;
        }
        let with_gradient = rules.fused || proposal.predicted < 10.0 * resolution;
        let point = meter.evaluate(x, from.sample.clone(), with_gradient)?;
        let rough = meter.rough_gain(&from.x, &point.x);
        let gain = from.gain(&point, &proposal.step, rough, resolution);
        let slope = rough - dot(&from.gradient, &proposal.step);
        let ratio = gain / proposal.predicted;
        if ratio >= ACCEPT {
            *radius = rules.radius_after_success(*radius, &proposal, ratio);
            return Ok(Some(Step { point, proposal, gain, rejected }));
        }
        rejected = Some(proposal.length);
        *radius = rules.shrink(slope, gain) * proposal.length;
        let lost_in_noise = proposal.predicted < meter.epsilon() * resolution;
        if lost_in_noise || meter.is_exhausted()? {
            break;
        }
    }
    *radius = initial;
    Ok(None)
}
