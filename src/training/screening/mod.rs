//! Fits under a rough penalty to a copy of the few columns that may be in use.
//!
//! The method runs on the copy, so a step costs only those columns. One pass over all of them then shows that
//! the others stay at zero, or which must be added. A copy serves the steps of a path until it lacks one.

mod screen;
mod spent;

use screen::{Screen, slopes_of_rows};
pub(super) use spent::Spent;

use super::course::Course;
use super::{Progress, Training};
use crate::core::group::Alone;
use crate::objective::{Block, Objective};
use crate::optim::{Aim, route};
use crate::resident::Place;
use crate::{FiniteSum, Iteration, Result, Sample, Solution, Status, Storage};

/// A copy may have half of the data's entries, or a quarter if it has more than these.
const SMALL_COPY: f64 = (1 << 24) as f64;
/// The relative gap to which a copy is fitted while it is known to lack columns.
const LOOSE: f64 = 1e-2;
/// The same while it likely does: while more than one column is new for so many in use, beyond a few.
const NEAR: f64 = 1e-3;
const IN_USE_PER_NEW: usize = 4;
const FEW_NEW: usize = 32;
/// The same at most, once it may have all. A wider gap would leave many columns in doubt.
const TIGHT: f64 = 1e-6;

impl Training<'_> {
    /// Fits the steps of a course from `x` on, up to any that needs most columns or that rounding stops.
    /// It returns what was spent on that one.
    pub(super) fn fit_screened(
        &self,
        (whole, place): (&mut Objective<'_>, &Place<'_>),
        x: &mut Vec<f64>,
        course: &mut Course<'_>,
    ) -> Result<Spent> {
        let (mut spent, features) = (Spent::default(), whole.shape.features);
        let mut screen = spent.on(1.0, || Screen::new(whole))?;
        let all = Vec::from_iter(0..features as u32);
        spent.on(1.0, || screen.look(whole, (x, slopes_of_rows(whole, x)?), &all, 0.0))?;
        while let Some(step) = course.next_step() {
            step.inspect(|step| whole.penalty.set_strengths([step.lambda, step.l1]));
            // The room doubles every other copy, so a step ends in any case.
            let spare = route::spare_columns(whole).max(screen.in_use.len());
            let spare = spare << (spent.copies / 2);
            let (columns, wanted) = screen.choose(whole, spare);
            let is_likely_short = wanted > FEW_NEW + screen.in_use.len() / IN_USE_PER_NEW;
            let rough = if wanted > spare { Some(LOOSE) } else { is_likely_short.then_some(NEAR) };
            let density = |&j: &u32| {
                if whole.summary.sparse { whole.summary.squares.density(j as usize) } else { 1.0 }
            };
            let share = columns.iter().map(density).sum::<f64>()
                / whole.summary.squares.row_length().0.max(1.0);
            let entries = share * self.resident.data.features().values().len() as f64;
            let is_large = share > if entries > SMALL_COPY { 0.25 } else { 0.5 };
            spent.copies += 1;
            let copy = Selection { block: Block::new(&whole.shape, &columns), share, rough };
            if 2 * columns.len() > features
                || is_large
                || !self.fit_copy((whole, place), copy, (&mut screen, &mut spent), x, course)?
            {
                break;
            }
        }
        Ok(spent)
    }

    /// Fits steps until the copy lacks a column. It says whether screening should go on.
    fn fit_copy(
        &self,
        (whole, place): (&mut Objective<'_>, &Place<'_>),
        Selection { block, share, mut rough }: Selection,
        (screen, spent): (&mut Screen, &mut Spent),
        x: &mut Vec<f64>,
        course: &mut Course<'_>,
    ) -> Result<bool> {
        let (rows, given) = (self.chosen_rows()?, self.resident.data);
        let data = given.with_features_of(
            &rows,
            spent.on(1.0, || given.features().part(&rows, &block.columns))?,
        );
        let resident = self.resident.stand_in(&data)?;
        let penalties = self.penalties.of_columns(given.features().columns(), &block.columns)?;
        let small =
            Training { resident: &resident, rows: None, memo: None, penalties, ..self.clone() };
        let mut part = spent.on(0.0, || small.objective(&resident.home, &Alone))?;
        let job = self.job(course.steps)?;
        route::prepare(&mut part, self.is_least_squares().then_some(job))?;
        let mut y = part.point_of(block.gather(&whole.to_model(x)));
        part.penalty.confine(&mut y);
        let mut options = self.options.clone();
        loop {
            let is_complete = rough.is_none();
            options.tolerance = rough.take().unwrap_or(self.options.tolerance.min(TIGHT));
            let is_warm = whole.starts_warm || spent.is_any();
            part.set_strengths(whole.penalty.strengths());
            part.starts_warm = is_warm;
            options.max_passes =
                (self.options.max_passes - spent.work.passes).max(0.0) / share.max(1e-3);
            options.max_seconds = (self.options.max_seconds - spent.seconds).max(0.0);
            let widened = |y: &[f64]| whole.point_of(block.spread(&part.to_model(y)));
            let observer = &mut |at: &Iteration, y: &[f64]| {
                let objective = &|| part.value(y, &Sample::all(rows.len()));
                let (iteration, model) =
                    (&spent.lift(at, share), &|| self.model(whole, &widened(y)));
                (course.observer)(&Progress { iteration, objective, model })
            };
            let aim = if is_complete { Aim::Fit } else { Aim::Start { is_warm } };
            let mut solution = crate::optim::run(&part, Some(&part), (y, aim), &options, observer)?;
            small.audit(&part, &mut solution)?;
            spent.add(&solution.report, share);
            *x = widened(&solution.x);
            let Solution { x: last, mut report, finding } = solution;
            y = last;
            if matches!(report.status, Status::Converged | Status::PrecisionLimit) {
                let gap = report.gap.filter(|_| is_complete).unwrap_or(0.0)
                    * report.objective.max(part.least_scale());
                spent.on(1.0, || {
                    screen.look(whole, (x, slopes_of_rows(&part, &y)?), &block.columns, gap)
                })?;
                if is_complete && report.status == Status::PrecisionLimit {
                    return Ok(false);
                } else if !screen.clears(whole, &block.columns) {
                    return Ok(true);
                } else if !is_complete {
                    continue;
                }
            } else {
                (report.gap, report.gap_kind) = (None, None);
            }
            std::mem::take(spent).into_report(&mut report);
            let mut solution = Solution {
                x: x.clone(),
                finding: finding.filter(|_| report.gap.is_some()),
                report,
            };
            let is_polished = self.summary || self.resident.device.storage == Storage::F64;
            let fit = match is_polished {
                true => self.finish((whole, place), &mut solution, course.observer)?,
                false => self.describe((whole, place), &solution)?,
            };
            course.deliver(fit);
            whole.starts_warm = true;
            let Some(step) = course.next_step() else { return Ok(false) };
            step.inspect(|step| whole.penalty.set_strengths([step.lambda, step.l1]));
            if !screen.clears(whole, &block.columns) {
                return Ok(true);
            }
        }
    }
}

/// The plan of a copy.
struct Selection {
    block: Block,
    /// Its share of the data's entries.
    share: f64,
    /// The gap to which it is fitted at first, if it may lack columns.
    rough: Option<f64>,
}
