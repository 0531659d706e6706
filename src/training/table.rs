//! A fit to the limit of rounding, and its table of coefficients.

use super::notices::{feature_names, listed};
use super::{Observer, Training};
use crate::certificate::separation::Support;
use crate::core::add_new;
use crate::core::tuning::LARGEST_MATRIX;
use crate::inference::uncertainties;
use crate::objective::Objective;
use crate::optim::{Aim, Stage};
use crate::resident::Place;
use crate::{Coefficient, Fit, Result, Solution, Statistics, Status, Storage, Uncertainty};

impl Training<'_> {
    /// Makes a fit of a solution. If a summary or f64 storage asks for that, it is first carried on to
    /// the limit of rounding.
    pub(super) fn finish(
        &self,
        (objective, place): (&Objective<'_>, &Place<'_>),
        solution: &mut Solution,
        observer: Observer<'_>,
    ) -> Result<Fit> {
        let in_f64 = self.resident.device.storage == Storage::F64;
        let obstacle = obstacle(objective, solution.report.status, in_f64);
        if obstacle.is_some() || !self.summary {
            if obstacle.is_none() && in_f64 && !self.is_on_path {
                Self::polish(objective, solution)?;
            }
            self.shorten(objective, solution, observer)?;
            self.audit(objective, solution)?;
            if self.standardize && solution.report.status == Status::Converged {
                // The minimum moves by only the square of this error, so the weights stand.
                let tolerated = self.options.tolerance * solution.report.objective / 4.0;
                solution.report.objective +=
                    objective.precision().error_of_standardising(&solution.x, tolerated)?;
            }
            let mut fit = self.describe((objective, place), solution)?;
            obstacle.iter().for_each(|obstacle| self.tabulate_without_errors(&mut fit, obstacle));
            fit.statistics = self.statistics(objective, &solution.x, None)?;
            return Ok(fit);
        }
        if in_f64 {
            return self.summarise((objective, place), solution, observer);
        }
        let group = objective.site.group;
        let resident = group.agree(self.resident.in_f64())?;
        let training = Training { resident: &resident, memo: None, ..self.clone() };
        let precise = training.objective(&resident.home, group)?;
        let x = precise.point_of(objective.to_model(&solution.x));
        let after = training.run(&precise, (x, Aim::Confirm), observer)?;
        add_new(&mut solution.report.route, [Stage::Double.name()]);
        solution.report.count_too(&after.report);
        solution.go_on_to(after);
        training.summarise((&precise, place), solution, observer)
    }

    fn summarise(
        &self,
        (objective, place): (&Objective<'_>, &Place<'_>),
        solution: &mut Solution,
        observer: Observer<'_>,
    ) -> Result<Fit> {
        Self::polish(objective, solution)?;
        let is_free = objective.penalty.is_none();
        let support =
            is_free.then(|| self.drop_aliased(objective, solution, observer)).transpose()?;
        let mut fit = self.describe((objective, place), solution)?;
        fit.statistics = self.statistics(objective, &solution.x, support.as_ref())?;
        match (support, fit.statistics) {
            (Some(support), Some(statistics)) => {
                let found =
                    uncertainties(objective, (&solution.x, &support), (&statistics, self.robust))?;
                self.tabulate(&mut fit, &found, &support);
            }
            (None, Some(_)) => self.tabulate_without_errors(&mut fit, PENALISED),
            (_, None) => self.tabulate_without_errors(&mut fit, "this loss is no likelihood"),
        }
        Ok(fit)
    }

    /// `support` is that of an unpenalised optimum.
    fn statistics(
        &self,
        objective: &Objective<'_>,
        x: &[f64],
        support: Option<&Support>,
    ) -> Result<Option<Statistics>> {
        let has_any = self.summary
            && objective.shape.is_linear()
            && objective.shape.loss().facts().likelihood.is_some();
        has_any
            .then(|| Statistics::of(objective, x, support.map(|support| support.kept.len())))
            .transpose()
    }

    fn tabulate(&self, fit: &mut Fit, found: &[Option<Uncertainty>], support: &Support) {
        // The first class that occurs is the baseline of the others.
        let (stride, units) = (fit.model.shape().stride(), fit.model.shape().units());
        let is_shown =
            |unit: usize| units == 1 || support.kept.iter().any(|at| at / stride == unit);
        let mut aliased = Vec::new();
        for (at, mut row) in self.table(fit).into_iter().filter(|(at, _)| is_shown(at / stride)) {
            let is_aliased = !support.kept.contains(&at);
            aliased.extend(is_aliased.then(|| row.name.clone()));
            row.estimate = row.estimate.filter(|_| !is_aliased && !support.adrift.contains(&at));
            fit.coefficients.push(Coefficient { uncertainty: found[at], ..row });
        }
        if !aliased.is_empty() {
            let names = listed(&aliased);
            fit.notices
                .push(format!("aliased with earlier columns, and so given no estimate: {names}"));
        }
        if support.adrift.is_empty() && found.iter().all(Option::is_none) {
            fit.notices.push(
                "there are no standard errors: no row is left over to show the dispersion".into(),
            );
        }
    }

    pub(super) fn tabulate_without_errors(&self, fit: &mut Fit, obstacle: &str) {
        if self.summary {
            fit.coefficients = self.table(fit).into_iter().map(|(_, row)| row).collect();
            fit.notices.push(format!("there are no standard errors: {obstacle}"));
        }
    }

    /// The estimates of a linear model, each with its position among the parameters.
    fn table(&self, Fit { model, .. }: &Fit) -> Vec<(usize, Coefficient)> {
        let (shape, names) = (model.shape(), feature_names(self.resident.data));
        let order = (self.intercept.then_some(shape.features).into_iter()).chain(0..shape.features);
        let row = |(unit, column): (usize, usize)| {
            let (at, own) = (unit * shape.stride() + column, &names[column]);
            let name = if shape.units() > 1 {
                format!("{}:{own}", model.classes()[unit])
            } else {
                own.clone()
            };
            (at, Coefficient { name, estimate: Some(model.parameters()[at]), uncertainty: None })
        };
        let units = 0..if shape.is_linear() { shape.units() } else { 0 };
        units.flat_map(|unit| order.clone().map(move |column| (unit, column))).map(row).collect()
    }
}

/// Why a fit cannot be carried on to the limit of rounding, if it cannot.
fn obstacle(objective: &Objective<'_>, status: Status, in_f64: bool) -> Option<String> {
    let is_large = objective.shape.dimension() > LARGEST_MATRIX;
    match status {
        _ if !objective.shape.is_convex() => Some("the problem is not convex".into()),
        _ if !objective.penalty.is_none() && (!in_f64 || is_large) => Some(PENALISED.into()),
        _ if is_large => Some(format!("they are given for up to {LARGEST_MATRIX} parameters")),
        Status::Converged | Status::PrecisionLimit => None,
        _ => Some("the fit did not converge".into()),
    }
}

const PENALISED: &str = "a penalty biases the estimates, so they would mislead; fit with a lambda of 0, no L1 and no bounds to get them";
