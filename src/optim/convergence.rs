//! Decides whether a point is converged. The method's own model only says when to look: the verdict
//! rests on bounds that hold whatever the model missed.

use std::rc::Rc;

use rand::SeedableRng;

use super::meter::{Meter, Point};
use super::metric::{Cholesky, Identity, Metric};
use super::structure::{Family, HessianRequest};
use super::subproblem::Krylov;
use super::{CurvatureKind, Random, Sample, Status};
use crate::Result;
use crate::core::vector::{dot, scaled};

/// The Newton decrement gᵀH⁻¹g is twice the gap of a quadratic. It bounds the duality gap of our
/// losses while the probabilities, linearised along the Newton step, stay positive: so if no score
/// moves by more than ½. Without this condition, one huge value in a row that is nearly saturated
/// can hide any gap behind its curvature.
const SAFE_REACH: f64 = 0.25;
/// See [`decrement_by_factor`].
const DISCOUNTS: [f64; 6] = [1.0, 1e-1, 1e-2, 1e-3, 1e-4, 1e-5];
/// CG proves nothing about its residual. It is charged as if it lay where the preconditioned
/// Hessian has this eigenvalue.
const LEAST_EIGENVALUE: f64 = 1e-8;
/// A nonconvex problem has no bound. A point is stationary if its gap would be within the tolerance
/// even with this share of the nominal curvature.
const LEAST_CURVATURE: f64 = 1e-3;
/// With an expected gap of this share of the tolerance, further steps will not help a proof.
const OVERDUE: f64 = 1e-4;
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

/// How much of the Hessian an attempt at a proof takes, as shares of the terms.
#[derive(Clone, Copy)]
struct Effort {
    /// Drawn evenly, and looked at.
    seen: f64,
    /// Chosen from those by their curvature, and accumulated.
    kept: f64,
}

impl Effort {
    const FULL: Self = Self { seen: 1.0, kept: 1.0 };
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
    attempts: usize,
    /// The passes of both kinds that had been made when an attempt was first put off.
    waiting_since: Option<f64>,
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
            attempts: 0,
            waiting_since: None,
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
        let effort = match stalled || suspicious {
            true => Some(Effort::FULL),
            false => {
                near.then(|| self.plan(meter, point, newton_step, expected / target)).flatten()
            }
        };
        if let Some(effort) = effort {
            self.attempts += 1;
            (self.attempted_at, self.waiting_since) = (expected, None);
            match self.examine(meter, point, effort)? {
                Evidence::Gap(bound) if self.accepts(meter, point, bound, gap) => {
                    return Ok(Verdict::Stop(Status::Converged));
                }
                // Only the allowance for rounding can have failed a bound this small.
                Evidence::Gap(bound) => unresolved = bound < target / 2.0,
                // Until the method has settled, a discounted bound may yet succeed.
                Evidence::Unresolved => unresolved = suspicious || expected < OVERDUE * target,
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

    /// How to examine the point, or `None` if another step is the cheaper way to a proof.
    /// `closeness` is the expected gap over the tolerated one.
    fn plan(
        &mut self,
        meter: &Meter<'_>,
        point: &Point,
        newton_step: Option<Vec<f64>>,
        closeness: f64,
    ) -> Option<Effort> {
        let (sum, terms) = (meter.sum, meter.sum.terms() as f64);
        let overdue = closeness < OVERDUE;
        match (sum.family(), sum.hessian_costs(), newton_step) {
            (Family::Convex, Some(costs), Some(step)) => {
                // A share f of the terms shows a share f of the curvature.
                let least = 50.0 * sum.dimension() as f64 / terms;
                let share = (2.0 * closeness).max(least).min(1.0);
                // An even draw overstates the step, so the method's own must vouch for its reach.
                let tame = sum.reach(&step) <= SAFE_REACH;
                let effort = match self.attempts {
                    0 if tame => Effort { seen: share, kept: share },
                    // A draw misses rare features.
                    0..=2 => Effort {
                        seen: 1.0,
                        kept: share.clamp(1.0 / 32.0, 0.25).max(least.min(1.0)),
                    },
                    _ => Effort::FULL,
                };
                let passes = 2.0 * (effort.seen - effort.kept)
                    + effort.kept * costs.per_term
                    + costs.factorisation / terms;
                // Each further pass lowers the free bound about tenfold.
                let free = self.free_bound(meter, point) / (meter.options.tolerance * point.value);
                let worthwhile =
                    passes <= free.log10().min(1.0 - closeness.log10() / 2.0) || overdue;
                // Waiting for a cheaper proof must not cost more than this one.
                let spent = meter.work().passes + 2.0 * meter.work().hessian_passes;
                let waited = spent - *self.waiting_since.get_or_insert(spent);
                (tame && worthwhile || waited >= passes).then_some(effort)
            }
            (Family::Convex, None, _) => overdue.then_some(Effort::FULL),
            _ => Some(Effort::FULL),
        }
    }

    fn examine(&mut self, meter: &Meter<'_>, point: &Point, effort: Effort) -> Result<Evidence> {
        match meter.sum.family() {
            Family::Convex if meter.sum.hessian_costs().is_some() => {
                let terms = meter.sum.terms();
                let [seen, kept] =
                    [effort.seen, effort.kept].map(|share| (share * terms as f64).ceil() as usize);
                decrement_by_factor(
                    meter,
                    point,
                    &Sample::stratified(terms, seen, &mut self.random),
                    kept,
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
///
/// Any discount on the losses' curvature leaves such a matrix, and discounts their rounding errors
/// and the step's reach alike. That lets the penalty speak for the directions that are dependent or
/// nearly separated.
fn decrement_by_factor(
    meter: &Meter<'_>,
    point: &Point,
    sample: &Sample,
    budget: usize,
) -> Result<Evidence> {
    let (whole, penalty) = (meter.is_all(sample), meter.sum.penalty_curvature());
    let hessian = meter.hessian(&point.x, sample, HessianRequest::LowerBound { budget })?;
    let mut evidence = if whole { Evidence::Unresolved } else { Evidence::Gap(f64::INFINITY) };
    for discount in DISCOUNTS {
        let mut matrix = scaled(discount, &hessian);
        let diagonal = matrix.iter_mut().step_by(point.x.len() + 1);
        diagonal.zip(&penalty).for_each(|(element, penalty)| *element += penalty);
        let Some(factor) = Cholesky::new(matrix) else { continue };
        let step = factor.solved(&point.gradient);
        let decrement = dot(&step, &point.gradient);
        let hopeless = decrement > meter.options.tolerance * point.value;
        let safe = !whole || discount * meter.sum.reach(&step) <= SAFE_REACH;
        if discount == 1.0 || safe && !hopeless {
            evidence = Evidence::Gap(if safe { decrement } else { f64::INFINITY });
        }
        if safe || hopeless {
            break;
        }
    }
    Ok(evidence)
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
