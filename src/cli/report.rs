//! The result of `train`, for people and for programs.

use std::fmt::Display;
use std::path::Path;

use serde_json::{Value, json};

use super::arguments::name_of;
use super::console::grouped;
use super::table;
use crate::data::spec::DataSpec;
use crate::data::table::{Field, Role};
use crate::{
    Backend, BestEpoch, Fit, GapKind, Iteration, Method, Metrics, Options, Problem, Status,
    Storage, Validation,
};

pub const TRACE_HEADER: &str = "iteration,seconds,passes,hessian_passes,gradient_evaluations,\
    objective,gap,sample_size,curvature_sample_size,inner_steps,radius,validation_loss";

/// A CSV cell that may be empty.
pub fn cell(value: Option<f64>) -> String {
    value.map(|value| format!("{value:?}")).unwrap_or_default()
}

pub fn trace_row(at: &Iteration) -> String {
    let work = at.work;
    let cells: [&dyn Display; 12] = [
        &at.number,
        &at.seconds,
        &work.passes,
        &work.hessian_passes,
        &work.gradient_evaluations,
        &cell(at.objective),
        &cell(at.gap),
        &at.sample_size,
        &at.curvature_sample_size,
        &at.inner_steps,
        &cell(at.radius),
        &cell(at.validation_loss),
    ];
    cells.map(ToString::to_string).join(",")
}

pub fn describe_metrics(metrics: &Metrics) -> String {
    if let Metrics { deviance: Some(deviance), rmse: Some(rmse), mae: Some(mae), .. } = *metrics {
        let [deviance, rmse, mae] = [deviance, rmse, mae].map(table::number);
        return format!("mean deviance {deviance}, RMSE {rmse}, MAE {mae}");
    }
    let log_loss = Some(metrics.log_loss)
        .filter(|loss| !loss.is_nan())
        .map(|loss| format!(", log loss {loss:.5}"));
    let auc = metrics.auc.map(|auc| format!(", AUC {auc:.4}"));
    format!(
        "accuracy {:.4}{}{}",
        metrics.accuracy,
        log_loss.unwrap_or_default(),
        auc.unwrap_or_default()
    )
}

fn describe_best(BestEpoch { epoch, validation_loss, .. }: BestEpoch) -> String {
    let (loss, epoch) = (table::number(validation_loss), (100.0 * epoch).round() / 100.0);
    format!("loss {loss} at the best epoch, {epoch}, whose model this is")
}

/// `object` with the keys of `more`.
fn merged(mut object: Value, more: Value) -> Value {
    if let (Value::Object(object), Value::Object(more)) = (&mut object, more) {
        object.extend(more);
    }
    object
}

fn metrics_json(metrics: &Metrics) -> Value {
    if metrics.deviance.is_some() {
        return json!({ "deviance": metrics.deviance, "rmse": metrics.rmse, "mae": metrics.mae });
    }
    let auc = metrics.auc.map(|auc| json!({ "auc": auc })).unwrap_or_default();
    merged(json!({ "accuracy": metrics.accuracy, "log_loss": metrics.log_loss }), auc)
}

/// What a column became, without the levels and means that only the model needs.
fn column_json(field: &Field) -> Value {
    let (role, details) = match &field.role {
        Role::Label => ("label", json!({})),
        Role::Weight => ("weight", json!({})),
        Role::Offset => ("offset", json!({})),
        Role::Exposure => ("exposure", json!({})),
        Role::LeftOut { reason } => ("left_out", json!({ "reason": reason })),
        Role::Number(number) => ("number", json!({ "missing": number.missing })),
        Role::Date(date) => ("date", json!({ "missing": date.missing })),
        Role::Factor(factor) => {
            ("factor", json!({ "missing": factor.missing, "levels": factor.levels.len() }))
        }
    };
    merged(json!({ "name": field.name, "role": role, "features": field.role.features() }), details)
}

fn strengths(lambda: f64, l1: f64) -> String {
    if l1 > 0.0 {
        format!("lambda {lambda:.3e}, l1 {l1:.3e}")
    } else {
        format!("lambda {lambda:.3e}")
    }
}

pub struct Outcome<'a> {
    pub spec: &'a DataSpec,
    pub fit: &'a Fit,
    pub options: &'a Options,
    pub storage: Storage,
    pub rows: usize,
    pub load_seconds: f64,
    pub solve_seconds: f64,
    pub test: Option<Metrics>,
    pub validations: &'a [Validation],
    /// Warnings from before the fit.
    pub doubts: &'a [String],
    pub saved: Option<&'a Path>,
    pub checkpoint: Option<&'a Path>,
}

impl Outcome<'_> {
    /// Whether a run ended as it was meant to. A network that is given `--epochs` is meant to use them up.
    fn is_as_asked(&self, status: Status) -> bool {
        let Fit { model, report, .. } = self.fit;
        let has_epochs = self.options.epochs.is_some() && !model.shape().is_linear();
        match status {
            Status::MaxPasses => has_epochs && report.work.passes < self.options.max_passes,
            _ => matches!(status, Status::Converged | Status::EarlyStop),
        }
    }

    fn is_held_to_f32(&self) -> bool {
        self.fit.device.backend == Backend::Gpu && self.storage != Storage::Auto
    }

    /// What to say of a fit that met a limit, unless a longer one is known to be safe.
    fn overfitting(&self) -> Option<&'static str> {
        let Fit { model, report, .. } = self.fit;
        match report.best {
            // The last iteration was cut short, so the one before it speaks too.
            Some(best) if best.iteration + 2 >= report.trace.len() => None,
            Some(_) => Some(
                "the model is that of the best epoch; the validation loss has not fallen since",
            ),
            None if model.shape().is_linear() || report.trace.len() <= 2 => None,
            None => Some(
                "a network seldom converges, and may overfit on the way; --validation-fraction 0.1 keeps the \
                 model that does best on held-out rows",
            ),
        }
    }

    /// How the fit ended, for people.
    fn ending(&self) -> String {
        match (self.fit.report.status, self.options.epochs) {
            (Status::MaxPasses, Some(epochs)) if self.is_as_asked(Status::MaxPasses) => {
                format!("finished {epochs} epoch{}", if epochs == 1.0 { "" } else { "s" })
            }
            (status, _) => status.to_string(),
        }
    }

    pub fn warnings(&self) -> Vec<String> {
        let Fit { model, report, notices, lambda, l1, .. } = self.fit;
        let may_drift = model.shape().is_convex() && model.shape().loss().facts().has_tails();
        let remedy = match (report.status, self.options.method) {
            (Status::Converged | Status::EarlyStop, _) => None,
            (Status::MaxPasses, _) if self.is_as_asked(report.status) => None,
            (Status::Interrupted | Status::MaxSeconds, _) if self.checkpoint.is_some() => {
                Some("the same command goes on from the checkpoint")
            }
            (Status::MaxPasses | Status::MaxSeconds, _) if let Some(risk) = self.overfitting() => {
                Some(risk)
            }
            (Status::Interrupted, _) => Some("--warm-start goes on from a saved model"),
            (Status::PrecisionLimit, Method::Sgd | Method::Svrg | Method::Adam) => {
                Some("the steps overflowed or stalled; try a smaller --step-size")
            }
            (Status::PrecisionLimit, _)
                if lambda + l1 == 0.0 && may_drift && !notices.is_empty() =>
            {
                Some("there may be no minimum to converge to; give --lambda a value above 0")
            }
            (Status::PrecisionLimit, _) if self.is_held_to_f32() => {
                Some("f32 can show no more; loosen --tol, or let --storage auto end the fit in f64")
            }
            (Status::PrecisionLimit, _) => {
                Some("rounding errors hide any further gain; loosen --tol or raise --lambda")
            }
            (Status::MaxPasses, Method::Astr)
                if model.problem() == Problem::Nls && *lambda == 0.0 =>
            {
                Some(
                    "without a penalty, nls can gain for ever as rare features' weights grow; give -c 1",
                )
            }
            (Status::MaxPasses, Method::Astr)
                if self.is_held_to_f32() && model.shape().is_convex() =>
            {
                Some("f32 may be too coarse here; --storage auto ends the fit in f64")
            }
            (Status::MaxPasses, Method::Astr) => {
                Some("raise --max-passes or --lambda, or try --standardize")
            }
            (Status::MaxPasses, _) => Some("raise --max-passes, or use --method astr"),
            (Status::MaxSeconds, _) => Some("raise --max-seconds"),
        };
        let mut warnings = Vec::from_iter(self.doubts.iter().chain(notices).cloned());
        warnings
            .extend(remedy.map(|remedy| format!("not converged ({}): {remedy}", report.status)));
        for Validation { lambda, l1, status, .. } in
            self.validations.iter().filter(|row| !self.is_as_asked(row.status))
        {
            warnings
                .push(format!("a fold at {} did not converge ({status})", strengths(*lambda, *l1)));
        }
        if let [first, _, .., last] = self.validations
            && [first, last].iter().any(|end| (end.lambda, end.l1) == (*lambda, *l1))
        {
            warnings.push(match first.l1 == last.l1 {
                true => {
                    "the best lambda is at an end of those tried; --lambdas can look further".into()
                }
                false => "the best l1 is at an end of those tried".into(),
            });
        }
        warnings
    }

    pub fn json(&self, more: Value) -> Value {
        let Fit { model, report, device, .. } = self.fit;
        let mut result = json!({
            "status": report.status.to_string(),
            "objective": report.objective,
            "gap": report.gap,
            "gap_kind": report.gap_kind.map(|kind| kind.to_string()),
            "route": report.route,
            "problem": model.problem(),
            "method": name_of(&self.options.method),
            "lambda": self.fit.lambda,
            "data": self.spec.to_string(),
            "rows": self.rows,
            "features": model.features(),
            "classes": model.classes(),
            "iterations": report.trace.len() - 1,
            "passes": report.work.passes,
            "hessian_passes": report.work.hessian_passes,
            "gradient_evaluations": report.work.gradient_evaluations,
            "round_trips": self.fit.round_trips,
            "load_seconds": self.load_seconds,
            "solve_seconds": self.solve_seconds,
            "device": { "backend": device.backend.to_string(), "name": device.name },
            "warnings": self.warnings(),
        });
        if let Some(encoding) = &model.schema().encoding {
            result["columns"] = encoding.0.iter().map(column_json).collect();
        }
        if let Some(counts) = super::devices::gpu_json(self.fit) {
            result["gpu"] = counts;
        }
        if let Some(activation) = model.activation() {
            let hidden = model.shape().layers[1..].iter().map(|layer| layer.inputs);
            (result["hidden"], result["activation"]) = (hidden.collect(), activation.name().into());
        }
        if let Some(BestEpoch { epoch, validation_loss, .. }) = report.best {
            result["best_epoch"] =
                if epoch.fract() == 0.0 { (epoch as u64).into() } else { epoch.into() };
            result["validation_loss"] = validation_loss.into();
        }
        if self.fit.l1 > 0.0 {
            (result["l1"], result["nonzero"]) = (self.fit.l1.into(), model.nonzero().into());
        }
        if model.problem() == Problem::Tweedie {
            result["power"] = model.shape().loss().parameter.into();
        }
        if !self.fit.coefficients.is_empty() {
            result["coefficients"] =
                self.fit.coefficients.iter().map(table::coefficient_json).collect();
        }
        if let Some(statistics) = self.fit.statistics {
            result["statistics"] = table::statistics_json(statistics);
        }
        if let Some(test) = &self.test {
            result["test"] = metrics_json(test);
        }
        if !self.validations.is_empty() {
            let simplest = Validation::strongest_within_one_error(self.validations);
            let row = |row: &Validation| {
                merged(
                    json!({
                        "lambda": row.lambda,
                        "l1": row.l1,
                        "status": row.status.to_string(),
                        "nonzero": row.nonzero,
                        "standard_error": row.standard_error,
                        "strongest_within_one_error": simplest.is_some_and(|own| std::ptr::eq(own, row)),
                    }),
                    metrics_json(&row.metrics),
                )
            };
            result["cross_validation"] = self.validations.iter().map(row).collect();
        }
        merged(result, more)
    }

    pub fn summary(&self) -> String {
        let Fit { model, report, device, lambda, l1, round_trips, .. } = self.fit;
        let mut text =
            table::of_validations(self.validations, self.fit) + &table::of_coefficients(self.fit);
        let gap = match report.gap {
            _ if !model.shape().is_convex() && report.status == Status::Converged => {
                ", at a stationary point".into()
            }
            Some(gap) if model.shape().is_convex() => {
                let estimated = report.gap_kind == Some(GapKind::Estimated);
                let how = if estimated { "estimated, not proved, to be " } else { "" };
                format!(", {how}within {gap:.1e} of the minimum (relative)")
            }
            _ => String::new(),
        };
        let trips = if device.backend == Backend::Gpu {
            format!(", {round_trips} round trips")
        } else {
            String::new()
        };
        let (work, decimals) =
            (report.work, (9.0 - report.objective.log10().floor()).clamp(0.0, 9.0) as usize);
        let lines = [
            (
                "data",
                Some(format!(
                    "{}, {} rows, read in {:.2} s",
                    self.spec,
                    grouped(self.rows),
                    self.load_seconds
                )),
            ),
            ("problem", Some(format!("{}, {}", model.shape(), strengths(*lambda, *l1)))),
            ("device", Some(format!("{} ({})", device.backend, device.name))),
            (
                "status",
                Some(format!(
                    "{} in {:.3} s with {}",
                    self.ending(),
                    self.solve_seconds,
                    name_of(&self.options.method)
                )),
            ),
            (
                "work",
                Some(format!(
                    "{:.1} passes, {:.1} Hessian passes{trips}",
                    work.passes, work.hessian_passes
                )),
            ),
            ("objective", Some(format!("{:.decimals$}{gap}", report.objective))),
            ("validation", report.best.map(describe_best)),
            ("weights", (*l1 > 0.0).then(|| format!("{} are not zero", grouped(model.nonzero())))),
            ("test", self.test.as_ref().map(describe_metrics)),
            (
                "model",
                Some(self.saved.map_or("not saved; -o FILE saves it".into(), |path| {
                    path.display().to_string()
                })),
            ),
        ];
        text.extend(
            lines.into_iter().filter_map(|(name, line)| Some(format!("{name:<10} {}\n", line?))),
        );
        text
    }
}
