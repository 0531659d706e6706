//! What happens to a solution between the method's last step and the model.
//!
//! A gap speaks of the weights that come back. So whatever moves them is followed by another run of the
//! method, which as a rule only has to certify them.

use super::{Observer, Training};
use crate::certificate::{self, separation::Support};
use crate::core::tuning::LARGEST_MATRIX;
use crate::core::vector::is_finite;
use crate::inference::{self, NullSpace};
use crate::objective::Objective;
use crate::{CurvatureKind, FiniteSum, Report, Result, Sample, Solution, Status};

/// The most times that the weights are shortened. Each leaves the method less to mend.
const SHORTENINGS: usize = 3;
/// About the error of F in single precision, as a share of F, however exact the scores are.
const SINGLE_VALUE: f64 = 2e-7;
/// The rows that are scored at a time.
const BATCH: usize = 1 << 16;

impl Training<'_> {
    /// Runs the method again, from `x` in place of the solution. The trace stays that of the first run.
    pub(super) fn run_again(
        &self,
        objective: &Objective<'_>,
        (before, x): (&Solution, Vec<f64>),
        observer: Observer<'_>,
    ) -> Result<Solution> {
        let was_warm = objective.starts_warm.replace(true);
        let mut after = self.run(objective, x, observer)?;
        objective.starts_warm.set(was_warm);
        after.report.count_too(&before.report);
        after.report.trace.clone_from(&before.report.trace);
        Ok(after)
    }

    /// Carries a solution on to the limit of rounding, in double precision. For a table of an
    /// unpenalised fit, aliased columns get no weight, as in R, and it returns what the rows determine.
    pub(super) fn polish(
        &self,
        objective: &Objective<'_>,
        solution: &mut Solution,
        observer: Observer<'_>,
    ) -> Result<Option<Support>> {
        let (mut x, penalty) = (solution.x.clone(), &objective.penalty);
        let is_regular = !self.summary && solution.finding.is_some_and(|found| found.has_full_rank);
        let support = (penalty.is_none() && !is_regular).then(|| inference::support(objective, &x));
        let support = support.transpose()?;
        let aliased =
            support.as_ref().filter(|_| self.summary).map_or(&[][..], |found| &found.aliased);
        aliased.iter().for_each(|flat| flat.remove_from(&mut x));
        let in_use =
            || (0..x.len()).filter(|&at| x[at] != 0.0 || penalty.threshold(at) == 0.0).collect();
        let free: Vec<usize> =
            support.as_ref().map_or_else(in_use, |found| found.determined.clone());
        let polished = inference::polish(objective, &mut x, &free)?;

        let Report { status, objective: value, work, .. } = &mut solution.report;
        work.passes += polished.passes;
        let rise = (polished.value - *value) / value.max(objective.least_scale());
        if *status == Status::Converged && rise > 1e-12 {
            let mut after = self.run_again(objective, (solution, x.clone()), observer)?;
            // A table is of these very weights, so it is not converged if the method found better.
            if self.summary && after.x != x {
                (after.x, after.report.status) = (x, Status::PrecisionLimit);
                (after.report.objective, after.report.gap, after.report.gap_kind) =
                    (polished.value, None, None);
            }
            if self.summary || after.report.status == Status::Converged {
                *solution = after;
            }
        } else {
            // A bound on the gap holds for any weights of lower F.
            (solution.x, *value) = (x, polished.value);
        }
        Ok(support)
    }

    /// Where columns are dependent and no penalty decides, takes the weights of least norm.
    pub(super) fn shorten(
        &self,
        objective: &Objective<'_>,
        solution: &mut Solution,
        observer: Observer<'_>,
    ) -> Result<()> {
        let is_free = objective.penalty.is_none() && objective.shape.is_convex();
        if !is_free
            || solution.report.status != Status::Converged
            || solution.finding.is_some_and(|found| found.has_full_rank)
            || objective.dimension() > LARGEST_MATRIX
            || objective.is_single() && !objective.refine()?
        {
            return Ok(());
        }
        let Some(null_space) = NullSpace::of(objective)? else { return Ok(()) };
        for _ in 0..SHORTENINGS {
            let x = null_space.shorten(&solution.x);
            if !is_finite(&x) || !objective.value(&x, &Sample::all(objective.terms()))?.is_finite()
            {
                break;
            }
            let after = self.run_again(objective, (solution, x.clone()), observer)?;
            if after.report.status != Status::Converged {
                break;
            }
            *solution = after;
            if solution.x == x {
                break;
            }
        }
        Ok(())
    }

    /// Recomputes F from the model, if single precision has not found it to within the tolerance.
    pub(super) fn audit(
        &self,
        objective: &Objective<'_>,
        Solution { x, report, .. }: &mut Solution,
    ) -> Result<()> {
        let is_rough = objective.is_single() && !objective.is_to_rounded_features();
        if !is_rough || !objective.shape.is_convex() || report.status != Status::Converged {
            return Ok(());
        }
        let tolerated = self.options.tolerance * report.objective / 2.0;
        if certificate::error_of_value(objective, x, report.objective) > tolerated {
            objective.fetch_doubles()?;
        } else if SINGLE_VALUE * report.objective <= tolerated {
            return Ok(());
        }
        let (data, loss, model) =
            (objective.site.data, objective.shape.loss(), self.model(objective, x));
        let rows = objective.shard.part_of(&Sample::all(objective.terms()));
        let (mut rows, mut curvatures, mut total) = (rows.iter(), vec![0.0; model.outputs()], 0.0);
        while rows.len() > 0 {
            let batch =
                Sample::from_ascending(rows.by_ref().take(BATCH).map(|row| row as u32).collect());
            let mut scores = model.offset_scores(data.features(), data.offsets(), &batch)?;
            let both = batch.iter().zip(scores.chunks_mut(model.outputs()));
            let term = |(row, scores): (usize, &mut [f64])| {
                data.weight(row)
                    * loss.row(scores, data.target(row), CurvatureKind::Hessian, &mut curvatures)
            };
            total += both.filter(|&(row, _)| data.weight(row) > 0.0).map(term).sum::<f64>();
        }
        report.objective =
            objective.total(total)? / objective.summary.total_weight() + objective.penalty.value(x);
        Ok(())
    }
}
