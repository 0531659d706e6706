//! What a run tells its caller, as it goes and at its end.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::certificate::GapKind;

/// Why a run stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Status {
    /// The gap is within the tolerance; on a nonconvex problem, the gap to a stationary point.
    Converged,
    /// Rounding errors prevent further progress, or a proof that the tolerance is met.
    PrecisionLimit,
    /// The limit on passes was reached.
    MaxPasses,
    /// The limit on time was reached.
    MaxSeconds,
    /// The observer asked to stop.
    Interrupted,
    /// The loss on held-out rows ceased to fall. The result is the point where it was least.
    EarlyStop,
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Converged => "converged",
            Self::PrecisionLimit => "precision_limit",
            Self::MaxPasses => "max_passes",
            Self::MaxSeconds => "max_seconds",
            Self::Interrupted => "interrupted",
            Self::EarlyStop => "early_stop",
        })
    }
}

/// A part of a fit's route. `docs/solver.md` says when each runs.
#[derive(Clone, Copy)]
pub(crate) enum Stage {
    Condensed,
    Screening,
    Samples,
    DualSweeps,
    RowSpace,
    Continuation,
    Walk,
    Factor,
    Cg,
    ActiveSet,
    CoordinateDescent,
    TruncatedCg,
    FirstOrder,
    Double,
    Exact,
    Polish,
    LeastNorm,
}

impl Stage {
    pub fn name(self) -> &'static str {
        match self {
            Self::Condensed => "condensed",
            Self::Screening => "screening",
            Self::Samples => "samples",
            Self::DualSweeps => "dual_sweeps",
            Self::RowSpace => "row_space",
            Self::Continuation => "continuation",
            Self::Walk => "walk",
            Self::Factor => "factor",
            Self::Cg => "cg",
            Self::ActiveSet => "active_set",
            Self::CoordinateDescent => "coordinate_descent",
            Self::TruncatedCg => "truncated_cg",
            Self::FirstOrder => "first_order",
            Self::Double => "f64",
            Self::Exact => "exact_hessian",
            Self::Polish => "polish",
            Self::LeastNorm => "least_norm",
        }
    }
}

/// The best that a run has found out about its gap.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Finding {
    pub relative: f64,
    pub kind: GapKind,
    /// Whether it also shows that no column depends on the others.
    pub has_full_rank: bool,
    /// Whether it proves the tolerance for the features as they were given, however they are stored.
    pub holds_as_given: bool,
}

/// The work done so far, in units of the whole sum.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Work {
    /// Terms visited for values, gradients and products, over n. A fused visit counts once.
    pub passes: f64,
    /// Terms visited to form Hessians, preconditioners and certificates, over n.
    pub hessian_passes: f64,
    /// The paper's measure: per term, ½ for a value and 1 for a gradient or a product, over n.
    pub gradient_evaluations: f64,
}

/// The state at the start of a run, or after an outer iteration.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Iteration {
    /// Outer iterations so far; 0 at the start.
    pub number: usize,
    /// Seconds so far, less the time spent in the observer.
    pub seconds: f64,
    /// The work so far.
    pub work: Work,
    /// F over all terms, where the method has evaluated it at this point.
    pub objective: Option<f64>,
    /// The latest upper estimate of the relative gap, once there is one.
    pub gap: Option<f64>,
    /// Terms in each sample of this iteration, s.
    pub sample_size: usize,
    /// Terms in each curvature sample of this iteration, s_H.
    pub curvature_sample_size: usize,
    /// Inner steps in this iteration, R.
    pub inner_steps: usize,
    /// The trust-region radius, in the method's own norm.
    pub radius: Option<f64>,
    /// The mean loss of the rows that are held out for early stopping, if any are.
    pub validation_loss: Option<f64>,
}

/// How a run ended.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Report {
    /// Why it stopped.
    pub status: Status,
    /// F over all terms at the returned point.
    pub objective: f64,
    /// A bound on the relative gap there or an estimate of it, if the run came near enough to make one.
    pub gap: Option<f64>,
    /// Which of the two `gap` is.
    pub gap_kind: Option<GapKind>,
    /// The work done.
    pub work: Work,
    /// Seconds taken, less the time spent in the observer.
    pub seconds: f64,
    /// The names of the stages that ran, in the order in which each first did, such as `samples` and
    /// `factor`.
    pub route: Vec<&'static str>,
    /// The start, and each outer iteration.
    pub trace: Vec<Iteration>,
    /// If the run watched validation rows: when their loss was least. The result is the point of that time.
    pub best: Option<BestEpoch>,
}

/// The moment of a run at which the loss of the validation rows was least.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct BestEpoch {
    /// The position of its iteration in the trace.
    pub iteration: usize,
    /// How often the steps had gone through the training rows by then.
    pub epoch: f64,
    /// The mean loss of the validation rows.
    pub validation_loss: f64,
}

impl BestEpoch {
    /// That of a run on so many terms. Of equals, it is the first.
    pub(super) fn of(trace: &[Iteration], terms: usize) -> Option<Self> {
        let losses = trace.iter().filter_map(|at| Some((at.number, at.validation_loss?)));
        let (iteration, validation_loss) =
            losses.reduce(|best, next| if next.1 < best.1 { next } else { best })?;
        let epochs =
            |at: &Iteration| at.inner_steps as f64 / terms.div_ceil(at.sample_size.max(1)) as f64;
        let epoch = trace[1..=iteration].iter().map(epochs).fold(0.0, |sum, one| sum + one);
        Some(Self { iteration, epoch, validation_loss })
    }
}

/// The point that a run returns.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Solution {
    /// The best point found.
    pub x: Vec<f64>,
    /// How the run ended.
    pub report: Report,
    pub(crate) finding: Option<Finding>,
}

impl Solution {
    /// Takes the point and the verdict of a later run. The trace and the totals stay.
    pub(crate) fn go_on_to(&mut self, Self { x, report, finding }: Self) {
        let Report { status, objective, gap, gap_kind, .. } = report;
        self.report = Report { status, objective, gap, gap_kind, ..self.report.clone() };
        (self.x, self.finding) = (x, finding);
    }
}

impl Report {
    /// Adds the time, the work and the stages of a later run.
    pub(crate) fn count_too(&mut self, other: &Self) {
        crate::core::add_new(&mut self.route, other.route.iter().copied());
        self.seconds += other.seconds;
        self.work = self.work.plus(other.work, 1.0);
    }
}

impl Work {
    /// This and a `share` of more.
    pub(crate) fn plus(self, more: Self, share: f64) -> Self {
        Self {
            passes: self.passes + share * more.passes,
            hessian_passes: self.hessian_passes + share * more.hessian_passes,
            gradient_evaluations: self.gradient_evaluations + share * more.gradient_evaluations,
        }
    }
}
