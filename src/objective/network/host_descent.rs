//! A network's steps, taken by the host from any backend's gradients. This serves the reference
//! backend, and rows that are shared among devices or processes. The other descents are tested
//! against it.

use super::Network;
use crate::backend::descent::{
    Completion, Descent, Inverse, Outcome, Pace, Part, Pending, Round, through_matrix,
};
use crate::core::vector::{add_scaled, dot, is_finite};
use crate::{Result, Sample};

pub(super) struct HostDescent<'a> {
    objective: Network<'a>,
    completion: Completion,
    x: Vec<f64>,
    average: Vec<f64>,
    momentum: Vec<f64>,
}

impl<'a> HostDescent<'a> {
    pub fn new(objective: Network<'a>, completion: Completion) -> Self {
        let [x, average, momentum] = Default::default();
        Self { objective, completion, x, average, momentum }
    }

    /// The mean weighted loss of a batch, and the gradient of the objective on it.
    fn gradient(&self, batch: &Sample) -> Result<(f64, Vec<f64>)> {
        let (objective, x, mut gradient) = (self.objective, &self.x, vec![0.0; self.x.len()]);
        let loss = objective.shard.mean(x, batch, &mut gradient, |part, out| {
            objective.kernels().losses.gradient(x, part, out)
        })?;
        gradient.iter_mut().for_each(|g| *g *= self.completion.share);
        if let Some((first, later)) = &self.completion.penalty {
            let (layer, mut pull) = (&objective.shape.layers[0], x.clone());
            through_matrix(layer, &mut pull, |weights| first.times(weights));
            let (hidden, last) = pull.split_at_mut(objective.shape.last().start);
            for (part, curvature) in [&mut hidden[layer.range().end..], last].into_iter().zip(later)
            {
                part.iter_mut().for_each(|x| *x *= f64::from(*curvature));
            }
            add_scaled(&mut gradient, 1.0, &pull);
        }
        Ok((loss, gradient))
    }

    fn step(&mut self, batch: &Sample, pace: Pace, inverses: &[Inverse]) -> Result<f64> {
        if !is_finite(&self.x) {
            return Ok(f64::NAN);
        }
        let ((loss, mut v), beta) = (self.gradient(batch)?, f64::from(pace.momentum));
        for (m, g) in self.momentum.iter_mut().zip(&mut v) {
            *m = beta * *m + (1.0 - beta) * *g;
            *g = beta * *m + (1.0 - beta) * *g;
        }
        let mut solved = v.clone();
        for (layer, inverse) in self.objective.shape.layers.iter().zip(inverses) {
            inverse.apply(layer, &mut solved);
            let t = pace.stride(inverse, dot(&v[layer.range()], &solved[layer.range()]));
            let is_last = layer.range().end == self.x.len();
            for (at, i) in layer.range().enumerate() {
                let decay =
                    if is_last && at % layer.stride() == layer.inputs { 0.0 } else { pace.decay };
                self.x[i] -= f64::from(t) * solved[i] + f64::from(decay) * self.x[i];
                self.average[i] += f64::from(pace.averaging) * (self.x[i] - self.average[i]);
            }
        }
        Ok(loss * batch.len() as f64)
    }
}

impl Descent for HostDescent<'_> {
    fn set(&mut self, state: [&[f64]; 3]) -> Result<()> {
        [self.x, self.average, self.momentum] = state.map(Vec::from);
        Ok(())
    }

    fn run(&mut self, round: &Round<'_>) -> Result<Pending> {
        let steps = round.steps.iter().map(|(batch, pace)| self.step(batch, *pace, round.inverses));
        let loss = steps.sum::<Result<f64>>()?;
        let moments = match round.survey.is_empty() || !is_finite(&self.x) {
            true => Vec::new(),
            false => self.objective.moments_on_device(&self.x, round.survey, round.seed)?,
        };
        Ok(Outcome { loss, moments }.at_hand())
    }

    fn get(&mut self, part: Part) -> Result<Vec<f64>> {
        Ok([&self.x, &self.average, &self.momentum][part as usize].clone())
    }
}
