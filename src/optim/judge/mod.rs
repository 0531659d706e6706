//! Decides when to certify, when to turn to double precision or to exact Hessians, and when to stop. On a
//! convex problem the evidence comes from the [certificate](crate::certificate), and else from an
//! [estimate](estimates).

mod estimates;
mod proofs;
mod standard;

use rand::SeedableRng;
use serde::{Deserialize, Serialize};
use standard::Standard;

use super::meter::Meter;
use super::options::{Aim, CurvatureChoice, Method};
use super::report::{Finding, Stage, Status};
use super::step::WorkingSet;
use super::subproblem::Direction;
use crate::certificate::{self, Evidence, separation};
use crate::core::sum::Point;
use crate::core::{Random, tuning};
use crate::curvature::{Costs, Metric};
use crate::loss::Takes;
use crate::objective::Objective;
use crate::{Result, Sample};

/// The rows of a first certificate with a step on the intercepts. That step adds next to nothing to the
/// bound, so a few rows' curvature is enough for it.
const INTERCEPT_ROWS: usize = 1024;
/// With an expected gap of this share of the tolerance, further steps will not help a proof.
const OVERDUE: f64 = 1e-4;
/// Full-batch iterations with gains lost in rounding, after which there is no more to be had.
const PATIENCE: usize = 8;
/// Newton's method that takes this many full-batch iterations may be held back by rounding.
const SUSPICIOUS: usize = 16;
/// An unpenalised F below this is sinking toward an infimum that it never attains.
const VANISHED: f64 = 1e-12;
/// A convex fit turns to exact Hessians after this many passes, or this many failed certificates.
const CRAWLING_PASSES: f64 = 200.0;
const FAILED_PROOFS: usize = 5;

/// A polish ends once the estimates are within about 1e-10 of a standard error: once the decrement, times
/// the number of rows, is this share of F.
const POLISHED: f64 = 1e-20;

pub(super) enum Verdict {
    Continue,
    /// The arithmetic may now be more precise, and the point should be evaluated again. With `exact`, the
    /// method should also take exact Hessians from now on.
    Refined {
        exact: bool,
    },
    Stop(Status),
}

impl Verdict {
    /// Ends a run without a proof.
    fn stop_if(is_over: bool) -> Self {
        if is_over { Self::Stop(Status::PrecisionLimit) } else { Self::Continue }
    }
}

/// What is known of a point before any work is spent on it.
struct Outlook<'a> {
    point: &'a Point,
    standard: Standard,
    /// The gap by the method's own model, or else the gain of its last step.
    expected: f64,
    /// The method's next step, if it knows that at no cost.
    step: Option<Direction>,
    /// Whether to certify now, on all the rows.
    urgent: bool,
    /// Whether steps have ceased to gain.
    stalled: bool,
}

impl Outlook<'_> {
    /// Whether further steps will not help a proof.
    fn is_overdue(&self) -> bool {
        self.expected < OVERDUE * self.standard.target()
    }
}

/// The attempts at one kind of proof. After a failure, the next waits for real progress.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct Attempts {
    count: usize,
    /// The gap that was expected at the last.
    last: f64,
}

impl Attempts {
    const NONE: Self = Self { count: 0, last: f64::INFINITY };

    fn is_due(&self, expected: f64, target: f64) -> bool {
        expected <= target.min(self.last / 4.0)
    }

    fn record(&mut self, expected: f64) {
        *self = Self { count: self.count + 1, last: expected };
    }
}

#[derive(Serialize, Deserialize)]
pub(super) struct Judge {
    /// Stands in for F\* in the relative gap of a caller's sum whose minimum is zero.
    negligible: f64,
    last_gain: f64,
    least_gain: f64,
    /// Counts the iterations whose gains were lost in rounding.
    idle: usize,
    iterations: usize,
    /// With a step on the intercepts alone, with any other step, and at showing that there is no optimum.
    cheap: Attempts,
    costly: Attempts,
    drift: Attempts,
    /// The passes of both kinds that had been made when a costly attempt was first put off.
    waiting_since: Option<f64>,
    /// Whether the method has turned to exact Hessians.
    is_exact: bool,
    /// The nominal curvature of a nonconvex problem.
    #[serde(skip)]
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
            cheap: Attempts::NONE,
            costly: Attempts::NONE,
            drift: Attempts::NONE,
            waiting_since: None,
            is_exact: false,
            nominal: None,
            random: Random::seed_from_u64(start.value.to_bits()),
        }
    }

    /// Takes note of what a full-batch iteration gained from a point.
    pub fn note(&mut self, meter: &Meter<'_>, gain: f64, from: &Point) {
        self.last_gain = gain;
        self.iterations += 1;
        if gain <= 0.0 {
            self.idle += PATIENCE / 2;
        } else if gain > 1e-3 * meter.resolution(from) {
            (self.idle, self.least_gain) = (0, f64::INFINITY);
        } else if gain < 0.7 * self.least_gain {
            // Tiny gains that keep shrinking are those of a method that still converges.
            (self.idle, self.least_gain) = (0, gain);
        } else {
            self.idle += 1;
        }
    }

    /// Judges a point that holds its full gradient, and keeps in `gap` any better evidence. `step` gives
    /// the method's next step, if that takes no pass.
    pub fn assess(
        &mut self,
        meter: &Meter<'_>,
        point: &Point,
        step: impl FnOnce() -> Result<Option<Direction>>,
        gap: &mut Option<Finding>,
    ) -> Result<Verdict> {
        Ok(match self.weigh(meter, point, step, gap)? {
            Verdict::Stop(Status::Converged) if self.needs_a_step(meter, point) => {
                Verdict::Continue
            }
            verdict => verdict,
        })
    }

    /// Under a strong L2 penalty, the zero weights of the start can be within the tolerance. But they rank
    /// no rows, and one step finds those of the optimum.
    fn needs_a_step(&self, meter: &Meter<'_>, point: &Point) -> bool {
        self.iterations == 0 && has_zero_weights(meter, point)
    }

    /// The verdict by the gap alone.
    fn weigh(
        &mut self,
        meter: &Meter<'_>,
        point: &Point,
        step: impl FnOnce() -> Result<Option<Direction>>,
        gap: &mut Option<Finding>,
    ) -> Result<Verdict> {
        let standard = Standard::at(meter, point, self.negligible);
        if meter.aim != Aim::Polish {
            if has_vanished(meter, point) {
                return Ok(Verdict::Stop(Status::PrecisionLimit));
            }
            if standard.accepts(&proofs::at_no_cost(meter, point), gap)
                || standard.accepts(&proofs::by_gradient(meter, point, standard)?, gap)
            {
                return Ok(Verdict::Stop(Status::Converged));
            }
        }
        let step = step()?;
        let expected = step.as_ref().map_or(self.last_gain, Direction::decrement);
        let stalled = self.idle >= PATIENCE || !point.is_finite();
        if meter.aim == Aim::Polish {
            let is_noise = !self.costly.is_due(expected, f64::INFINITY)
                && self.last_gain <= meter.resolution(point);
            self.costly.record(expected);
            let is_done = expected * meter.sum.terms() as f64 <= POLISHED * standard.scale
                || is_noise
                || stalled
                || self.iterations > SUSPICIOUS;
            return Ok(Verdict::stop_if(is_done));
        }
        // Newton's method that takes long may be held back by rounding.
        let is_suspect = step.is_some() && self.iterations == SUSPICIOUS;
        let urgent = stalled || is_suspect || meter.aim == Aim::Confirm && self.iterations == 0;
        let (outlook, mut unresolved) =
            (Outlook { point, standard, expected, step, urgent, stalled }, false);
        if let Aim::Start { .. } = meter.aim {
            let is_done = expected <= standard.target();
            return if is_done {
                Ok(Verdict::stop_if(true))
            } else {
                self.change_course(meter, &outlook, false)
            };
        }
        for examine in [Self::examine_cheaply, Self::examine] {
            unresolved = match examine(self, meter, &outlook)? {
                Some(evidence) if standard.accepts(&evidence, gap) => {
                    return Ok(Verdict::Stop(Status::Converged));
                }
                // Until the method has settled, a discounted bound may yet succeed.
                Some(Evidence::Unresolved) => urgent || outlook.is_overdue() || meter.is_rough(),
                Some(evidence) => standard.is_spoilt(&evidence),
                None => false,
            };
        }
        if self.is_adrift(meter, &outlook)? {
            return Ok(Verdict::Stop(Status::PrecisionLimit));
        }
        self.change_course(meter, &outlook, unresolved || is_all_but_exact(meter, point))
    }

    /// Turns to double precision where rounding stands in the way, and to exact Hessians where cheaper
    /// models have failed. With neither left, a fit that has stalled is over.
    fn change_course(
        &mut self,
        meter: &Meter<'_>,
        outlook: &Outlook<'_>,
        unresolved: bool,
    ) -> Result<Verdict> {
        let Some(objective) = meter.objective else {
            return Ok(Verdict::stop_if(outlook.stalled));
        };
        let has_failed = outlook.stalled && !objective.precision().is_single()
            || meter.work().passes > CRAWLING_PASSES
            || self.costly.count >= FAILED_PROOFS;
        let is_default = meter.options.method == Method::Astr
            && meter.options.curvature != CurvatureChoice::None;
        let is_affordable = meter.is_rough() || meter.sum.dimension() <= tuning::LARGEST_MATRIX;
        let exact = has_failed
            && is_default
            && is_affordable
            && objective.shape.is_convex()
            && !self.is_exact;
        if (outlook.stalled || unresolved || exact) && objective.precision().refine()? {
            meter.enter(Stage::Double);
        } else if !exact {
            return Ok(Verdict::stop_if(outlook.stalled));
        }
        if exact {
            meter.enter(Stage::Exact);
        }
        *self = Self {
            negligible: self.negligible,
            is_exact: self.is_exact || exact,
            ..Self::new(outlook.point)
        };
        Ok(Verdict::Refined { exact })
    }

    /// Whether some free weights are seen to grow for ever. A row that is on its way down its tail adds
    /// its slope to the expected gain. So the test waits until that is too small to hide any such row that
    /// has not settled, and then finds all those weights.
    fn is_adrift(&mut self, meter: &Meter<'_>, outlook: &Outlook<'_>) -> Result<bool> {
        let Some(objective) = meter.convex() else { return Ok(false) };
        let one_row = separation::settled(objective) * objective.nominal_curvature()
            / objective.summary.rows as f64;
        let negligible = OVERDUE * outlook.standard.target();
        let enough = if outlook.stalled { negligible } else { negligible.min(one_row / 4.0) };
        if !self.drift.is_due(outlook.expected, enough)
            || objective.penalty.exempt_columns().is_empty()
        {
            return Ok(false);
        }
        self.drift.record(outlook.expected);
        Ok(!separation::columns(objective, &outlook.point.x)?.is_empty())
    }

    /// The status of a run that met a limit: it may have converged with its last step.
    pub fn last_word(
        &self,
        meter: &Meter<'_>,
        point: &Point,
        status: Status,
        gap: &mut Option<Finding>,
    ) -> Status {
        let converged = point.has_gradient()
            && Standard::at(meter, point, self.negligible)
                .accepts(&proofs::at_no_cost(meter, point), gap)
            && status != Status::Interrupted
            && !self.needs_a_step(meter, point);
        if converged { Status::Converged } else { status }
    }

    /// The certificate with a step on the intercepts alone, if that looks likely to succeed.
    fn examine_cheaply(
        &mut self,
        meter: &Meter<'_>,
        outlook: &Outlook<'_>,
    ) -> Result<Option<Evidence>> {
        let suits = |objective: &&Objective<'_>| {
            objective.to_device.intercept && objective.penalty.is_smooth() && !objective.is_direct
        };
        let Some(objective) = meter.convex().filter(suits) else { return Ok(None) };
        let (point, target) = (outlook.point, outlook.standard.target());
        let expected = certificate::forecast(objective, point.value, &point.gradient);
        if !self.cheap.is_due(expected, target) {
            return Ok(None);
        }
        let rows = INTERCEPT_ROWS << (3 * self.cheap.count.min(8));
        let sample = Sample::stratified(meter.sum.terms(), rows, &mut self.random);
        self.cheap.record(expected);
        certificate::with_step(objective, point, &[], (&sample, rows), target).map(Some)
    }

    /// The best evidence there is, unless another step is the cheaper way to a proof.
    fn examine(&mut self, meter: &Meter<'_>, outlook: &Outlook<'_>) -> Result<Option<Evidence>> {
        if !outlook.urgent && !self.costly.is_due(outlook.expected, outlook.standard.target()) {
            return Ok(None);
        }
        let evidence = match meter.objective {
            Some(objective) if objective.shape.is_convex() => {
                self.certify(meter, objective, outlook)?
            }
            // This test costs nothing more, so it need not wait for progress.
            Some(objective) => {
                return estimates::stationarity(objective, outlook.point, &mut self.nominal)
                    .map(Some);
            }
            None => Some(estimates::by_cg(meter, outlook.point)?.0),
        };
        if evidence.is_some() {
            self.costly.record(outlook.expected);
            self.waiting_since = None;
        }
        Ok(evidence)
    }

    fn certify(
        &mut self,
        meter: &Meter<'_>,
        objective: &Objective<'_>,
        outlook: &Outlook<'_>,
    ) -> Result<Option<Evidence>> {
        let Outlook { point, standard, stalled, .. } = *outlook;
        let set = meter.is_rough().then(|| WorkingSet::new(objective, point));
        if set.as_ref().is_some_and(|set| !set.is_complete && !stalled) {
            return Ok(None);
        }
        let columns = set.map_or_else(|| certificate::block_columns(objective), |set| set.columns);
        let is_wide = !meter.is_rough() && columns.len() < objective.shape.features;
        let rest = if is_wide {
            certificate::forecast_outside(objective, &columns, &point.gradient)
        } else {
            0.0
        };
        if rest > standard.target() {
            // With so weak a penalty, no certificate of the usual size is in sight.
            let is_ripe = outlook.is_overdue()
                || rest.is_infinite() && objective.shape.loss().facts().is_quadratic();
            let hopeless = is_ripe && rest * OVERDUE > standard.target();
            return (hopeless || stalled)
                .then(|| proofs::for_wide(meter, objective, point, standard))
                .transpose();
        }
        let Some(shares) = self.plan(meter, objective, outlook, columns.len()) else {
            return Ok(None);
        };
        let mut prove = |shares: [f64; 2]| {
            let [seen, used] =
                shares.map(|share| (share * meter.sum.terms() as f64).ceil() as usize);
            let rows = (&Sample::stratified(meter.sum.terms(), seen, &mut self.random), used);
            match meter.is_rough() {
                true => proofs::on_working_set(
                    meter,
                    objective,
                    (point, &columns),
                    rows,
                    (standard, self.is_exact),
                ),
                false => {
                    certificate::with_step(objective, point, &columns, rows, standard.target())
                }
            }
        };
        let mut evidence = prove(shares)?;
        // Fewer rows magnify the allowances too. All of them are far cheaper than double precision.
        if shares[1] < 1.0 && standard.is_spoilt(&evidence) && !standard.is_met(&evidence) {
            evidence = prove([1.0; 2])?;
        }
        if is_wide && stalled && !standard.is_met(&evidence) {
            return proofs::for_wide(meter, objective, point, standard).map(Some);
        }
        Ok(Some(evidence))
    }

    /// The shares of the rows that a certificate on so many columns should look at and use, or `None` if
    /// it should wait.
    fn plan(
        &mut self,
        meter: &Meter<'_>,
        objective: &Objective<'_>,
        outlook: &Outlook<'_>,
        columns: usize,
    ) -> Option<[f64; 2]> {
        if outlook.urgent || objective.is_direct {
            return Some([1.0; 2]);
        }
        let (point, target, terms) =
            (outlook.point, outlook.standard.target(), meter.sum.terms() as f64);
        // A share f of the rows shows a share f of the curvature, and so f times too large a gap.
        let (order, closeness) =
            (objective.shape.units() * (columns + 1), outlook.expected / target);
        let least = (tuning::CERTIFIED_ROWS * order as f64 / terms).min(1.0);
        let share = (2.0 * closeness).clamp(least, 1.0);
        // While the method's own step moves some score far, the certificate's will too.
        let is_tame =
            |next: &Direction| certificate::strain(objective, &next.step) <= tuning::TAME_REACH;
        let tame = outlook.step.as_ref().is_none_or(is_tame);
        let [seen, used] = match self.costly.count {
            0 if tame && !(meter.is_rough() && objective.summary.sparse) => [share; 2],
            // An even draw misses rare features, so the rows are chosen from all.
            0 if meter.is_rough() => [1.0, share],
            0..=2 if !meter.is_rough() => [1.0, share.clamp(1.0 / 32.0, 0.25).max(least)],
            _ => [1.0; 2],
        };
        // A rough penalty has no cheaper proof to wait for.
        if meter.is_rough() {
            return Some([seen, used]);
        }
        let costs = Costs::new(objective);
        let passes = 2.0 * (seen - used)
            + used * costs.hessian_row(columns)
            + costs.hessian_factor(columns) / terms;
        // Each further pass lowers the cheap bound about tenfold, and the expected gap a hundredfold.
        let cheap = certificate::forecast(objective, point.value, &point.gradient) / target;
        let worthwhile = passes <= cheap.log10().ceil().min(1.0 - closeness.log10() / 2.0);
        let worthwhile = worthwhile || outlook.is_overdue() && outlook.step.is_some();
        // Waiting for a cheaper proof must not cost more than this one.
        let spent = meter.work().passes + meter.work().hessian_passes;
        let waited = spent - *self.waiting_since.get_or_insert(spent);
        (tame && worthwhile || waited >= passes).then_some([seen, used])
    }
}

/// Whether the penalty is L2 alone, and all the weights under it are zero.
fn has_zero_weights(meter: &Meter<'_>, point: &Point) -> bool {
    meter.convex().is_some_and(|Objective { penalty, .. }| {
        let [lambda, l1] = penalty.strengths();
        lambda > 0.0 && l1 == 0.0 && penalty.value(&point.x) == 0.0
    })
}

/// Whether the targets are fitted so closely that F is mostly the rounding of the scores.
fn is_all_but_exact(meter: &Meter<'_>, point: &Point) -> bool {
    meter.convex().is_some_and(|objective| {
        !objective.shape.loss().facts().has_tails()
            && point.value < meter.epsilon() * objective.constant.loss
    })
}

/// Whether an unpenalised classifier is sinking toward an infimum that it never attains. Its sigmoids never
/// reach their targets, though a hinge does.
fn has_vanished(meter: &Meter<'_>, point: &Point) -> bool {
    let sinks = |objective: &Objective<'_>| {
        let takes = objective.shape.loss().facts().takes;
        matches!(takes, Takes::TwoClasses | Takes::Classes) && objective.penalty.is_none()
    };
    point.value < VANISHED && meter.objective.is_some_and(sinks)
}
