//! What the evidence at a point has to meet.

use crate::certificate::{Evidence, GapKind};
use crate::core::sum::Point;
use crate::objective::Objective;
use crate::optim::meter::Meter;
use crate::optim::report::Finding;

#[derive(Clone, Copy)]
pub(super) struct Standard {
    tolerance: f64,
    /// What the gap is relative to, and the least that stands for F\* in that.
    pub scale: f64,
    floor: f64,
    /// No gradient is more exact than the arithmetic, and a gap is quadratic in it.
    least: f64,
    /// Whether a gap must speak of the features as they were given, and not as they are stored.
    as_given: bool,
}

impl Standard {
    /// `negligible` stands in for F\* in a caller's sum whose minimum is zero.
    pub fn at(meter: &Meter<'_>, point: &Point, negligible: f64) -> Self {
        let floor = meter.objective.map_or(0.0, Objective::least_scale);
        let scale =
            meter.objective.map_or(point.value.abs().max(negligible), |_| point.value.max(floor));
        let as_given = !meter
            .objective
            .is_some_and(|objective| objective.precision().is_to_rounded_features());
        let (tolerance, least) = (meter.options.tolerance, 1e3 * meter.epsilon().powi(2));
        // Bounds can hold scores where the kernels cut off an exponential, and so do not compute F.
        let is_cut_off = meter.convex().is_some_and(|objective| {
            objective.shape.loss().facts().curvature_bound.is_none()
                && objective.shape.classes == 0
                && point.value > 1e15 * objective.constant.loss.max(1.0)
        });
        let least = if is_cut_off { f64::INFINITY } else { least };
        Self { tolerance, scale: scale.max(f64::MIN_POSITIVE), floor, least, as_given }
    }

    /// The greatest gap that meets the tolerance.
    pub fn target(self) -> f64 {
        self.tolerance * self.scale
    }

    fn finding(self, evidence: &Evidence) -> Option<Finding> {
        let Evidence::Gap(gap) = *evidence else { return None };
        let relative = |bound: f64| bound / (self.scale - bound).max(self.floor) + self.least;
        let holds_as_given = gap.kind == GapKind::Proved
            && (0.0..=self.tolerance).contains(&relative(gap.bound(true)));
        let (relative, kind) = (relative(gap.bound(self.as_given)), gap.kind);
        (relative >= 0.0).then_some(Finding {
            relative,
            kind,
            has_full_rank: gap.has_full_rank,
            holds_as_given,
        })
    }

    pub fn is_met(self, evidence: &Evidence) -> bool {
        self.finding(evidence).is_some_and(|found| found.relative <= self.tolerance)
    }

    /// The same, and it keeps the evidence if that is the `best` so far.
    pub fn accepts(self, evidence: &Evidence, best: &mut Option<Finding>) -> bool {
        let so_far = best.map_or(1.0, |best| best.relative);
        *best = self.finding(evidence).filter(|found| found.relative < so_far).or(*best);
        self.is_met(evidence)
    }

    /// Whether rounding alone takes up much of the tolerance.
    pub fn is_spoilt(self, evidence: &Evidence) -> bool {
        matches!(evidence, Evidence::Gap(gap) if gap.allowance(self.as_given) > self.target() / 4.0)
    }
}
