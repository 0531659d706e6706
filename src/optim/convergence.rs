//! Decides when to ask whether a point is converged, and what to do with the answer. On a convex
//! problem the answer comes from the [certificate](crate::certificate), and else from an
//! [estimate](super::estimates).

use rand::SeedableRng;

use super::estimates;
use super::meter::Meter;
use super::report::{Finding, Status};
use crate::certificate::{self, Evidence, Gap, GapKind, Witnesses, separation};
use crate::core::sum::Point;
use crate::core::vector::dot;
use crate::core::{Random, tuning};
use crate::curvature::{Costs, Metric, full};
use crate::loss::Takes;
use crate::objective::Objective;
use crate::{CurvatureChoice, Method, Result, Sample};

pub(super) enum Verdict {
    Continue,
    /// The arithmetic is now more precise, and the point should be evaluated again. If `escalated`, the
    /// method should also take exact Hessians from now on.
    Refined {
        escalated: bool,
    },
    Stop(Status),
}

/// What is known of a point before any work is spent on it.
struct Outlook {
    /// The greatest gap that meets the tolerance.
    target: f64,
    /// The gap by the method's own model, or else the gain of its last step.
    expected: f64,
    /// The method's next step, if it knows that at no cost.
    step: Option<Vec<f64>>,
    /// Whether to spare no effort, since the method may be held back by rounding.
    urgent: bool,
    /// Whether steps have ceased to gain.
    stalled: bool,
}

impl Outlook {
    /// Whether further steps will not help a proof.
    fn is_overdue(&self) -> bool {
        self.expected < tuning::OVERDUE * self.target
    }
}

/// The attempts at one kind of proof. After a failure, the next waits for real progress.
#[derive(Clone, Copy)]
pub(super) struct Attempts {
    pub count: usize,
    /// The gap that was expected at the last.
    last: f64,
}

impl Attempts {
    pub const NONE: Self = Self { count: 0, last: f64::INFINITY };

    pub fn is_due(&self, expected: f64, target: f64) -> bool {
        expected <= target.min(self.last / 4.0)
    }

    pub fn record(&mut self, expected: f64) {
        *self = Self { count: self.count + 1, last: expected };
    }
}

pub(super) struct Judge {
    /// Stands in for F\* in the relative gap of a caller's sum whose minimum is zero.
    negligible: f64,
    last_gain: f64,
    least_gain: f64,
    /// Counts the iterations whose gains were lost in rounding.
    idle: usize,
    iterations: usize,
    /// With a step on the intercepts alone, and all others.
    cheap: Attempts,
    costly: Attempts,
    /// At showing that there is no optimum.
    drift: Attempts,
    /// The passes of both kinds that had been made when a costly attempt was first put off.
    waiting_since: Option<f64>,
    has_escalated: bool,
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
            cheap: Attempts::NONE,
            costly: Attempts::NONE,
            drift: Attempts::NONE,
            waiting_since: None,
            has_escalated: false,
            nominal: None,
            random: Random::seed_from_u64(start.value.to_bits()),
        }
    }

    /// Takes note of what a full-batch iteration gained.
    pub fn note(&mut self, meter: &Meter<'_>, gain: f64, value: f64) {
        self.last_gain = gain;
        self.iterations += 1;
        if gain <= 0.0 {
            self.idle += tuning::PATIENCE / 2;
        } else if gain > 1e-3 * meter.resolution(value) {
            (self.idle, self.least_gain) = (0, f64::INFINITY);
        } else if gain < 0.7 * self.least_gain {
            // Tiny gains that keep shrinking are those of a method that still converges.
            (self.idle, self.least_gain) = (0, gain);
        } else {
            self.idle += 1;
        }
    }

    /// Judges a point that holds its full gradient, and lowers `gap` to any better bound on the
    /// relative gap. `step` is the method's next step, if it knows that at no cost.
    pub fn assess(
        &mut self,
        meter: &Meter<'_>,
        point: &Point,
        step: Option<Vec<f64>>,
        gap: &mut Option<Finding>,
    ) -> Result<Verdict> {
        let free = meter.objective.filter(|objective| objective.penalty.is_none());
        // The sigmoids of a classifier never reach their targets, though a hinge does.
        let sinks = |objective: &Objective<'_>| {
            matches!(objective.shape.loss().facts().takes, Takes::TwoClasses | Takes::Classes)
        };
        if free.is_some_and(sinks) && point.value < tuning::VANISHED {
            return Ok(Verdict::Stop(Status::PrecisionLimit));
        }
        if self.accepts(meter, point, &free_evidence(meter, point), gap) {
            return Ok(Verdict::Stop(Status::Converged));
        }
        let stalled = self.is_stalled() || !point.is_finite();
        let outlook = Outlook {
            target: self.target(meter, point.value),
            expected: step.as_ref().map_or(self.last_gain, |step| -dot(step, &point.gradient)),
            urgent: stalled || step.is_some() && self.iterations == tuning::SUSPICIOUS,
            stalled,
            step,
        };
        let mut unresolved = false;
        for examine in [Self::examine_cheaply, Self::examine] {
            match examine(self, meter, point, &outlook)? {
                Some(evidence) if self.accepts(meter, point, &evidence, gap) => {
                    return Ok(Verdict::Stop(Status::Converged));
                }
                Some(Evidence::Gap(gap)) => {
                    unresolved = gap.allowance(meter.is_to_given_numbers()) > outlook.target / 4.0;
                }
                // Until the method has settled, a discounted bound may yet succeed.
                Some(Evidence::Unresolved) => unresolved = outlook.urgent || outlook.is_overdue(),
                None => unresolved = false,
            }
        }
        if let Some(objective) = free
            && self.is_adrift(objective, point, &outlook)?
        {
            return Ok(Verdict::Stop(Status::PrecisionLimit));
        }
        let escalated = self.should_escalate(meter, stalled);
        let refine = || meter.objective.map_or(Ok(false), Objective::refine);
        Ok(if (stalled || unresolved || escalated) && refine()? || escalated {
            let has_escalated = self.has_escalated || escalated;
            *self = Self { negligible: self.negligible, has_escalated, ..Self::new(point) };
            Verdict::Refined { escalated }
        } else if stalled {
            Verdict::Stop(Status::PrecisionLimit)
        } else {
            Verdict::Continue
        })
    }

    /// Whether an unpenalised fit is seen to have no minimum. A row that is on its way down its tail
    /// adds its slope to the expected gain. So the test waits until that is too small to hide any such
    /// row that has not settled, and then finds every weight that grows for ever.
    fn is_adrift(
        &mut self,
        objective: &Objective<'_>,
        point: &Point,
        outlook: &Outlook,
    ) -> Result<bool> {
        let one_row =
            tuning::SETTLED * objective.nominal_curvature() / objective.summary.rows as f64;
        let negligible = tuning::OVERDUE * outlook.target;
        let enough = if outlook.stalled { negligible } else { negligible.min(one_row / 4.0) };
        if !self.drift.is_due(outlook.expected, enough) {
            return Ok(false);
        }
        self.drift.record(outlook.expected);
        Ok(!separation::columns(objective, &point.x)?.is_empty())
    }

    /// Whether the default method's cheaper models have failed, and it can afford exact ones.
    fn should_escalate(&self, meter: &Meter<'_>, stalled: bool) -> bool {
        let Some(objective) = meter.convex() else { return false };
        let has_failed = stalled && !objective.is_single()
            || meter.work().passes > tuning::CRAWLING_PASSES
            || self.costly.count >= tuning::FAILED_PROOFS;
        let is_default = meter.options.method == Method::Astr
            && meter.options.curvature != CurvatureChoice::None;
        has_failed
            && is_default
            && !self.has_escalated
            && meter.sum.dimension() <= tuning::LARGEST_MATRIX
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
            && self.accepts(meter, point, &free_evidence(meter, point), gap)
            && status != Status::Interrupted;
        if converged { Status::Converged } else { status }
    }

    /// Whether steps have ceased to gain.
    pub fn is_stalled(&self) -> bool {
        self.idle >= tuning::PATIENCE
    }

    /// The greatest gap that meets the tolerance.
    pub fn target(&self, meter: &Meter<'_>, value: f64) -> f64 {
        meter.options.tolerance * self.scale(meter, value)
    }

    /// What the gap is relative to.
    fn scale(&self, meter: &Meter<'_>, value: f64) -> f64 {
        match meter.objective {
            None => value.abs().max(self.negligible).max(f64::MIN_POSITIVE),
            Some(objective) => value.max(objective.least_scale()).max(f64::MIN_POSITIVE),
        }
    }

    /// Records a bound on F − F\*, and says whether it meets the tolerance.
    pub fn accepts(
        &self,
        meter: &Meter<'_>,
        point: &Point,
        evidence: &Evidence,
        gap: &mut Option<Finding>,
    ) -> bool {
        let Evidence::Gap(found) = *evidence else { return false };
        // No gradient is more exact than this, and the gap is quadratic in it.
        let least = 1e3 * meter.epsilon().powi(2);
        let floor = meter.objective.map_or(0.0, Objective::least_scale);
        let relative =
            |bound: f64| bound / (self.scale(meter, point.value) - bound).max(floor) + least;
        let meets = |relative: f64| (0.0..=meter.options.tolerance).contains(&relative);
        let finding = Finding {
            relative: relative(found.bound(meter.is_to_given_numbers())),
            kind: found.kind,
            has_full_rank: found.has_full_rank,
            holds_as_given: meets(relative(found.bound(true))) && found.kind == GapKind::Proved,
        };
        if (0.0..gap.map_or(1.0, |gap| gap.relative)).contains(&finding.relative) {
            *gap = Some(finding);
        }
        meets(finding.relative)
    }

    /// The certificate with a step on the intercepts alone, if that looks likely to succeed.
    fn examine_cheaply(
        &mut self,
        meter: &Meter<'_>,
        point: &Point,
        outlook: &Outlook,
    ) -> Result<Option<Evidence>> {
        let Some(objective) = meter.convex().filter(|objective| objective.to_device.intercept)
        else {
            return Ok(None);
        };
        let expected = certificate::forecast(objective, point.value, &point.gradient);
        if !self.cheap.is_due(expected, outlook.target) {
            return Ok(None);
        }
        let rows = tuning::INTERCEPT_ROWS << (3 * self.cheap.count.min(8));
        let sample = Sample::stratified(meter.sum.terms(), rows, &mut self.random);
        self.cheap.record(expected);
        certificate::with_step(objective, point, &[], (&sample, rows), outlook.target).map(Some)
    }

    /// The best evidence there is, unless another step is the cheaper way to a proof.
    fn examine(
        &mut self,
        meter: &Meter<'_>,
        point: &Point,
        outlook: &Outlook,
    ) -> Result<Option<Evidence>> {
        if !outlook.urgent && !self.costly.is_due(outlook.expected, outlook.target) {
            return Ok(None);
        }
        let evidence = match (meter.objective, meter.convex()) {
            (_, Some(objective)) => self.certify(meter, objective, point, outlook)?,
            (None, _) => Some(estimates::by_cg(meter, point)?.0),
            // This test costs nothing more, so it need not wait for progress.
            (Some(objective), None) => {
                return estimates::stationarity(objective, point, &mut self.nominal).map(Some);
            }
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
        point: &Point,
        outlook: &Outlook,
    ) -> Result<Option<Evidence>> {
        let (columns, terms) = (certificate::block_columns(objective), meter.sum.terms());
        if columns.len() < objective.shape.features {
            let rest = certificate::forecast_outside(objective, &columns, &point.gradient);
            if rest > outlook.target {
                // With so weak a penalty, no certificate of an affordable size is in sight.
                let hopeless = outlook.is_overdue() && rest * tuning::OVERDUE > outlook.target;
                let last_resort = || self.prove_or_estimate(meter, objective, point, outlook);
                return (hopeless || outlook.stalled).then(last_resort).transpose();
            }
        }
        let Some(shares) = self.plan(meter, objective, point, outlook, columns.len()) else {
            return Ok(None);
        };
        let [seen, used] = shares.map(|share| (share * terms as f64).ceil() as usize);
        let sample = Sample::stratified(terms, seen, &mut self.random);
        let evidence =
            certificate::with_step(objective, point, &columns, (&sample, used), outlook.target)?;
        let failed = !self.accepts(meter, point, &evidence, &mut None);
        if failed && outlook.stalled && columns.len() < objective.shape.features {
            return self.prove_or_estimate(meter, objective, point, outlook).map(Some);
        }
        Ok(Some(evidence))
    }

    /// The evidence for a problem that is too wide for the usual certificate. CG estimates the gap. If
    /// that looks small enough, its step or else a large matrix may prove it.
    fn prove_or_estimate(
        &self,
        meter: &Meter<'_>,
        objective: &Objective<'_>,
        point: &Point,
        outlook: &Outlook,
    ) -> Result<Evidence> {
        let (estimate, step) = estimates::by_cg(meter, point)?;
        if !self.accepts(meter, point, &estimate, &mut None) {
            return Ok(estimate);
        }
        // A proof that only rounding spoils is worth a turn to double precision.
        let is_of_use = |proof: &Evidence| match proof {
            Evidence::Gap(gap)
                if gap.allowance(meter.is_to_given_numbers()) <= outlook.target / 4.0 =>
            {
                self.accepts(meter, point, proof, &mut None)
            }
            Evidence::Gap(gap) => gap.exact <= outlook.target && objective.can_refine(),
            Evidence::Unresolved => objective.can_refine(),
        };
        let (all, columns) = (meter.all(), full::all_columns(objective));
        if objective.penalty.lambda > 0.0 {
            let witnesses =
                Witnesses::choose(objective, &point.x, (&all, all.len()), |_| Ok(step.clone()))?;
            let proof =
                certificate::with_proximal_step(objective, point, &witnesses, &step, (None, 0.0))?;
            if is_of_use(&proof) {
                return Ok(proof);
            }
        }
        let costs = Costs::new(objective);
        if meter.sum.dimension() <= tuning::LARGEST_PROOF
            && costs.hessian_row(columns.len()) <= 4.0 * meter.work().passes
        {
            let proof = certificate::with_step(
                objective,
                point,
                &columns,
                (&all, all.len()),
                outlook.target,
            )?;
            // A bound that is well over the estimate shows that CG has missed a direction.
            let refutes = matches!(proof, Evidence::Gap(gap) if gap.exact.is_finite() && gap.exact > outlook.target);
            if refutes || is_of_use(&proof) {
                return Ok(proof);
            }
        }
        Ok(estimate)
    }

    /// The shares of the rows that a certificate on so many columns should look at and use, or
    /// `None` if it should wait.
    fn plan(
        &mut self,
        meter: &Meter<'_>,
        objective: &Objective<'_>,
        point: &Point,
        outlook: &Outlook,
        columns: usize,
    ) -> Option<[f64; 2]> {
        if outlook.urgent {
            return Some([1.0; 2]);
        }
        let (terms, closeness) = (meter.sum.terms() as f64, outlook.expected / outlook.target);
        // A share f of the rows shows a share f of the curvature, and so f times too large a gap.
        let order = objective.shape.units() * (columns + 1);
        let least = (tuning::CERTIFIED_ROWS * order as f64 / terms).min(1.0);
        let share = (2.0 * closeness).clamp(least, 1.0);
        // While the method's own step moves some score far, the certificate's will too.
        let tame = outlook
            .step
            .as_ref()
            .is_none_or(|step| certificate::strain(objective, step) <= tuning::TAME_REACH);
        let [seen, used] = match self.costly.count {
            0 if tame => [share; 2],
            // An even draw misses rare features, so the rows are chosen from all.
            0..=2 => [1.0, share.clamp(1.0 / 32.0, 0.25).max(least)],
            _ => [1.0; 2],
        };
        let costs = Costs::new(objective);
        let passes = 2.0 * (seen - used)
            + used * costs.hessian_row(columns)
            + costs.hessian_factor(columns) / terms;
        // Each further pass lowers the cheap bound about tenfold, and the expected gap a hundredfold.
        let cheap = certificate::forecast(objective, point.value, &point.gradient) / outlook.target;
        let worthwhile = passes <= cheap.log10().min(1.0 - closeness.log10() / 2.0);
        let worthwhile = worthwhile || outlook.is_overdue() && outlook.step.is_some();
        // Waiting for a cheaper proof must not cost more than this one.
        let spent = meter.work().passes + meter.work().hessian_passes;
        let waited = spent - *self.waiting_since.get_or_insert(spent);
        (tame && worthwhile || waited >= passes).then_some([seen, used])
    }
}

/// What a point shows by its value and gradient alone.
fn free_evidence(meter: &Meter<'_>, point: &Point) -> Evidence {
    match meter.convex() {
        Some(objective) if point.value < objective.least_scale() => {
            certificate::by_value(objective, point)
        }
        Some(objective) if !objective.penalty.is_plain() => Evidence::NONE,
        Some(objective) if objective.penalty.lambda > 0.0 && point.value > 0.0 => {
            certificate::without_step(objective, point)
        }
        _ if point.gradient.iter().any(|&g| g != 0.0) => Evidence::NONE,
        None => Evidence::estimated(0.0),
        // Rounding may have erased what the features say.
        Some(objective) if objective.can_refine() && point.value > 0.0 => Evidence::NONE,
        Some(_) => Evidence::Gap(Gap::proved(0.0, [0.0; 2])),
    }
}
