//! Decides whether a point is converged. The method's own model only says when to look: the verdict
//! rests on bounds that hold whatever the model missed.

use std::rc::Rc;

use rand::SeedableRng;

use super::meter::{Meter, Point};
use super::metric::{Cholesky, Identity, Metric};
use super::structure::{Family, HessianRequest};
use super::subproblem::Krylov;
use super::vector::dot;
use super::{CurvatureKind, Random, Sample, Status};
use crate::Result;

/// The Newton decrement gᵀH⁻¹g is twice the gap of a quadratic. It bounds the gap of our losses
/// while the Newton step moves no margin by more than 1 (Bach, 2010). Without this condition, one
/// huge value in a row that is nearly saturated can hide any gap behind its curvature.
const SAFE_REACH: f64 = 0.25;
/// CG proves nothing about its residual. It is charged as if it lay where the preconditioned
/// Hessian has this eigenvalue.
const LEAST_EIGENVALUE: f64 = 1e-8;
/// A nonconvex problem has no bound. A point is stationary if its gap would be within the tolerance
/// even with this share of the nominal curvature.
const LEAST_CURVATURE: f64 = 1e-3;
/// Full-batch iterations with gains lost in rounding, after which there is no more to be had.
const PATIENCE: usize = 8;
/// Newton's method that takes this many full-batch iterations may be held back by rounding.
const SUSPICIOUS: usize = 16;

pub(super) enum Verdict {
    Continue,
    /// The arithmetic is now more precise, and the point should be evaluated again.
    Refined,
    Stop(Status),
}

enum Evidence {
    /// A bound on F − F\*; infinite if there is none here.
    Gap(f64),
    /// The arithmetic cannot tell some direction from a flat one.
    Unresolved,
}

pub(super) struct Judge {
    /// Stands in for F\* in the relative gap of a caller's sum whose minimum is zero.
    negligible: f64,
    last_gain: f64,
    least_gain: f64,
    idle: usize,
    iterations: usize,
    /// The expected gap at the last costly attempt; the next waits for real progress.
    attempted_at: f64,
    /// The nominal curvature of a nonconvex problem.
    nominal: Option<Box<dyn Metric>>,
    random: Random,
}

impl Judge {
    pub fn new(start: &Point) -> Self {
        Self {
            negligible: f64::EPSILON * start.value.abs(),
            last_gain: f64::INFINITY,
            least_gain: f64::INFINITY,
            idle: 0,
            iterations: 0,
            attempted_at: f64::INFINITY,
            nominal: None,
            random: Random::seed_from_u64(start.value.to_bits()),
        }
    }

    /// Takes note of what a full-batch iteration gained.
    pub fn note(&mut self, meter: &Meter<'_>, gain: f64, value: f64) {
        self.last_gain = gain;
        self.iterations += 1;
        if gain <= 0.0 {
            self.idle += PATIENCE / 2;
        } else if gain > 1e-3 * meter.resolution(value) {
            (self.idle, self.least_gain) = (0, f64::INFINITY);
        } else if gain < 0.7 * self.least_gain {
            (self.idle, self.least_gain) = (0, gain);
        } else {
            self.idle += 1;
        }
    }

    /// Judges a point that holds its full gradient, and lowers `gap` to any better bound on the
    /// relative gap. `newton_step` is the method's next step, if it knows that at no cost.
    pub fn assess(
        &mut self,
        meter: &Meter<'_>,
        point: &Point,
        newton_step: Option<Vec<f64>>,
        gap: &mut Option<f64>,
    ) -> Result<Verdict> {
        if meter.sum.has_vanished(point.value) {
            return Ok(Verdict::Stop(Status::PrecisionLimit));
        }
        if self.accepts(meter, point, self.free_bound(meter, point), gap) {
            return Ok(Verdict::Stop(Status::Converged));
        }
        let stalled = self.idle >= PATIENCE || !point.is_finite();
        let target = meter.options.tolerance * self.scale(meter, point.value);
        let expected = newton_step.as_ref().map_or(self.last_gain, |p| -dot(p, &point.gradient));
        let mut unresolved = false;
        let suspicious = newton_step.is_some() && self.iterations == SUSPICIOUS;
        let near = expected <= target.min(self.attempted_at / 4.0);
        let share = match stalled || suspicious {
            true => Some(1.0),
            false => {
                near.then(|| self.plan(meter, point, newton_step, expected / target)).flatten()
            }
        };
        if let Some(share) = share {
            self.attempted_at = expected;
            match self.examine(meter, point, share)? {
                Evidence::Gap(bound) if self.accepts(meter, point, bound, gap) => {
                    return Ok(Verdict::Stop(Status::Converged));
                }
                // Only the allowance for rounding can have failed a bound this small.
                Evidence::Gap(bound) => unresolved = bound < target / 2.0,
                Evidence::Unresolved => unresolved = true,
            }
        }
        Ok(if (stalled || unresolved) && meter.sum.refine() {
            *self = Self { negligible: self.negligible, ..Self::new(point) };
            Verdict::Refined
        } else if stalled {
            Verdict::Stop(Status::PrecisionLimit)
        } else {
            Verdict::Continue
        })
    }

    /// The status of a run that met a limit: it may have converged with its last step.
    pub fn last_word(
        &self,
        meter: &Meter<'_>,
        point: &Point,
        status: Status,
        gap: &mut Option<f64>,
    ) -> Status {
        let converged = point.has_gradient()
            && self.accepts(meter, point, self.free_bound(meter, point), gap)
            && status != Status::Interrupted;
        if converged { Status::Converged } else { status }
    }

    fn free_bound(&self, meter: &Meter<'_>, point: &Point) -> f64 {
        if point.gradient.iter().all(|&g| g == 0.0) {
            return 0.0;
        }
        meter.sum.gap_bound(point.value, &point.gradient)
    }

    fn scale(&self, meter: &Meter<'_>, value: f64) -> f64 {
        match meter.sum.family() {
            Family::Unknown => value.abs().max(self.negligible).max(f64::MIN_POSITIVE),
            _ => value,
        }
    }

    /// Records a bound on F − F\*, and says whether it meets the tolerance.
    fn accepts(&self, meter: &Meter<'_>, point: &Point, bound: f64, gap: &mut Option<f64>) -> bool {
        // The gradient is itself rounded, and the gap is quadratic in it.
        let rounding = 1e3 * meter.sum.epsilon().powi(2);
        let relative = bound / (self.scale(meter, point.value) - bound) + rounding;
        if (0.0..gap.unwrap_or(1.0)).contains(&relative) {
            *gap = Some(relative);
        }
        (0.0..=meter.options.tolerance).contains(&relative)
    }

    /// The share of the terms to examine, or `None` if another step is the cheaper way to a proof.
    /// `closeness` is the expected gap over the tolerated one.
    fn plan(
        &self,
        meter: &Meter<'_>,
        point: &Point,
        newton_step: Option<Vec<f64>>,
        closeness: f64,
    ) -> Option<f64> {
        let (sum, terms) = (meter.sum, meter.sum.terms() as f64);
        let overdue = closeness < 1e-4;
        match (sum.family(), sum.hessian_costs(), newton_step) {
            (Family::Convex, Some(costs), Some(step)) => {
                // A share f of the terms shows a share f of the curvature.
                let least = 50.0 * sum.dimension() as f64 / terms;
                let share = if self.attempted_at.is_finite() { 1.0 } else { 2.0 * closeness };
                let share = share.max(least).min(1.0);
                let passes = share * costs.per_term + costs.factorisation / terms;
                // Each further pass lowers the free bound about tenfold.
                let free = self.free_bound(meter, point) / (meter.options.tolerance * point.value);
                let worthwhile =
                    passes <= free.log10().min(1.0 - closeness.log10() / 2.0) || overdue;
                (worthwhile && sum.reach(&step) <= SAFE_REACH).then_some(share)
            }
            (Family::Convex, None, _) => overdue.then_some(1.0),
            _ => Some(1.0),
        }
    }

    fn examine(&mut self, meter: &Meter<'_>, point: &Point, share: f64) -> Result<Evidence> {
        match meter.sum.family() {
            Family::Convex if meter.sum.hessian_costs().is_some() => {
                let terms = meter.sum.terms();
                let size = (share * terms as f64).ceil() as usize;
                decrement_by_factor(
                    meter,
                    point,
                    &Sample::stratified(terms, size, &mut self.random),
                )
            }
            Family::Convex | Family::Unknown => decrement_by_cg(meter, point),
            Family::Nonconvex | Family::Network => {
                let nominal = match self.nominal.take() {
                    Some(nominal) => nominal,
                    None => nominal_curvature(meter)?,
                };
                let decrement = dot(&point.gradient, &nominal.solved(&point.gradient));
                self.nominal = Some(nominal);
                // This test costs nothing more, so it need not wait for progress.
                self.attempted_at = f64::INFINITY;
                Ok(Evidence::Gap(decrement / LEAST_CURVATURE))
            }
        }
    }
}

/// The curvature at zero, which carries the scales of the features.
fn nominal_curvature(meter: &Meter<'_>) -> Result<Box<dyn Metric>> {
    let (zero, all) = (vec![0.0; meter.sum.dimension()], meter.all());
    Ok(match meter.sum.hessian_costs() {
        _ if meter.sum.family() == Family::Network => Box::new(Identity),
        Some(_) => Box::new(meter.factor(&zero, &all, all.len(), 0.0)?),
        None => meter.preconditioner(&zero, &all)?,
    })
}

/// Bounds the decrement by a matrix that lies below the Hessian.
fn decrement_by_factor(meter: &Meter<'_>, point: &Point, sample: &Sample) -> Result<Evidence> {
    let whole = meter.is_all(sample);
    let Some(factor) =
        Cholesky::new(meter.hessian(&point.x, sample, HessianRequest::LowerBound)?)
    else {
        return Ok(if whole { Evidence::Unresolved } else { Evidence::Gap(f64::INFINITY) });
    };
    let step = factor.solved(&point.gradient);
    // A part of the Hessian overstates the step, so there the method's own step was checked.
    let safe = !whole || meter.sum.reach(&step) <= SAFE_REACH;
    Ok(Evidence::Gap(if safe { dot(&step, &point.gradient) } else { f64::INFINITY }))
}

/// Finds the decrement by CG with exact products.
fn decrement_by_cg(meter: &Meter<'_>, point: &Point) -> Result<Evidence> {
    let metric: Rc<dyn Metric> = meter.preconditioner(&point.x, &point.sample)?.into();
    let first = dot(&point.gradient, &metric.solved(&point.gradient));
    let tolerated = meter.options.tolerance * point.value.abs();
    // A preconditioner has the size of the Hessian. Without one, the first step shows that size.
    let scaled = meter.sum.family() != Family::Unknown;
    let charge = |reduction: f64, predicted: f64| {
        reduction * reduction * if scaled { first } else { 2.0 * predicted } / LEAST_EIGENVALUE
    };
    let mut krylov = Krylov {
        matrix: meter.curvature(&point.x, &point.sample, CurvatureKind::Hessian)?,
        metric,
        max_steps: (10 * point.x.len()).clamp(50, 2000),
        enough: Box::new(|cg| {
            let settled = charge(cg.reduction, cg.predicted) <= cg.predicted.max(tolerated / 4.0);
            Ok(settled || meter.is_exhausted()?)
        }),
    };
    let newton = krylov.solve(&point.gradient, 1e100)?;
    if newton.on_boundary || meter.sum.reach(&newton.step) > SAFE_REACH {
        return Ok(Evidence::Gap(f64::INFINITY));
    }
    let reduction = (newton.residual / first).sqrt();
    Ok(Evidence::Gap(2.0 * newton.predicted + charge(reduction, newton.predicted)))
}
