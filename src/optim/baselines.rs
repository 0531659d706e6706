//! The paper's first-order baselines. Their steps allocate nothing and cost O(d) beyond the batch.

use rand::SeedableRng;

use super::judge::{Judge, Verdict};
use super::meter::Meter;
use super::monitor::Monitor;
use super::policy::Plan;
use super::report::Solution;
use super::report::Status;
use crate::Result;
use crate::Sample;
use crate::core::Random;
use crate::core::sum::Point;
use crate::core::vector::{add_scaled, is_finite};

/// Terms between looks at the clock, which would otherwise weigh on steps of one term.
pub(super) const CHECK_INTERVAL: usize = 1024;

/// Takes up to `plan.inner_steps` steps, each on a fresh batch. Ends early at a limit.
fn steps(
    meter: &Meter<'_>,
    plan: Plan,
    random: &mut Random,
    mut step: impl FnMut(&Sample) -> Result<bool>,
) -> Result<()> {
    let mut batch = Sample::all(0);
    let interval = CHECK_INTERVAL.div_ceil(plan.sample_size);
    for count in 1..=plan.inner_steps {
        batch.redraw(meter.sum.terms(), plan.sample_size, random);
        if !step(&batch)? || count % interval == 0 && meter.is_exhausted()? {
            break;
        }
    }
    Ok(())
}

pub(super) fn lower(best: Point, other: Point) -> Point {
    if other.is_finite() && other.value <= best.value { other } else { best }
}

/// Stochastic gradient descent. It never evaluates F on its way, so it runs to a limit, or until it
/// overflows, and returns the better of its start and its last finite point.
pub(super) fn sgd(
    meter: &Meter<'_>,
    mut monitor: Monitor<'_>,
    start: Vec<f64>,
) -> Result<Solution> {
    let (terms, options) = (meter.sum.terms(), meter.options);
    let sample_size = options.batch_size.unwrap_or(terms.div_ceil(1000)).min(terms);
    let start = meter.off_the_clock(|| monitor.start(meter, start, 0))?;
    let mut random = Random::seed_from_u64(options.seed);
    let (mut x, mut gradient) = (start.x.clone(), vec![0.0; start.x.len()]);
    let mut last = start.x.clone();
    // Iterations lengthen from 1/64 of a pass to a whole one, so that a trace shows the fast start.
    let pass = terms.div_ceil(sample_size);
    let mut plan = Plan { sample_size, curvature_sample_size: 0, inner_steps: pass.div_ceil(64) };
    let mut status = monitor.record(meter, &x, Some(start.value), plan, f64::NAN)?;
    let mut taken = 0;
    while status.is_none() {
        steps(meter, plan, &mut random, |batch| {
            let value = meter.gradient(&x, batch, &mut gradient)?;
            add_scaled(&mut x, -options.step_size, &gradient);
            Ok(value.is_finite())
        })?;
        if !is_finite(&x) || !is_finite(&gradient) {
            break;
        }
        last.copy_from_slice(&x);
        status = monitor.record(meter, &x, None, plan, f64::NAN)?;
        taken += plan.inner_steps;
        plan.inner_steps = (taken / 4).clamp(plan.inner_steps, pass);
    }
    let last = meter.evaluate(last, meter.all(), false)?;
    Ok(monitor.finish(meter, lower(start, last), status.unwrap_or(Status::PrecisionLimit)))
}

/// Stochastic variance-reduced gradient (Johnson and Zhang, 2013), with the last inner point as the
/// next snapshot. It returns its best snapshot.
pub(super) fn svrg(
    meter: &Meter<'_>,
    mut monitor: Monitor<'_>,
    start: Vec<f64>,
) -> Result<Solution> {
    let (terms, options) = (meter.sum.terms(), meter.options);
    let sample_size = options.batch_size.unwrap_or(1).min(terms);
    let inner_steps = options.inner_steps.unwrap_or(terms.div_ceil(sample_size));
    let plan = Plan { sample_size, curvature_sample_size: 0, inner_steps };
    let mut snapshot = monitor.start(meter, start, terms)?;
    let mut best = snapshot.clone();
    let mut judge = Judge::new(&snapshot);
    let mut random = Random::seed_from_u64(options.seed);
    let (mut here, mut there) = (snapshot.gradient.clone(), snapshot.gradient.clone());
    let status = loop {
        let value = Some(snapshot.value);
        if let Some(status) = monitor.record(meter, &snapshot.x, value, plan, f64::NAN)? {
            break status;
        }
        match judge.assess(meter, &snapshot, || Ok(None), &mut monitor.record.gap)? {
            Verdict::Continue => {}
            Verdict::Refined { .. } => snapshot = meter.evaluate(snapshot.x, meter.all(), true)?,
            Verdict::Stop(Status::Converged) => {
                return Ok(monitor.finish(meter, snapshot, Status::Converged));
            }
            Verdict::Stop(status) => break status,
        }
        let mut x = snapshot.x.clone();
        steps(meter, plan, &mut random, |batch| {
            let value = meter.gradient(&x, batch, &mut here)?;
            meter.gradient(&snapshot.x, batch, &mut there)?;
            for (((x, here), there), full) in
                x.iter_mut().zip(&here).zip(&there).zip(&snapshot.gradient)
            {
                *x -= options.step_size * (here - there + full);
            }
            Ok(value.is_finite())
        })?;
        let next = meter.evaluate(x, meter.all(), true)?;
        if !next.is_finite() {
            break Status::PrecisionLimit;
        }
        judge.note(meter, (snapshot.value - next.value).abs(), &snapshot);
        best = lower(best, next.clone());
        snapshot = next;
    };
    Ok(monitor.finish(meter, best, status))
}
