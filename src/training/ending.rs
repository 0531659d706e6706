//! What happens to a solution between the method's last step and the model.
//!
//! A gap speaks of the weights that come back. So whatever moves them and F is followed by another run of
//! the method, which as a rule only has to certify them.

use std::ops::ControlFlow;

use super::{Observer, Training};
use crate::certificate::separation::{self, Support};
use crate::core::tuning::LARGEST_MATRIX;
use crate::core::vector::is_finite;
use crate::curvature::hessian::all_columns;
use crate::inference::NullSpace;
use crate::objective::{Block, Objective};
use crate::optim::{self, Aim, Stage};
use crate::{
    CurvatureKind, FiniteSum, Options, Report, Result, Sample, Solution, Status, Storage,
    certificate,
};

/// The most times that the weights are moved along the directions that change no score. Rounding in those
/// leaves the method a little to mend, and less each time.
const MENDINGS: usize = 8;
/// A change in F of this share of it is only the rounding of double precision.
const UNMOVED: f64 = 1e-12;
/// About the error of F in single precision, as a share of F, however exact the scores are.
const SINGLE_VALUE: f64 = 2e-7;
/// The rows that are scored at a time.
const BATCH: usize = 1 << 16;

impl Training<'_> {
    /// Runs the method again from other weights, and makes the result the solution, whatever its status. It
    /// says whether that run left the weights as they were, or failed.
    fn confirm(
        &self,
        objective: &Objective<'_>,
        solution: &mut Solution,
        x: Vec<f64>,
        observer: Observer<'_>,
    ) -> Result<bool> {
        let value = if is_finite(&x) {
            objective.value(&x, &Sample::all(objective.terms()))?
        } else {
            f64::NAN
        };
        if !value.is_finite() {
            return Ok(true);
        }
        // The bound on F* stands. So if F has not moved beyond its rounding, neither has the gap.
        let Report { objective: last, gap, .. } = &mut solution.report;
        let change = (value - *last).abs() + certificate::error_of_value(objective, &x, value);
        let widened = gap.map(|gap| gap + 2.0 * change / value);
        if change <= UNMOVED * value && widened.is_some_and(|gap| gap <= self.options.tolerance) {
            (*last, *gap, solution.x) = (value, widened, x);
            return Ok(true);
        }
        let after = self.run(objective, (x.clone(), Aim::Confirm), observer)?;
        solution.report.count_too(&after.report);
        let is_done = after.x == x || after.report.status != Status::Converged;
        solution.go_on_to(after);
        Ok(is_done)
    }

    /// Carries a solution on to the limit of rounding. F only falls, so its gap still holds.
    pub(super) fn polish(objective: &Objective<'_>, solution: &mut Solution) -> Result<()> {
        let start = (solution.x.clone(), Aim::Polish);
        let unwatched = &mut |_: &_, _: &_| ControlFlow::Continue(());
        let after = optim::run(objective, Some(objective), start, &Options::default(), unwatched)?;
        solution.report.count_too(&Report { route: vec![Stage::Polish.name()], ..after.report });
        (solution.x, solution.report.objective) = (after.x, after.report.objective);
        Ok(())
    }

    /// Gives no weight to a column that depends on earlier ones, as R does, and returns what the rows
    /// determine.
    pub(super) fn drop_aliased(
        &self,
        objective: &Objective<'_>,
        solution: &mut Solution,
        observer: Observer<'_>,
    ) -> Result<Support> {
        let block = Block::new(&objective.shape, &all_columns(objective));
        let support = Support::new(
            objective,
            &block,
            separation::unsettled(objective, &solution.x)?.as_ref(),
        )?;
        let without = |x: &[f64]| {
            let mut x = x.to_vec();
            support.aliased.iter().for_each(|flat| flat.remove_from(&mut x));
            x
        };
        for _ in (0..MENDINGS).filter(|_| !support.aliased.is_empty()) {
            let x = without(&solution.x);
            if solution.report.status != Status::Converged
                || self.confirm(objective, solution, x, observer)?
            {
                break;
            }
        }
        // The table is of these weights, whether or not they were confirmed.
        let x = without(&solution.x);
        if x != solution.x {
            let Report { status, objective: value, gap, gap_kind, .. } = &mut solution.report;
            (*status, *gap, *gap_kind) = (Status::PrecisionLimit, None, None);
            (*value, solution.x) = (objective.value(&x, &Sample::all(objective.terms()))?, x);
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
            // A combination of the rows has the least norm already.
            || solution.report.route == [Stage::RowSpace.name()]
            || objective.dimension() > LARGEST_MATRIX
            || objective.precision().is_stuck_in_single()
        {
            return Ok(());
        }
        if objective.precision().refine()? {
            solution.report.route.push(Stage::Double.name());
            solution.report.objective =
                objective.value(&solution.x, &Sample::all(objective.terms()))?;
        }
        let Some(null_space) = NullSpace::of(objective)? else { return Ok(()) };
        solution.report.route.push(Stage::LeastNorm.name());
        let (first, value) = (solution.x.clone(), solution.report.objective);
        for _ in 0..MENDINGS {
            let x = null_space.shorten(&solution.x);
            if self.confirm(objective, solution, x, observer)? {
                break;
            }
        }
        // The way to the least norm can be so long that the rounding of the columns does change F.
        let tolerated =
            self.options.tolerance.max(SINGLE_VALUE) * value.max(objective.least_scale());
        if solution.report.objective > value + tolerated {
            let Report { status, objective, gap, gap_kind, .. } = &mut solution.report;
            (*objective, *gap, *gap_kind, solution.x) = (value, None, None, first);
            *status = if *status == Status::Converged { Status::PrecisionLimit } else { *status };
        }
        Ok(())
    }

    /// Recomputes F from the model, if single precision has not found it to within the tolerance.
    pub(super) fn audit(
        &self,
        objective: &Objective<'_>,
        Solution { x, report, .. }: &mut Solution,
    ) -> Result<()> {
        // The model cannot score rounded features, which the caller may have asked for.
        let Objective { summary, site, .. } = objective;
        let is_rounded = objective.precision().is_to_rounded_features()
            && (summary.may_be_rounded || site.storage == Storage::F16);
        if !objective.precision().is_single()
            || is_rounded
            || !objective.shape.is_convex()
            || report.gap.is_none()
        {
            return Ok(());
        }
        let tolerated = self.options.tolerance * report.objective / 2.0;
        if certificate::error_of_value(objective, x, report.objective) > tolerated {
            objective.precision().fetch_doubles()?;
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
