//! The inverse of a Hessian, to the accuracy of a QR factor of its rows.
//!
//! A Gram matrix squares the condition number. In double precision it cannot tell a column that differs
//! from the others in its eighth digit from one that depends on them. But a product through the rows,
//! Zᵀ D (Z v), forms Z v first, and so keeps all the digits that QR would. So the matrix is factored only
//! where it is sound. Each direction that is left is measured by products, and turns out to be either
//! *weak*, with a curvature of its own, or *flat*: lost in the rounding of the columns themselves.

use std::sync::Arc;

use faer::linalg::triangular_solve::{
    solve_lower_triangular_in_place, solve_upper_triangular_in_place,
};
use faer::{ColRef, Mat, MatRef, Par};

use super::cholesky::Cholesky;
use super::metric::Metric;
use crate::Result;
use crate::core::vector::{add_scaled, dot, scaled};

/// The most corrections of a direction. Each gains at least three digits.
const CORRECTIONS: usize = 5;

/// As a metric, it leaves zero outside the parameters that it was made for.
#[derive(Clone)]
pub(crate) struct Resolved {
    /// The parameters of the factor, in its order.
    sound: Vec<usize>,
    factor: Arc<Cholesky>,
    /// Directions of unit curvature, conjugate to each other and to the sound parameters.
    weak: Vec<Vec<f64>>,
    pub flat: Vec<Flat>,
    /// For each parameter, the root of its diagonal element, and how much of that may be rounding.
    roots: Vec<f64>,
    blur: Vec<f64>,
    /// The share of any root that the arithmetic's rounding may be.
    finest: f64,
}

/// A direction that changes no score.
#[derive(Clone)]
pub(crate) struct Flat {
    /// A parameter that it moves by 1, and that no other flat direction moves.
    pub lead: usize,
    pub direction: Vec<f64>,
}

impl Resolved {
    /// The factor of a matrix that is known to be sound on some `parameters`, unless it is not definite.
    pub fn of_sound(matrix: Vec<f64>, parameters: &[usize]) -> Option<Self> {
        let order = matrix.len().isqrt();
        let part = |&i: &usize| parameters.iter().map(move |&j| i * order + j);
        let matrix = match parameters.len() == order {
            true => matrix,
            false => parameters.iter().flat_map(part).map(|at| matrix[at]).collect(),
        };
        let (weak, flat, roots, blur, finest) = Default::default();
        Some(Self {
            sound: parameters.into(),
            factor: Cholesky::new(matrix)?.into(),
            weak,
            flat,
            roots,
            blur,
            finest,
        })
    }

    /// For each parameter of the factor, the curvature that it has beyond the earlier ones.
    pub fn pivots(&self) -> impl Iterator<Item = (usize, f64)> {
        self.sound.iter().enumerate().map(|(k, &at)| (at, self.factor.lower()[(k, k)].powi(2)))
    }

    /// Resolves a semidefinite `matrix` on some of its `parameters`. A pivot is sound if it is over a
    /// `share` of its diagonal element. `product` multiplies by the matrix through its rows.
    pub fn new(
        matrix: MatRef<'_, f64>,
        parameters: &[usize],
        (blur, finest, share): (Vec<f64>, f64, f64),
        product: &mut dyn FnMut(&[f64]) -> Result<Vec<f64>>,
    ) -> Result<Self> {
        let (order, count) = (matrix.nrows(), parameters.len());
        let roots = Vec::from_iter((0..order).map(|j| matrix[(j, j)].max(0.0).sqrt()));
        // A flat direction can have the blur of several columns.
        let size = |&j: &usize| roots[j].powi(2) + (10.0 * blur[j]).powi(2) / share;
        let part = (count < order || !parameters.is_sorted())
            .then(|| Mat::from_fn(count, count, |i, j| matrix[(parameters[i], parameters[j])]));
        let (factor, turns) = Cholesky::pivoted(
            part.as_ref().map_or(matrix, Mat::as_ref),
            &Vec::from_iter(parameters.iter().map(size)),
            share,
        );
        let sound = Vec::from_iter(turns.iter().map(|&at| parameters[at]));
        let mut this = Self {
            sound,
            factor: factor.into(),
            weak: Vec::new(),
            flat: Vec::new(),
            roots,
            blur,
            finest,
        };

        let leads = Vec::from_iter(left_out(count, &turns).map(|at| parameters[at]));
        let unit = |lead: usize| Vec::from_iter((0..order).map(|j| f64::from(j == lead)));
        let mut open =
            Vec::from_iter(leads.iter().map(|&lead| Flat { lead, direction: unit(lead) }));
        let columns = Mat::from_fn(order, leads.len(), |i, k| matrix[(i, leads[k])]);
        take_off(&mut open, this.solve_all(columns.as_ref()).as_ref());
        while !open.is_empty() {
            let products = this.make_conjugate(&mut open, product)?;
            open = this.take_weak(open, products.as_ref(), share);
        }
        Ok(this)
    }

    /// Corrects the `open` directions until they are conjugate to all that is resolved, sets aside
    /// those that are flat, and returns the products of the others.
    fn make_conjugate(
        &mut self,
        open: &mut Vec<Flat>,
        product: &mut dyn FnMut(&[f64]) -> Result<Vec<f64>>,
    ) -> Result<Mat<f64>> {
        let mut round = 0;
        loop {
            let mut products = Vec::new();
            for one in std::mem::take(open) {
                let found = product(&one.direction)?;
                if dot(&one.direction, &found) > self.floor(&one.direction).powi(2) {
                    products.push(found);
                    open.push(one);
                } else {
                    self.flat.push(one);
                }
            }
            let products = Mat::from_fn(self.roots.len(), open.len(), |i, k| products[k][i]);
            let corrections = self.solve_all(products.as_ref());
            let is_conjugate = |(k, one): (usize, &Flat)| {
                let curvature = ColRef::from_slice(&one.direction).transpose() * products.col(k);
                corrections.col(k).transpose() * products.col(k) <= 1e-14 * curvature
            };
            if round == CORRECTIONS || open.iter().enumerate().all(is_conjugate) {
                return Ok(products);
            }
            take_off(open, corrections.as_ref());
            round += 1;
        }
    }

    /// Takes as many of the `open` directions as are sound among themselves, and returns the rest.
    fn take_weak(&mut self, open: Vec<Flat>, products: MatRef<'_, f64>, share: f64) -> Vec<Flat> {
        let directions = Mat::from_fn(self.roots.len(), open.len(), |i, k| open[k].direction[i]);
        let matrix = directions.transpose() * products;
        let size = |k: usize| matrix[(k, k)] + self.floor(&open[k].direction).powi(2) / share;
        let (factor, turns) =
            Cholesky::pivoted(matrix.as_ref(), &Vec::from_iter((0..open.len()).map(size)), share);
        if turns.is_empty() {
            self.flat.extend(open);
            return Vec::new();
        }
        let mut weak =
            Mat::from_fn(turns.len(), directions.nrows(), |k, i| directions[(i, turns[k])]);
        solve_lower_triangular_in_place(factor.lower(), weak.as_mut(), Par::Seq);
        self.weak.extend(weak.row_iter().map(|row| Vec::from_iter(row.iter().copied())));
        left_out(open.len(), &turns).map(|k| open[k].clone()).collect()
    }

    /// [`Metric::solve`] for each column.
    fn solve_all(&self, vectors: MatRef<'_, f64>) -> Mat<f64> {
        let weak = Mat::from_fn(vectors.nrows(), self.weak.len(), |i, k| self.weak[k][i]);
        let mut solved = &weak * (weak.transpose() * vectors);
        let mut part =
            Mat::from_fn(self.sound.len(), vectors.ncols(), |i, k| vectors[(self.sound[i], k)]);
        solve_lower_triangular_in_place(self.factor.lower(), part.as_mut(), Par::Seq);
        solve_upper_triangular_in_place(self.factor.lower().transpose(), part.as_mut(), Par::Seq);
        for (k, column) in part.col_iter().enumerate() {
            self.sound
                .iter()
                .zip(column.iter())
                .for_each(|(&j, element)| solved[(j, k)] += element);
        }
        solved
    }

    /// The root of the curvature that rounding alone can give a direction.
    fn floor(&self, direction: &[f64]) -> f64 {
        direction.iter().zip(&self.blur).map(|(element, blur)| element.abs() * blur).sum()
    }

    /// The same for the rounding of the arithmetic alone.
    fn finest_floor(&self, direction: &[f64]) -> f64 {
        self.finest
            * direction.iter().zip(&self.roots).map(|(part, root)| part.abs() * root).sum::<f64>()
    }

    /// The flat directions along which a `gradient` is more than rounding, given F. Those are no
    /// dependence among the columns: the rows that have curvature only fail to show them. The rounding
    /// is that of the arithmetic, and if `blurred` that of the columns too.
    pub fn sloping(
        &self,
        gradient: &[f64],
        value: f64,
        blurred: bool,
    ) -> impl Iterator<Item = &[f64]> {
        // By Cauchy and Schwarz, a slope is at most the root of the curvature times that of Σ ℓ′²/ℓ″,
        // which is about 2F.
        let most = 4.0 * (2.0 * value.abs()).sqrt();
        let floor = if blurred { Self::floor } else { Self::finest_floor };
        let directions = self.flat.iter().map(|flat| &flat.direction[..]);
        directions.filter(move |&direction| {
            dot(direction, gradient).abs() > most * floor(self, direction)
        })
    }

    /// Makes it a metric for steps. They hold back where the curvature is so weak that they would follow
    /// the gradient's rounding errors. And they do follow the [`Self::sloping`] directions, as if those
    /// had this `share` of their parameters' curvature.
    pub fn for_steps(mut self, gradient: &[f64], value: f64, share: f64) -> Self {
        /// Rounding then promises under 1e-10 of F.
        const CAUTION: f64 = 1e4;
        let held_back =
            |weak: &Vec<f64>| scaled(1.0 / (CAUTION * self.finest_floor(weak)).hypot(1.0), weak);
        let of_unit_curvature = |direction: &[f64]| {
            let parts = direction.iter().zip(&self.roots).map(|(part, root)| (part * root).powi(2));
            scaled(1.0 / (share * parts.sum::<f64>()).sqrt().max(1e-100), direction)
        };
        let followed = self.sloping(gradient, value, true).map(of_unit_curvature);
        self.weak = self.weak.iter().map(held_back).chain(followed).collect();
        self
    }

    /// The flat directions, without the elements that are only rounding errors. On a column of tiny
    /// values, such an error is a large weight. An element stays if it moves the scores by this `multiple` of
    /// what rounding can.
    pub fn clean_flat(&self, multiple: f64) -> Vec<Flat> {
        let clean = |Flat { lead, direction }: &Flat| {
            let least = multiple * self.floor(direction);
            let keep = |(j, &part): (usize, &f64)| {
                if j == *lead || part.abs() * self.roots[j] > least { part } else { 0.0 }
            };
            Flat { lead: *lead, direction: direction.iter().enumerate().map(keep).collect() }
        };
        self.flat.iter().map(clean).collect()
    }

    /// The flat directions recombined, so that their leads come as late as they can in `turns`. Each lead
    /// then depends on the parameters before it.
    pub fn flat_in_turn(&self, turns: &[usize]) -> Vec<Flat> {
        // What a column adds to the others. Its part in a direction is real if that much of it is.
        let own = |j: usize| {
            let unit = Vec::from_iter((0..self.roots.len()).map(|i| f64::from(i == j)));
            self.roots[j].min(1.0 / self.solved(&unit)[j].sqrt())
        };
        let own = Vec::from_iter((0..self.roots.len()).filter(|_| !self.flat.is_empty()).map(own));
        let mut done = Vec::<Flat>::new();
        for Flat { lead, mut direction } in self.clean_flat(0.25) {
            done.iter().for_each(|earlier| earlier.remove_from(&mut direction));
            let least = 8.0 * self.floor(&direction);
            let last = turns.iter().rfind(|&&j| direction[j].abs() * own[j] > least);
            let lead = last.copied().unwrap_or(lead);
            if direction[lead] != 0.0 {
                let flat = Flat { lead, direction: scaled(1.0 / direction[lead], &direction) };
                done.iter_mut().for_each(|earlier| flat.remove_from(&mut earlier.direction));
                done.push(flat);
            }
        }
        done
    }
}

impl Flat {
    /// Moves along it until its lead is zero.
    pub fn remove_from(&self, x: &mut [f64]) {
        if x[self.lead] != 0.0 {
            add_scaled(x, -x[self.lead], &self.direction);
            x[self.lead] = 0.0;
        }
    }
}

impl Metric for Resolved {
    fn solve(&self, vector: &mut [f64]) {
        let part = self.factor.solved(&Vec::from_iter(self.sound.iter().map(|&j| vector[j])));
        let lengths = Vec::from_iter(self.weak.iter().map(|direction| dot(direction, vector)));
        vector.fill(0.0);
        self.sound.iter().zip(part).for_each(|(&j, element)| vector[j] = element);
        self.weak.iter().zip(lengths).for_each(|(direction, t)| add_scaled(vector, t, direction));
    }
}

/// The positions up to `count` that are not `taken`.
fn left_out(count: usize, taken: &[usize]) -> impl Iterator<Item = usize> {
    let mut is_left = vec![true; count];
    taken.iter().for_each(|&at| is_left[at] = false);
    (0..count).filter(move |&at| is_left[at])
}

fn take_off(open: &mut [Flat], corrections: MatRef<'_, f64>) {
    for (one, correction) in open.iter_mut().zip(corrections.col_iter()) {
        one.direction.iter_mut().zip(correction.iter()).for_each(|(own, part)| *own -= part);
    }
}
