//! Shortcuts for a device that is far from the host. Ranks may differ in their devices and must all
//! take the same steps, so only a process that is alone takes these.

use super::{Objective, Rows};
use crate::backend::Losses;
use crate::backend::card_cg::{CardCg, Constraints, Preconditioner, System};
use crate::core::cg::CgVectors;
use crate::core::vector::scaled;
use crate::{CurvatureKind, Result, Sample};

/// The square of a greater curvature could overflow in single precision.
const MOST_CURVATURE: f64 = 1e12;

impl Objective<'_> {
    pub(super) fn own_losses(&self) -> Option<&dyn Losses> {
        (self.site.group.count() == 1).then(|| &*self.kernels().losses)
    }

    /// Whether a GPU has any of the rows, even if the fit has since turned to the CPU.
    pub fn has_card(&self) -> bool {
        self.fast.losses.is_on_card()
    }

    /// See [`Losses::rows_per_round_trip`].
    pub fn rows_per_round_trip(&self) -> usize {
        self.own_losses().map_or(0, Losses::rows_per_round_trip)
    }

    /// What [`Self::gram`] would give for all columns and the rows of [`Self::survey`], if the
    /// device finds that faster than it would a choice of the rows.
    pub fn gram_of_curvatures(
        &self,
        x: &[f64],
        sample: &Sample,
        kind: CurvatureKind,
    ) -> Result<Option<Vec<f64>>> {
        let Some(losses) = self.own_losses() else { return Ok(None) };
        let rows = self.shard.part_of(sample);
        let mean = self.on_device(x, |x| losses.gram_of_curvatures(x, &rows, kind))?;
        Ok(mean.map(|mean| {
            self.visit(rows.len() as f64);
            scaled(self.normaliser, &mean)
        }))
    }

    /// For each column, in the device's coordinates: the penalty's curvature, plus `damping` times the
    /// square of the column's largest value.
    pub fn penalties_on_device(&self, damping: f64) -> Vec<f64> {
        let on_device = |(j, &size): (usize, &f32)| {
            self.penalty.term(j).curvature() / self.to_device.column(j).0.powi(2)
                + damping * f64::from(size).powi(2)
        };
        self.summary.magnitudes.iter().enumerate().map(on_device).collect()
    }

    /// A place for CG's vectors, if the device has one.
    pub fn card_vectors(&self) -> Result<Option<CardVectors<'_>>> {
        let Self { shape, to_device, penalty, .. } = self;
        let Some(losses) = self.own_losses().filter(|losses| losses.is_on_card()) else {
            return Ok(None);
        };
        // The penalty of a network's biases would not be diagonal in other coordinates.
        let penalties = match shape.is_linear() {
            true => [self.penalties_on_device(0.0), vec![0.0]].concat(),
            false if to_device.is_identity() => {
                (0..shape.dimension()).map(|at| penalty.term(at).curvature()).collect()
            }
            false => return Ok(None),
        };
        if (0..shape.units()).any(|unit| self.is_absent(unit))
            || penalties.iter().any(|&one| one >= MOST_CURVATURE)
        {
            return Ok(None);
        }
        let constraints = Constraints {
            centred: to_device.centred,
            ties: (!to_device.intercept).then(|| self.ties()),
        };
        Ok(losses.cg(constraints)?.map(|device| CardVectors { objective: self, device, penalties }))
    }

    /// How the device's bias moves with each of its weights, and a zero.
    fn ties(&self) -> Vec<f64> {
        let columns = (0..self.shape.features).map(|j| self.to_device.column(j));
        columns.map(|(gain, offset)| offset / gain).chain([0.0]).collect()
    }
}

/// CG's vectors on a card. They are in the device's coordinates, which changes no step of CG as long as the
/// preconditioner is in them too.
pub(crate) struct CardVectors<'a> {
    objective: &'a Objective<'a>,
    pub device: Box<dyn CardCg + 'a>,
    penalties: Vec<f64>,
}

impl CardVectors<'_> {
    /// Sets the matrix to the curvature of a sample at `x`, or to that of the rows that it was `thinned` to.
    /// For `damping` see [`Objective::penalties_on_device`], and for `goal` [`System`].
    pub fn load(
        &mut self,
        (x, sample, kind): (&[f64], &Sample, CurvatureKind),
        thinned: Option<&Rows>,
        [damping, goal]: [f64; 2],
    ) -> Result<()> {
        let (objective, penalties) = (self.objective, self.penalties.clone());
        let diagonal = match damping > 0.0 {
            true => [objective.penalties_on_device(damping), vec![0.0]].concat(),
            false => penalties.clone(),
        };
        let (sample, thinned) =
            (&objective.shard.part_of(sample), thinned.map(|rows| (&*rows.weighted, rows.share)));
        let factor = objective.normaliser;
        objective.on_device(x, |x| {
            self.device.load(&System {
                x,
                sample,
                kind,
                factor,
                thinned,
                penalties,
                diagonal,
                goal,
            })
        })
    }

    /// Makes the preconditioner the identity of the method's coordinates.
    pub fn drop_preconditioner(&mut self) -> Result<()> {
        let Objective { shape, to_device, .. } = self.objective;
        if to_device.is_identity() {
            return Ok(());
        }
        let inverses = (0..shape.features)
            .map(|j| to_device.column(j).0.powi(2))
            .chain([to_device.intercept.into()]);
        let (means, inverses) = (&scaled(-1.0, &self.objective.ties()), &Vec::from_iter(inverses));
        self.device.precondition(Preconditioner::Given { means, inverses })
    }
}

impl CgVectors for CardVectors<'_> {
    fn start(&mut self, gradient: &[f64]) -> Result<f64> {
        let to_device = &self.objective.to_device;
        if to_device.is_identity() {
            return self.device.start(gradient);
        }
        let mut gradient = gradient.to_vec();
        to_device.unpull(&mut gradient);
        self.device.start(&gradient)
    }

    fn multiply(&mut self) -> Result<f64> {
        self.device.multiply()
    }

    fn advance(&mut self, alpha: f64) -> f64 {
        self.device.advance(alpha)
    }

    fn turn(&mut self, beta: f64) {
        self.device.turn(beta);
    }

    /// The device's rounding errors stray into what the objective ignores, so that is taken off.
    fn finish(&mut self, t: f64) -> Result<Vec<f64>> {
        let mut step = self.device.finish(t)?;
        self.objective.to_device.unpush(&mut step);
        self.objective.to_device.project(&mut step);
        Ok(step)
    }
}
