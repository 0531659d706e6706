//! The Hessian of a linear problem on a block of parameters, both as a matrix and as the rows that it
//! came from.

mod fill;
mod gram;

use std::sync::Arc;

use faer::MatRef;
use fill::Fill;

use super::cholesky::Cholesky;
use super::metric::Metric;
use super::resolved::Resolved;
use super::thinning::{self, Others};
use crate::core::sum::Point;
use crate::core::vector::{add_scaled, scaled};
use crate::loss::Convexity;
use crate::objective::{Block, Objective, Rows};
use crate::{CurvatureKind, Error, Result, Sample};

/// A pivot is sound if it is this many times the rounding error of its matrix. A solve is then right to
/// a few parts in a thousand, which is enough for a step and for a certificate.
const SOUND: f64 = 500.0;
/// The same for standard errors, which should have seven digits.
const SOUND_FOR_DIGITS: f64 = 5e6;

pub(crate) struct Hessian<'o> {
    objective: &'o Objective<'o>,
    pub block: Block,
    /// `None` if a GPU made the matrix without giving them, or an earlier fit did.
    rows: Option<Rows>,
    /// The losses' part, row by row.
    matrix: Arc<Vec<f64>>,
    /// What was added to its diagonal in the device's coordinates, and then in the method's.
    damping: Vec<f64>,
    fill: Fill,
    is_filled: bool,
    /// For each column and then the bias, the sum of its diagonal elements on the device.
    pub diagonal: Vec<f64>,
}

/// The parts of a Hessian that outlast a fit.
struct Kept {
    /// That of the penalty, on which the fill depends.
    has_strength: bool,
    matrix: Arc<Vec<f64>>,
    fill: Fill,
    diagonal: Vec<f64>,
}

/// Curvature that is added for each column, as that of one more row.
#[derive(Clone, Copy, Default)]
pub(crate) struct Added {
    /// For a row with a typical value, which a sample may have missed. It fades where the rows show the
    /// column well.
    pub missed: f64,
    /// For a row with the largest value.
    pub damping: f64,
}

/// Which way a matrix in single precision is moved by its rounding error.
#[derive(Clone, Copy)]
pub(crate) enum Lean {
    /// So that it stays below the true one, as a certificate needs.
    Down = -1,
    /// So that it stays definite, as a step needs.
    Up = 1,
}

pub(crate) fn all_columns(objective: &Objective<'_>) -> Vec<u32> {
    (0..objective.shape.features as u32).collect()
}

/// The share of its diagonal by which rounding can have moved a matrix.
pub(crate) fn rounding(objective: &Objective<'_>) -> f64 {
    (8.0 * objective.precision().epsilon()).max(2e-14)
}

/// The Gauss-Newton matrix. Where that is the Hessian it is asked for as such, which a backend may
/// have at hand.
pub(crate) fn definite_kind(objective: &Objective<'_>) -> CurvatureKind {
    match objective.shape.loss().facts().convexity {
        Convexity::Smooth { .. } => CurvatureKind::Hessian,
        _ => CurvatureKind::GaussNewton,
    }
}

impl<'o> Hessian<'o> {
    /// On the weights of some ascending `columns` and the biases. It is definite in all that the
    /// objective ignores.
    pub fn new(
        objective: &'o Objective<'o>,
        rows: &Rows,
        columns: &[u32],
        lean: Lean,
    ) -> Result<Self> {
        let make = || {
            let sums = gram::of_rows(objective, rows, columns)?;
            Ok(Self::on_device(objective, Some(rows.clone()), columns, sums)
                .completed(lean, Added::default()))
        };
        if !gram::is_fixed(objective, rows) || columns.len() < objective.shape.features {
            return make();
        }
        let has_strength = objective.penalty.has_strength();
        let parts = || {
            make().map(|Self { matrix, fill, diagonal, .. }| Kept {
                has_strength,
                matrix,
                fill,
                diagonal,
            })
        };
        let kept = objective.memo.get(|kept: &Kept| kept.has_strength == has_strength, parts)?;
        Ok(Self::of_kept(
            objective,
            Block::new(&objective.shape, columns),
            Some(rows.clone()),
            &kept,
        ))
    }

    /// The same as the rows give it, and so singular in all that the objective ignores.
    pub fn bare(objective: &'o Objective<'o>, rows: &Rows, columns: &[u32]) -> Result<Self> {
        let sums = gram::of_rows(objective, rows, columns)?;
        let mut this = Self::on_device(objective, Some(rows.clone()), columns, sums);
        objective
            .to_device
            .of_columns(columns)
            .uncentred()
            .pull_matrix(Arc::make_mut(&mut this.matrix).as_mut_slice());
        Ok(this)
    }

    /// An estimate from about `budget` rows of a sample.
    pub fn estimate(
        objective: &'o Objective<'o>,
        x: &[f64],
        sample: &Sample,
        (columns, kind): (&[u32], CurvatureKind),
        (budget, added): (usize, Added),
    ) -> Result<Self> {
        let is_whole = columns.len() == objective.shape.features;
        let at_once =
            is_whole.then(|| objective.gram_of_curvatures(x, sample, kind)).transpose()?;
        let (rows, sums) = match at_once.flatten() {
            Some(lower) => (None, gram::unpack(&lower, columns.len() + 1)),
            None => {
                let rows =
                    thinning::choose(objective, x, sample, kind, (budget, Others::Represented))?;
                if gram::is_fixed(objective, &rows) {
                    return Self::new(objective, &rows, columns, Lean::Up);
                }
                (Some(rows.clone()), gram::for_steps(objective, &rows, columns)?)
            }
        };
        Ok(Self::on_device(objective, rows, columns, sums).completed(Lean::Up, added))
    }

    fn on_device(
        objective: &'o Objective<'o>,
        rows: Option<Rows>,
        columns: &[u32],
        matrix: Vec<f64>,
    ) -> Self {
        let (block, stride) = (Block::new(&objective.shape, columns), columns.len() + 1);
        let (order, mut diagonal) = (block.positions.len(), vec![0.0; stride]);
        (0..order).for_each(|at| diagonal[at % stride] += matrix[at * (order + 1)]);
        let (damping, fill) = (vec![0.0; order], Fill::none(order, stride));
        Self {
            objective,
            block,
            rows,
            matrix: matrix.into(),
            damping,
            fill,
            is_filled: false,
            diagonal,
        }
    }

    fn completed(mut self, lean: Lean, Added { missed, damping }: Added) -> Self {
        let (objective, columns, order) = (self.objective, &self.block.columns, self.order());
        let error = if objective.precision().is_single() {
            f64::from(lean as i8) * rounding(objective)
        } else {
            0.0
        };
        let matrix = Arc::make_mut(&mut self.matrix);
        for (at, element) in matrix.iter_mut().step_by(order + 1).enumerate() {
            let column = columns.get(at % self.diagonal.len());
            let unseen = column.map_or(0.0, |&j| missed * rarity(objective, j as usize));
            let faded =
                if unseen > 0.0 { unseen * unseen / (unseen + element.abs() / 4.0) } else { 0.0 };
            self.damping[at] = error * element.abs()
                + faded
                + column.map_or(0.0, |&j| {
                    damping * f64::from(objective.summary.magnitudes[j as usize]).powi(2)
                });
            *element += self.damping[at];
        }
        objective.to_device.of_columns(columns).pull_matrix(matrix);
        (self.fill, self.is_filled) = (Fill::ignored(objective, columns, matrix), true);
        self
    }

    /// Keeps the matrix for the next fit of a path.
    pub fn keep(&self) {
        let Self { block, matrix, fill, diagonal, .. } = self;
        let parts = Kept {
            has_strength: self.objective.penalty.has_strength(),
            matrix: matrix.clone(),
            fill: fill.clone(),
            diagonal: diagonal.clone(),
        };
        self.objective.notes.put((block.clone(), parts));
    }

    /// The one that the last fit kept, if it covers some ascending `columns`. It has no rows.
    pub fn recall(objective: &'o Objective<'o>, columns: &[u32]) -> Option<Self> {
        let last = objective.notes.take::<(Block, Kept)>()?;
        let covers = columns.iter().all(|j| last.0.columns.binary_search(j).is_ok());
        (covers && last.1.has_strength == objective.penalty.has_strength())
            .then(|| Self::of_kept(objective, last.0.clone(), None, &last.1))
    }

    fn of_kept(
        objective: &'o Objective<'o>,
        block: Block,
        rows: Option<Rows>,
        kept: &Kept,
    ) -> Self {
        let (matrix, fill, diagonal) =
            (kept.matrix.clone(), kept.fill.clone(), kept.diagonal.clone());
        let damping = vec![0.0; block.positions.len()];
        Self { objective, block, rows, matrix, damping, fill, is_filled: true, diagonal }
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

    /// The matrix, row by row: the losses' part times a `discount`, plus the penalty's.
    pub fn matrix(&self, discount: f64) -> Vec<f64> {
        let mut matrix = scaled(discount, &self.matrix);
        for (element, &at) in matrix.iter_mut().step_by(self.order() + 1).zip(&self.block.positions)
        {
            *element += self.objective.penalty.term(at).curvature();
        }
        matrix
    }

    /// The product of that matrix with a vector, through the rows.
    pub fn product(&self, discount: f64) -> impl FnMut(&[f64]) -> Result<Vec<f64>> {
        let (objective, block, mut ready) = (self.objective, &self.block, None);
        move |vector| {
            let rows =
                self.rows.as_ref().expect("only the matrices of rough steps go without rows");
            let (matrix, count) = match &mut ready {
                Some(ready) => ready,
                none => {
                    let rows = Rows { share: discount * rows.share, ..rows.clone() };
                    none.insert((
                        objective.by_rows().hessian_of(&rows)?,
                        objective.total(rows.len() as f64)?,
                    ))
                }
            };
            objective.visit(*count);
            let (mut whole, mut added) = (vec![0.0; block.dimension], vector.to_vec());
            matrix.multiply(&block.spread(vector), &mut whole)?;
            let coordinates = objective.to_device.of_columns(&block.columns);
            coordinates.push(&mut added);
            added.iter_mut().zip(&self.damping).for_each(|(element, damping)| *element *= damping);
            coordinates.pull(&mut added);
            self.fill.add_product(vector, &mut added);
            let mut product = block.gather(&whole);
            add_scaled(&mut product, discount, &added);
            Ok(product)
        }
    }

    /// The factor of a matrix that leans up.
    pub fn cholesky(&self) -> Result<Cholesky> {
        let too_large = "the Hessian is not finite: the features or weights are too large";
        Cholesky::of_semidefinite(|| self.matrix(1.0))
            .ok_or_else(|| Error::Invalid(too_large.into()))
    }

    /// The metric for Newton's steps from near a point. In double precision it is true to nearly
    /// dependent columns.
    pub fn for_steps(&self, at: &Point) -> Result<Box<dyn Metric>> {
        if self.objective.precision().is_single() || self.rows.is_none() {
            return Ok(Box::new(self.cholesky()?));
        }
        Ok(Box::new(self.resolve(&self.all())?.for_steps(
            &at.gradient,
            at.value,
            rounding(self.objective),
        )))
    }

    /// The inverse of [`Self::matrix`] on some ascending `parameters` of the block. It is `None` if
    /// single precision cannot show that the matrix is definite there.
    pub fn factor(&self, discount: f64, parameters: &[usize]) -> Result<Option<Resolved>> {
        match self.objective.precision().is_single() {
            true => Ok(Resolved::of_sound(self.matrix(discount), parameters)),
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

    fn resolve_at(&self, discount: f64, parameters: &[usize], sound: f64) -> Result<Resolved> {
        let Objective { memo, penalty, shape, .. } = self.objective;
        let is_fixed = self.rows.as_ref().is_some_and(|rows| gram::is_fixed(self.objective, rows));
        let key = ([discount, sound], penalty.strengths());
        if !is_fixed || !self.is_filled || parameters.len() < shape.dimension() {
            return self.resolve_anew(discount, parameters, sound);
        }
        let make = || Ok((key, self.resolve_anew(discount, parameters, sound)?));
        Ok(memo.get(|kept: &(_, Resolved)| kept.0 == key, make)?.1.clone())
    }

    fn resolve_anew(&self, discount: f64, parameters: &[usize], sound: f64) -> Result<Resolved> {
        let (matrix, share) = (self.matrix(discount), sound * rounding(self.objective));
        let (blur, finest) =
            (scaled(discount.sqrt(), &self.blur()), self.objective.precision().finest_resolution());
        let matrix = MatRef::from_column_major_slice(&matrix, self.order(), self.order());
        Resolved::new(matrix, parameters, (blur, finest, share), &mut self.product(discount))
    }

    /// For each parameter, the root of the curvature that the rounding of its column can make. A column
    /// was rounded with any shift still in it.
    fn blur(&self) -> Vec<f64> {
        let Objective { site, to_model, .. } = self.objective;
        let (stride, finest) =
            (self.diagonal.len(), self.objective.precision().finest_resolution());
        let root = |at: usize| (self.curvature(at) - self.fill.diagonal[at]).max(0.0).sqrt();
        let of_parameter = |at: usize| {
            let Some(j) = self.block.columns.get(at % stride).map(|&j| j as usize) else {
                return finest * root(at);
            };
            let of_constant = to_model.column(j).0 * root(at - at % stride + stride - 1);
            let shift = f64::from(site.conditioning.column(j).0);
            let origin = site.data.features().origins().of(j);
            self.objective.precision().resolution(j) * (root(at) + shift.abs() * of_constant)
                + finest * origin.abs() * of_constant
        };
        (0..self.order()).map(of_parameter).collect()
    }
}

/// The square of a typical nonzero value of a column, times the share of rows that lack one.
fn rarity(objective: &Objective<'_>, column: usize) -> f64 {
    let squares = &objective.summary.squares;
    match squares.density(column) {
        0.0 => f64::from(objective.summary.magnitudes[column]).powi(2),
        density => (1.0 - density) * squares.mean_square(column) / density,
    }
}
