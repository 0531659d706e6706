//! The end of a fit in double precision, and its table of coefficients.

use super::{Observer, Training};
use crate::core::group::Group;
use crate::core::tuning::LARGEST_MATRIX;
use crate::inference::{Aliased, polish, uncertainties};
use crate::objective::Objective;
use crate::training::notices::{feature_names, listed};
use crate::{Coefficient, Fit, Report, Result, Status, Storage};

impl Training<'_> {
    /// Carries a fit that reached `x` on to the limit of rounding, if a summary or f64 storage asks
    /// for that, and gives it its table.
    pub(super) fn finish(
        &self,
        fit: &mut Fit,
        (objective, x): (&Objective<'_>, Vec<f64>),
        group: &dyn Group,
        observer: Observer<'_>,
    ) -> Result<()> {
        let (shape, in_f64) = (&objective.shape, self.resident.device.storage == Storage::F64);
        let obstacle = match fit.report.status {
            _ if !shape.is_convex() => Some("the problem is not convex".into()),
            _ if !objective.penalty.is_none()
                && (!in_f64 || shape.dimension() > LARGEST_MATRIX) =>
            {
                Some(PENALISED.into())
            }
            _ if shape.dimension() > LARGEST_MATRIX => {
                Some(format!("they are given for up to {LARGEST_MATRIX} parameters"))
            }
            Status::Converged | Status::PrecisionLimit => None,
            _ => Some("the fit did not converge".to_string()),
        };
        match obstacle {
            Some(obstacle) => self.tabulate_without_errors(fit, &obstacle),
            None if in_f64 => self.polish(fit, objective, x)?,
            None if self.summary => {
                let place = self.resident.in_f64();
                let training = Self { starts_warm: true, ..self.clone() };
                let objective = training.objective(&place, group)?;
                let (_, again) = self.solve(&objective, x, observer)?;
                fit.report.count_too(&again.report);
                let Report { status, objective: value, gap, .. } = again.report;
                (fit.report.status, fit.report.objective, fit.report.gap) = (status, value, gap);
                self.polish(fit, &objective, again.x)?;
            }
            None => {}
        }
        Ok(())
    }

    fn polish(&self, fit: &mut Fit, objective: &Objective<'_>, mut x: Vec<f64>) -> Result<()> {
        let aliased = if self.summary { Aliased::Zero } else { Aliased::LeastNorm };
        let (polished, report) = (polish(objective, &mut x, aliased)?, &mut fit.report);
        report.work.passes += polished.passes;
        // Columns that are all but dependent count as aliased, though the fit may have had a use for them.
        let rise =
            (polished.value - report.objective) / report.objective.max(objective.least_scale());
        let gap = report.gap.map(|gap| gap + rise.max(0.0));
        if rise > 1e-12 && gap.is_none_or(|gap| gap > self.options.tolerance) {
            if !self.summary {
                return Ok(());
            }
            report.status = Status::PrecisionLimit;
        }
        (report.objective, report.gap) = (polished.value, gap);
        fit.model = self.model(objective, &x);
        let support = match (polished.support, objective.shape.loss().facts().likelihood) {
            _ if !self.summary => return Ok(()),
            (Some(support), Some(_)) => support,
            (_, likelihood) => {
                let obstacle = likelihood.map_or("this loss is no likelihood", |_| PENALISED);
                self.tabulate_without_errors(fit, obstacle);
                return Ok(());
            }
        };
        let found = uncertainties(objective, &x, &support)?;
        // The first class that occurs is the baseline of the others.
        let (stride, units) = (objective.shape.stride(), objective.shape.units());
        let is_shown =
            |unit: usize| units == 1 || support.all.kept.iter().any(|at| at / stride == unit);
        let mut aliased = Vec::new();
        for (at, mut row) in self.table(fit).into_iter().filter(|(at, _)| is_shown(at / stride)) {
            let is_aliased = !support.all.kept.contains(&at);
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
        Ok(())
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
        let units = 0..if shape.problem.is_network() { 0 } else { shape.units() };
        units.flat_map(|unit| order.clone().map(move |column| (unit, column))).map(row).collect()
    }
}

const PENALISED: &str = "a penalty biases the estimates, so they would mislead; fit with a lambda of 0 and no L1 to get them";
