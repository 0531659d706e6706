//! The units in which a network learns real targets.
//!
//! A network's penalty is on all its weights and biases. On the targets as given, it would keep the scores
//! from a large mean, and outweigh the loss of tiny targets. Single precision would also lose the digits that
//! follow a large mean. So the scores are measured from the best constant, and targets that are smaller than 1
//! are scaled up to that. Larger ones keep their scale, and the penalty its usual meaning.

use std::ops::ControlFlow;

use crate::core::group::Group;
use crate::objective::Constant;
use crate::predictor::Shape;
use crate::training::Observer;
use crate::{Dataset, Fit, Iteration, Model, Progress, Result, Sample};

pub(super) struct Units {
    /// Empty for classes.
    outputs: Vec<Output>,
    /// Under the squared error, the targets are shifted. Under other losses, the offsets are.
    shifts_targets: bool,
    /// The loss of the targets as given, over that in these units.
    loss: f64,
}

/// A score as given is `gain` times that in these units, plus `base`. A target is `size` times its own.
#[derive(Clone, Copy)]
struct Output {
    gain: f64,
    base: f64,
    size: f64,
}

impl Units {
    pub fn of(data: &Dataset<'_>, shape: &Shape, rows: &Sample, group: &dyn Group) -> Result<Self> {
        let (loss, facts) = (shape.loss(), shape.loss().facts());
        let mut weight = [rows.iter().map(|row| data.weight(row)).sum()];
        group.sum(&mut weight)?;
        let Some(domain) = facts.takes.domain().filter(|_| weight[0] > 0.0) else {
            return Ok(Self { outputs: Vec::new(), shifts_targets: false, loss: 1.0 });
        };
        group.agree(data.check_targets(domain))?;
        let mean = |term: &dyn Fn(usize) -> f64| {
            let mut sum = [rows.iter().map(|row| data.weight(row) * term(row)).sum()];
            group.sum(&mut sum).map(|()| sum[0] / weight[0])
        };
        let constant =
            |output| Ok(Constant::new((data, output), (rows, weight[0]), loss, group)?.score);
        let constants: Vec<f64> = (0..shape.outputs()).map(constant).collect::<Result<_>>()?;
        let or_one = |size: f64| if size.is_normal() { size } else { 1.0 };

        if facts.is_quadratic() {
            let variance = |(targets, &constant): (&[f64], &f64)| {
                mean(&|row| (targets[row] - data.offset(row) - constant).powi(2))
            };
            let variances: Vec<f64> =
                data.target_columns().zip(&constants).map(variance).collect::<Result<_>>()?;
            // Several targets are brought to one spread, or the widest would be the only one to be learnt.
            let common = or_one(variances.iter().sum::<f64>() / variances.len() as f64);
            let output = |(variance, base): (f64, f64)| {
                let size = or_one((variance / common.max(1.0)).sqrt());
                Output { gain: size, base, size }
            };
            let outputs = variances.into_iter().zip(constants).map(output).collect();
            return Ok(Self { outputs, shifts_targets: true, loss: common.min(1.0) });
        }
        let outputs = shape.outputs() as f64;
        let base = constants.iter().sum::<f64>() / outputs;
        // Under a log link, a scale of the targets is a shift of the scores. A caller's loss has no such rule.
        let (size, loss) = match facts.likelihood {
            None => (1.0, 1.0),
            Some(_) => {
                let sum = mean(&|row| data.target_columns().map(|targets| targets[row]).sum())?;
                let size = or_one(sum / outputs).min(1.0);
                (size, or_one(loss.at(size.ln(), 2.0 * size)[0] / loss.at(0.0, 2.0)[0]))
            }
        };
        let outputs = vec![Output { gain: 1.0, base, size }; shape.outputs()];
        Ok(Self { outputs, shifts_targets: false, loss })
    }

    /// The data in these units, unless they are classes.
    pub fn data<'a>(&self, given: &Dataset<'a>) -> Result<Option<Dataset<'a>>> {
        let Some(first) = self.outputs.first() else { return Ok(None) };
        let rows = 0..given.features().rows();
        let column = |(targets, output): (&[f64], &Output)| {
            let shift =
                |row| if self.shifts_targets { output.base + given.offset(row) } else { 0.0 };
            Vec::from_iter(rows.clone().map(|row| (targets[row] - shift(row)) / output.size))
        };
        let columns = given.target_columns().zip(&self.outputs).map(column).collect();
        let mut data = given.clone().with_target_columns(columns)?;
        let offset = |row| given.offset(row) + first.base - first.size.ln();
        data.offsets = (!self.shifts_targets).then(|| Vec::from_iter(rows.map(offset)).into());
        Ok(Some(data))
    }

    pub fn model_to_own(&self, model: &Model) -> Model {
        self.with_scores(model, |&Output { gain, base, .. }| (1.0 / gain, -base / gain))
    }

    fn model_as_given(&self, model: &Model) -> Model {
        self.with_scores(model, |output| (output.gain, output.base))
    }

    /// The model whose scores are each times a gain, plus a base.
    fn with_scores(&self, model: &Model, map: impl Fn(&Output) -> (f64, f64)) -> Model {
        let (last, mut parameters) = (model.shape().last(), model.parameters().to_vec());
        let units = parameters[last.range()].chunks_mut(last.stride());
        for (unit, (gain, base)) in units.zip(self.outputs.iter().map(map)) {
            unit.iter_mut().for_each(|weight| *weight *= gain);
            unit[last.inputs] += base;
        }
        model.with_parameters(parameters)
    }

    fn iteration_as_given(&self, at: &Iteration) -> Iteration {
        let [objective, validation_loss] =
            [at.objective, at.validation_loss].map(|value| value.map(|value| self.loss * value));
        Iteration { objective, validation_loss, ..*at }
    }

    /// Lets an observer see a fit in the units that were given.
    pub fn show(&self, progress: &Progress<'_>, observer: Observer<'_>) -> ControlFlow<()> {
        observer(&Progress {
            iteration: &self.iteration_as_given(progress.iteration()),
            objective: &|| progress.objective().map(|value| self.loss * value),
            model: &|| self.model_as_given(&progress.model()),
        })
    }

    pub fn fit_as_given(&self, mut fit: Fit) -> Fit {
        fit.model = self.model_as_given(&fit.model);
        fit.report.objective *= self.loss;
        fit.report.trace.iter_mut().for_each(|at| *at = self.iteration_as_given(at));
        fit.report.best.iter_mut().for_each(|best| best.validation_loss *= self.loss);
        fit
    }
}
