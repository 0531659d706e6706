//! The Hessian on a block of parameters, both as a matrix and as the rows that it came from.

use faer::MatRef;

use super::full::{self, Fill};
use super::resolved::Resolved;
use super::thinning::{self, Others};
use crate::core::sum::Point;
use crate::core::vector::scaled;
use crate::objective::{Block, Objective, Rows};
use crate::{Result, Sample};

/// A pivot is sound if it is this many times the rounding error of its matrix. A solve is then right to
/// a few parts in a thousand, which is enough for a step and for a certificate.
const SOUND: f64 = 500.0;
/// The same for standard errors, which should have seven digits.
const SOUND_FOR_DIGITS: f64 = 5e6;

pub(crate) struct Hessian<'o> {
    objective: &'o Objective<'o>,
    pub block: Block,
    rows: Rows,
    /// The losses' part, row by row.
    matrix: Vec<f64>,
    /// What the matrix has beyond the rows.
    fill: Fill,
    /// For each column and then the bias, the sum of its diagonal elements on the device.
    pub diagonal: Vec<f64>,
}

impl<'o> Hessian<'o> {
    /// On the weights of some ascending `columns` and the biases. It is definite in all that the
    /// objective ignores. In single precision its rounding error is taken off, so that it stays below
    /// the true matrix.
    pub fn new(objective: &'o Objective<'o>, rows: &Rows, columns: &[u32]) -> Result<Self> {
        let error = if objective.is_single() { full::rounding(objective) } else { 0.0 };
        let mut this = Self::with(objective, rows, columns, 1.0 - error)?;
        objective.to_device.of_columns(columns).pull_matrix(&mut this.matrix);
        this.fill = full::fill_ignored(objective, columns, &mut this.matrix);
        Ok(this)
    }

    /// The same as the rows give it, and so singular in all that the objective ignores.
    pub fn bare(objective: &'o Objective<'o>, rows: &Rows, columns: &[u32]) -> Result<Self> {
        let mut this = Self::with(objective, rows, columns, 1.0)?;
        objective.to_device.of_columns(columns).uncentred().pull_matrix(&mut this.matrix);
        Ok(this)
    }

    /// In the device's coordinates, with its diagonal times a `factor`.
    fn with(
        objective: &'o Objective<'o>,
        rows: &Rows,
        columns: &[u32],
        factor: f64,
    ) -> Result<Self> {
        let (block, stride) = (Block::new(&objective.shape, columns), columns.len() + 1);
        let (mut matrix, order) =
            (full::on_device(objective, rows, columns)?, block.positions.len());
        let mut diagonal = vec![0.0; stride];
        for (at, element) in matrix.iter_mut().step_by(order + 1).enumerate() {
            diagonal[at % stride] += *element;
            *element *= factor;
        }
        Ok(Self {
            objective,
            block,
            rows: rows.clone(),
            matrix,
            fill: Fill::none(order, stride),
            diagonal,
        })
    }

    pub fn order(&self) -> usize {
        self.block.positions.len()
    }

    /// The positions in the block of all its parameters.
    pub fn all(&self) -> Vec<usize> {
        (0..self.order()).collect()
    }

    /// An element of the diagonal, without the penalty's part.
    pub fn curvature(&self, at: usize) -> f64 {
        self.matrix[at * (self.order() + 1)]
    }

    /// What [`full::factor`] gives, but true to nearly dependent columns. It is for double precision.
    pub fn for_steps(
        objective: &'o Objective<'o>,
        at: &Point,
        sample: &Sample,
        (budget, damping): (usize, f64),
    ) -> Result<Resolved> {
        let (kind, choice) = (full::definite_kind(objective), (budget, Others::Represented));
        let rows = thinning::choose(objective, &at.x, sample, kind, choice)?;
        let mut this = Self::new(objective, &rows, &full::all_columns(objective))?;
        let (order, stride) = (this.order(), objective.shape.stride());
        for (at, j) in (0..order).map(|at| (at, at % stride)).filter(|&(_, j)| j + 1 < stride) {
            let gain = objective.to_device.column(j).0.powi(2);
            let damping = gain * full::faded(objective, j, damping, this.curvature(at) / gain);
            this.matrix[at * (order + 1)] += damping;
            this.fill.diagonal[at] += damping;
        }
        Ok(this.resolve(&this.all())?.for_steps(&at.gradient, at.value, full::rounding(objective)))
    }

    /// The inverse on some ascending `parameters` of the block, with the losses' part times a
    /// `discount`. It is `None` if single precision cannot show that the matrix is definite there.
    pub fn factor(&self, discount: f64, parameters: &[usize]) -> Result<Option<Resolved>> {
        match self.objective.is_single() {
            true => Ok(Resolved::of_sound(self.penalised(discount), parameters)),
            false => self.resolve_at(discount, parameters, SOUND).map(Some),
        }
    }

    /// The inverse on some `parameters`, and the directions among them that are flat in this arithmetic.
    pub fn resolve(&self, parameters: &[usize]) -> Result<Resolved> {
        self.resolve_at(1.0, parameters, SOUND)
    }

    /// The same to seven digits, in double precision.
    pub fn resolve_closely(&self, parameters: &[usize]) -> Result<Resolved> {
        self.resolve_at(1.0, parameters, SOUND_FOR_DIGITS)
    }

    fn penalised(&self, discount: f64) -> Vec<f64> {
        let mut matrix = scaled(discount, &self.matrix);
        full::add_penalty(self.objective, &self.block.columns, &mut matrix);
        matrix
    }

    fn resolve_at(&self, discount: f64, parameters: &[usize], sound: f64) -> Result<Resolved> {
        let (objective, block, order) = (self.objective, &self.block, self.order());
        let rows = Rows { share: discount * self.rows.share, ..self.rows.clone() };
        let (mut through_rows, mut whole) = (None, vec![0.0; block.dimension]);
        let product = &mut |vector: &[f64]| {
            let (matrix, count) = match &mut through_rows {
                Some(ready) => ready,
                none => {
                    none.insert((objective.hessian_of(&rows)?, objective.total(rows.len() as f64)?))
                }
            };
            objective.visit(*count);
            matrix.multiply(&block.spread(vector), &mut whole)?;
            let mut product = block.gather(&whole);
            self.fill.add_product(discount, vector, &mut product);
            Ok(product)
        };
        let (matrix, share) = (self.penalised(discount), sound * full::rounding(objective));
        let blur = scaled(discount.sqrt(), &self.blur());
        let matrix = MatRef::from_column_major_slice(&matrix, order, order);
        Resolved::new(matrix, parameters, (blur, objective.finest_resolution(), share), product)
    }

    /// For each parameter, the root of the curvature that the rounding of its column can make. A column
    /// was rounded with any shift still in it.
    fn blur(&self) -> Vec<f64> {
        let Objective { site, to_model, .. } = self.objective;
        let (stride, finest) = (self.diagonal.len(), self.objective.finest_resolution());
        let root = |at: usize| (self.curvature(at) - self.fill.diagonal[at]).max(0.0).sqrt();
        let of_parameter = |at: usize| {
            let Some(j) = self.block.columns.get(at % stride).map(|&j| j as usize) else {
                return finest * root(at);
            };
            let of_constant = to_model.column(j).0 * root(at - at % stride + stride - 1);
            let shift = f64::from(site.conditioning.column(j).0);
            let origin = site.data.features().origins().of(j);
            self.objective.resolution(j) * (root(at) + shift.abs() * of_constant)
                + finest * origin.abs() * of_constant
        };
        (0..self.order()).map(of_parameter).collect()
    }
}
