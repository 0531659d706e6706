//! Fits under a rough penalty to a copy of the few columns that may be in use.
//!
//! The method runs on the copy, so a step costs only those columns. One pass over all of them then shows that
//! the others stay at zero, or which must be added. Let ε be the gap on the copy, and L bound the loss's
//! curvature. The rows' slopes are then within √(2Lε) of those at the copy's optimum, in the mean square. So
//! a column's slope is within that times its size of its slope there. If all such slopes leave it at zero,
//! that optimum is the whole problem's, and ε is the gap (Ndiaye, Fercoq, Gramfort and Salmon, 2017).

use std::time::Instant;

use super::course::Course;
use super::{Progress, Training};
use crate::certificate::separation::evenly;
use crate::core::add_new;
use crate::core::group::Alone;
use crate::core::vector::dot;
use crate::objective::{Block, Objective, Rows};
use crate::optim::{Aim, Stage, route};
use crate::resident::Place;
use crate::{
    CurvatureKind, FiniteSum, Iteration, Report, Result, Sample, Solution, Status, Storage, Work,
};

/// A copy has as many spare columns as it has in use, and at least one for so many rows, within these bounds.
const ROWS_PER_SPARE: usize = 32;
const FEWEST_SPARE: usize = 64;
const MOST_SPARE: usize = 1024;
/// The entries that a copy may have in any case. Beyond, it may have a quarter of the data's.
const SMALL_COPY: f64 = (1 << 24) as f64;
/// The relative gap to which a copy is fitted while it is known to lack columns.
const LOOSE: f64 = 1e-2;
/// The same at most, once it may have all. A wider gap would leave many columns in doubt.
const TIGHT: f64 = 1e-6;
/// A generous multiple of the machine epsilon, for the rounding of the rows' scores and of their sums.
const ROUNDING: f64 = 64.0;

/// The slopes of all the columns at the latest point.
struct Screen {
    /// Bounds on the root mean square of each column, and on that of the errors in its stored values.
    sizes: Vec<f64>,
    errors: Vec<f64>,
    /// Of the mean loss, without the penalty.
    slopes: Vec<f64>,
    /// How far the rows' slopes may be from those at the optimum on the copy, and their root mean square.
    radius: f64,
    of_rows: f64,
    /// Those that a weight is in use in.
    in_use: Vec<u32>,
}

impl Screen {
    fn new(whole: &Objective<'_>) -> Result<Self> {
        let Objective { shape, summary, to_device, .. } = whole;
        let rows = evenly(whole)?
            .map(shape.units(), |own, out| out.fill(own.iter().copied().fold(0.0, f64::max)));
        let squares = &whole.by_rows().add_rows(&rows, true)?[..shape.stride()];
        let errors = whole.precision().storage_errors(squares).unwrap_or(vec![0.0; shape.stride()]);
        let errors = Vec::from_iter((0..shape.features).map(|j| to_device.column(j).0 * errors[j]));
        let size = |j: usize| {
            // The sums of the squares are rough, and miss what underflows.
            let ((gain, offset), unseen) =
                (to_device.column(j), 1e-15 * f64::from(summary.magnitudes[j]));
            gain * (1.01 * squares[j].sqrt() + unseen) + offset.abs() + errors[j]
        };
        let (sizes, slopes) =
            ((0..shape.features).map(size).collect(), vec![0.0; whole.dimension()]);
        Ok(Self { sizes, errors, slopes, radius: 0.0, of_rows: 0.0, in_use: Vec::new() })
    }

    /// Takes the slopes of all the columns at `x`, from those of the `rows`. The point is within `gap` of the
    /// optimum on some `columns`, and zero in the others.
    fn look(
        &mut self,
        whole: &Objective<'_>,
        (x, rows): (&[f64], Rows),
        columns: &[u32],
        gap: f64,
    ) -> Result<()> {
        let Objective { shape, penalty, constant, site, .. } = whole;
        let (own, coefficients) =
            (whole.shard.part_of(&Sample::all(whole.terms())), &rows.weighted.coefficients);
        let weights = own.iter().map(|row| site.data.weight(row).max(f64::MIN_POSITIVE));
        let squares = coefficients
            .chunks(shape.units())
            .zip(weights)
            .map(|(slopes, weight)| dot(slopes, slopes) / weight);
        self.of_rows = (rows.share * squares.sum::<f64>()).sqrt();
        self.slopes = whole
            .by_rows()
            .add_rows(&Rows::new(own, shape.units(), coefficients.clone(), rows.share), false)?;
        whole.to_device.pull(&mut self.slopes);
        let (mut terms, mut stored) = (constant.given_square.sqrt(), 0.0);
        for (_, unit) in
            x.chunks(shape.stride()).enumerate().filter(|&(unit, _)| !whole.is_absent(unit))
        {
            let total = |sizes: &[f64]| {
                columns.iter().map(|&j| unit[j as usize].abs() * sizes[j as usize]).sum::<f64>()
            };
            (terms, stored) = (
                terms + unit[shape.features].abs() + total(&self.sizes),
                stored + total(&self.errors),
            );
        }
        // With several scores, the second derivative is at most twice its largest diagonal element.
        let bound = whole.nominal_curvature() * shape.units().min(2) as f64;
        let of_sums = (ROUNDING + (whole.terms() as f64).sqrt()) * self.of_rows;
        let rounding = f64::from(f32::EPSILON) * (of_sums + ROUNDING * bound * terms);
        self.radius = (2.0 * bound * gap).sqrt() + rounding + bound * stored;
        let is_used = |&j: &u32| {
            let mut weights = x[j as usize..].iter().step_by(shape.stride());
            weights.any(|&weight| weight != 0.0 || penalty.term(j as usize).is_in_use(weight))
        };
        self.in_use = columns.iter().copied().filter(is_used).collect();
        Ok(())
    }

    /// By how much a column's slope is too steep to leave it at zero, over its size.
    #[inline]
    fn promise(&self, whole: &Objective<'_>, j: usize) -> f64 {
        let (term, slopes) =
            (whole.penalty.term(j), self.slopes[j..].iter().step_by(whole.shape.stride()));
        let excess =
            slopes.fold(f64::NEG_INFINITY, |most, &slope| most.max(term.excess(0.0, slope)));
        if self.sizes[j] > 0.0 {
            (excess + self.errors[j] * self.of_rows) / self.sizes[j]
        } else {
            f64::NEG_INFINITY
        }
    }

    /// Whether all but some ascending `columns` are sure to stay at zero.
    fn clears(&self, whole: &Objective<'_>, columns: &[u32]) -> bool {
        const GROUP: usize = 8;
        let (features, least) = (whole.shape.features, whole.penalty.least_threshold());
        let is_clear = |j: usize| {
            self.promise(whole, j) < -self.radius || columns.binary_search(&(j as u32)).is_ok()
        };
        self.slopes.chunks(features + 1).all(|unit| {
            let groups = unit[..features]
                .chunks(GROUP)
                .zip(self.sizes.chunks(GROUP))
                .zip(self.errors.chunks(GROUP));
            (0..).step_by(GROUP).zip(groups).all(|(first, ((slopes, sizes), errors))| {
                // Without a branch for each, a group is tested at once.
                let reaches = slopes.iter().zip(sizes).zip(errors).map(|((slope, size), error)| {
                    slope.abs() + self.radius * size + self.of_rows * error
                });
                reaches.fold(true, |all, reach| all & (reach < least))
                    || (first..first + slopes.len()).all(is_clear)
            })
        })
    }

    /// The columns in use and so many of the most promising others, and whether no other is in doubt.
    fn choose(&self, whole: &Objective<'_>, spare: usize) -> (Vec<u32>, bool) {
        // Those in doubt come first. Of the others, those whose slopes are nearest to their λ₁ will be next.
        let rank = |j: usize| match (
            self.promise(whole, j) + self.radius,
            whole.penalty.term(j).threshold(),
        ) {
            (room, threshold) if room < 0.0 && room.is_finite() && threshold > 0.0 => {
                room * self.sizes[j] / threshold
            }
            (room, _) => room,
        };
        let mut ranked = Vec::from_iter((0..whole.shape.features).map(|j| (rank(j), j as u32)));
        self.in_use.iter().for_each(|&j| ranked[j as usize].0 = f64::INFINITY);
        let count = (self.in_use.len() + spare).min(ranked.len() - 1);
        let (chosen, next, _) = ranked.select_nth_unstable_by(count, |a, b| b.0.total_cmp(&a.0));
        let mut columns = Vec::from_iter(chosen.iter().map(|one| one.1));
        columns.sort_unstable();
        (columns, next.0 <= self.radius)
    }
}

/// The weighted slopes of each row's loss.
fn slopes_of_rows(objective: &Objective<'_>, x: &[f64]) -> Result<Rows> {
    let (data, loss, mut curvatures) =
        (objective.site.data, objective.shape.loss(), vec![0.0; objective.shape.units()]);
    objective.by_rows().each_row(x, |row, scores| {
        _ = loss.row(scores, data.target(row), CurvatureKind::Hessian, &mut curvatures)
    })
}

/// What has been spent on one step of a course.
#[derive(Default)]
pub(super) struct Spent {
    trace: Vec<Iteration>,
    work: Work,
    seconds: f64,
    route: Vec<&'static str>,
    /// The copies that were made.
    copies: usize,
}

impl Spent {
    /// An iteration of a later run, each of whose passes reads a `share` of the data.
    fn lift(&self, at: &Iteration, share: f64) -> Iteration {
        let (number, seconds) =
            (self.trace.len().saturating_sub(1) + at.number, self.seconds + at.seconds);
        Iteration { number, seconds, work: self.work.plus(at.work, share), gap: None, ..*at }
    }

    fn add(&mut self, report: &Report, share: f64) {
        let later = report.trace.iter().skip(usize::from(!self.trace.is_empty()));
        self.trace.extend(Vec::from_iter(later.map(|at| self.lift(at, share))));
        (self.work, self.seconds) =
            (self.work.plus(report.work, share), self.seconds + report.seconds);
        add_new(
            &mut self.route,
            [Stage::Screening.name()].into_iter().chain(report.route.iter().copied()),
        );
    }

    /// Counts the time of a task, and so many passes.
    fn on<T>(&mut self, passes: f64, task: impl FnOnce() -> T) -> T {
        let (started, result) = (Instant::now(), task());
        self.work =
            self.work.plus(Work { passes, gradient_evaluations: passes, hessian_passes: 0.0 }, 1.0);
        self.seconds += started.elapsed().as_secs_f64();
        result
    }

    /// Makes a report tell of all this.
    fn into_report(mut self, report: &mut Report) {
        self.trace.last_mut().into_iter().for_each(|last| last.gap = report.gap);
        (report.trace, report.work, report.seconds, report.route) =
            (self.trace, self.work, self.seconds, self.route);
    }

    pub fn is_any(&self) -> bool {
        !self.trace.is_empty()
    }

    /// Puts any of it before the report of a run on all the columns.
    pub fn precede(mut self, report: &mut Report) {
        if self.is_any() {
            self.add(report, 1.0);
            self.into_report(report);
        }
    }
}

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
            let spare = (whole.summary.rows
                / crate::core::k("RPS", ROWS_PER_SPARE as f64) as usize)
                .clamp(
                    crate::core::k("FS", FEWEST_SPARE as f64) as usize,
                    crate::core::k("MS", MOST_SPARE as f64) as usize,
                )
                .max(screen.in_use.len());
            let (columns, is_complete) = screen.choose(whole, spare << (spent.copies / 2));
            let density = |&j: &u32| {
                if whole.summary.sparse { whole.summary.squares.density(j as usize) } else { 1.0 }
            };
            let share = columns.iter().map(density).sum::<f64>()
                / whole.summary.squares.row_length().0.max(1.0);
            let is_large = share > 0.25
                && share * self.resident.data.features().values().len() as f64 > SMALL_COPY;
            spent.copies += 1;
            let copy = Selection { block: Block::new(&whole.shape, &columns), share, is_complete };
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
        Selection { block, share, is_complete }: Selection,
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
        options.tolerance = if is_complete {
            self.options.tolerance.min(TIGHT)
        } else {
            crate::core::k("LOOSE", LOOSE)
        };
        loop {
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
                if report.status == Status::PrecisionLimit
                    || !is_complete
                    || !screen.clears(whole, &block.columns)
                {
                    return Ok(!is_complete || report.status == Status::Converged);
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
            course.deliver(fit)?;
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
    /// Whether it has all the columns that the slopes call for so far.
    is_complete: bool,
}
