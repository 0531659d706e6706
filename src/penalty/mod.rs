//! The penalty Σⱼ fⱼ (λxⱼ² + λ₁|xⱼ|), with each xⱼ between its bounds.
//!
//! Its *smooth* part is the sum of the squares, which the objective's derivatives include. The *rough*
//! part, L1 and the bounds, is left to the steps.

mod term;

use std::cell::Cell;
use std::sync::Arc;

pub(crate) use term::Term;

use crate::core::vector::{add_scaled, dot, sum_of};

#[derive(Clone, Debug)]
pub(crate) struct Penalty {
    lambda: Cell<f64>,
    l1: f64,
    /// The parameters come in runs of this length, of which the first `covered` count. A linear problem
    /// has a run for each score, which ends in an intercept.
    run: usize,
    covered: usize,
    /// Empty if all columns are alike.
    columns: Arc<[Column]>,
    is_bounded: bool,
}

/// What a caller asks for the weights of one feature.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Column {
    pub factor: f64,
    /// In the model's units.
    pub bounds: [f64; 2],
    /// The method's parameter, over the model's weight.
    scale: f64,
}

impl Column {
    const PLAIN: Self = Self::new(1.0, [f64::NEG_INFINITY, f64::INFINITY]);

    pub const fn new(factor: f64, bounds: [f64; 2]) -> Self {
        Self { factor, bounds, scale: 1.0 }
    }
}

impl Penalty {
    /// λ‖x‖² on all of `dimension` parameters.
    pub fn on_all(lambda: f64, dimension: usize) -> Self {
        Self { covered: dimension, ..Self::on_weights([lambda, 0.0], dimension, Vec::new()) }
    }

    /// On all but the last of every `stride` parameters. There are no `columns`, or one for each feature.
    pub fn on_weights([lambda, l1]: [f64; 2], stride: usize, mut columns: Vec<Column>) -> Self {
        if columns.iter().all(|column| *column == Column::PLAIN) {
            columns.clear();
        }
        let is_bounded = columns.iter().any(|column| column.bounds != Column::PLAIN.bounds);
        Self {
            lambda: lambda.into(),
            l1,
            run: stride,
            covered: stride - 1,
            columns: columns.into(),
            is_bounded,
        }
    }

    /// The same where the method's parameter for a column is its weight times a positive `scale`.
    pub fn with_scales(self, scale: impl Fn(usize) -> f64) -> Self {
        let scaled = |(j, column): (usize, &Column)| Column { scale: scale(j), ..*column };
        Self { columns: self.columns.iter().enumerate().map(scaled).collect(), ..self }
    }

    /// λ and λ₁
    pub fn strengths(&self) -> [f64; 2] {
        [self.lambda.get(), self.l1]
    }

    pub fn set_strengths(&mut self, [lambda, l1]: [f64; 2]) {
        (self.lambda, self.l1) = (lambda.into(), l1);
    }

    /// Runs a task under another λ.
    pub fn with_lambda<T>(&self, lambda: f64, task: impl FnOnce() -> T) -> T {
        let (own, result) = (self.lambda.replace(lambda), task());
        self.lambda.set(own);
        result
    }

    /// Whether it pulls any parameter toward zero.
    pub fn has_strength(&self) -> bool {
        (self.lambda.get() > 0.0 || self.l1 > 0.0)
            && (0..self.covered).any(|j| self.term(j).has_strength())
    }

    /// Whether it neither pulls nor bounds any parameter.
    pub fn is_none(&self) -> bool {
        !self.is_bounded && !self.has_strength()
    }

    /// Whether it has no rough part.
    pub fn is_smooth(&self) -> bool {
        !self.is_bounded && (self.l1 == 0.0 || !self.has_strength())
    }

    /// Whether it is λ‖x‖² on all weights alike, with λ above 0.
    pub fn is_ridge(&self) -> bool {
        self.lambda.get() > 0.0 && self.l1 == 0.0 && self.columns.is_empty()
    }

    /// The curvature of a weight whose factor is 1.
    pub fn curvature(&self) -> f64 {
        2.0 * self.lambda.get()
    }

    /// A size of slope under which every weight stays at zero.
    pub fn least_threshold(&self) -> f64 {
        if self.columns.is_empty() { self.l1 } else { 0.0 }
    }

    /// That of a parameter, or of a column's weights.
    #[inline]
    pub fn term(&self, parameter: usize) -> Term {
        let j = if parameter < self.run { parameter } else { parameter % self.run };
        match self.columns.get(j) {
            None if j < self.covered => {
                Term { lambda: self.lambda.get(), l1: self.l1, ..Term::FREE }
            }
            None => Term::FREE,
            Some(&Column { factor, bounds, scale }) => {
                let [lower, upper] = bounds.map(|bound| scale * bound);
                Term { lambda: factor * self.lambda.get(), l1: factor * self.l1, lower, upper }
            }
        }
    }

    /// The ascending columns that it does not pull toward zero.
    pub fn exempt_columns(&self) -> Vec<u32> {
        let count = if self.columns.is_empty() && self.has_strength() { 0 } else { self.covered };
        (0..count as u32).filter(|&j| !self.term(j as usize).has_strength()).collect()
    }

    /// The ascending parameters that may matter. A quick test leaves out most of those that are zero, and
    /// whose slopes are under a `share` of their λ₁.
    pub fn contenders(&self, x: &[f64], slopes: &[f64], share: f64) -> Vec<usize> {
        let limit = share * self.least_threshold();
        let is_idle = |(&x, slope): (&f64, &f64)| (x == 0.0) & (slope.abs() < limit);
        let mut found = Vec::new();
        for start in (0..x.len()).step_by(self.run) {
            let end = start + self.covered;
            let groups = x[start..end].chunks(8).zip(slopes[start..end].chunks(8));
            for (first, (x, slopes)) in (start..).step_by(8).zip(groups) {
                // Without a branch for each, a group is tested at once.
                if !x.iter().zip(slopes).fold(true, |all, one| all & is_idle(one)) {
                    found.extend(
                        (first..)
                            .zip(x.iter().zip(slopes))
                            .filter(|one| !is_idle(one.1))
                            .map(|one| one.0),
                    );
                }
            }
            found.extend(end..start + self.run);
        }
        found
    }

    /// The parts of a vector that count.
    fn parts<'a>(&self, x: &'a [f64]) -> impl Iterator<Item = &'a [f64]> {
        x.chunks(self.run).map(|run| &run[..self.covered])
    }

    /// The sum over the covered parameters of what `each` gives for a term and a position.
    fn sum(&self, len: usize, each: impl Fn(Term, usize) -> f64) -> f64 {
        let of_run =
            |start: usize| (0..self.covered).map(|j| each(self.term(j), start + j)).sum::<f64>();
        (0..len).step_by(self.run).map(of_run).sum()
    }

    /// At a point within the bounds.
    pub fn value(&self, x: &[f64]) -> f64 {
        if !self.columns.is_empty() {
            return self
                .sum(x.len(), |term, at| (term.lambda * x[at].abs() + term.l1) * x[at].abs());
        }
        let times = |strength: f64, size: fn(&[f64]) -> f64| match strength {
            0.0 => 0.0,
            _ => strength * self.parts(x).map(size).sum::<f64>(),
        };
        times(self.lambda.get(), |part| dot(part, part))
            + times(self.l1, |part| sum_of(part, f64::abs))
    }

    /// How much lower the rough part is at `to`. The difference of two values would lose a small change.
    pub fn rough_gain(&self, from: &[f64], to: &[f64]) -> f64 {
        if self.l1 == 0.0 {
            return 0.0;
        }
        let moved = from.iter().zip(to).enumerate().filter(|(_, (from, to))| from != to);
        moved.map(|(at, (from, to))| self.term(at).l1 * (from.abs() - to.abs())).sum()
    }

    /// Adds the gradient of the smooth part, which is also the product of its Hessian with `x`.
    pub fn add_gradient(&self, x: &[f64], gradient: &mut [f64]) {
        for (x, gradient) in
            self.parts(x).zip(gradient.chunks_mut(self.run)).filter(|_| self.lambda.get() > 0.0)
        {
            match self.columns.is_empty() {
                true => add_scaled(gradient, self.curvature(), x),
                false => (0..x.len()).for_each(|j| gradient[j] += self.term(j).curvature() * x[j]),
            }
        }
    }

    /// Moves a point into the bounds.
    pub fn confine(&self, x: &mut [f64]) {
        let parameters = x.iter_mut().enumerate().take_while(|_| self.is_bounded);
        parameters.for_each(|(at, x)| *x = self.term(at).confine(*x));
    }

    /// Puts the weights of a model exactly on their bounds, where rounding has left them a digit off.
    pub fn snap(&self, parameters: &mut [f64]) {
        for run in parameters.chunks_mut(self.run).take_while(|_| self.is_bounded) {
            for (weight, column) in run.iter_mut().zip(&*self.columns) {
                let is_near =
                    |bound: &f64| (*weight - bound).abs() <= 4.0 * f64::EPSILON * weight.abs();
                *weight = column.bounds.into_iter().find(is_near).unwrap_or(*weight);
            }
        }
    }

    /// The penalty's part of a duality gap, R(x) + R\*(v) − vᵀx, without the intercepts.
    pub fn gap(&self, x: &[f64], v: &[f64]) -> f64 {
        let covered =
            self.contenders(x, v, 1.0).into_iter().filter(|at| at % self.run < self.covered);
        covered.map(|at| self.term(at).gap(x[at], v[at])).sum()
    }

    /// The same for a smooth penalty, given `residual` = ∇R(x) − v.
    pub fn smooth_gap(&self, residual: &[f64]) -> f64 {
        let over =
            |square: f64, lambda: f64| if square == 0.0 { 0.0 } else { square / (4.0 * lambda) };
        match self.columns.is_empty() {
            true => over(self.parts(residual).map(|part| dot(part, part)).sum(), self.lambda.get()),
            false => self.sum(residual.len(), |term, at| over(residual[at].powi(2), term.lambda)),
        }
    }

    /// The greatest share of v, up to all of it, in which no weight at zero or beyond is pulled harder
    /// than its λ₁ can hold. R\* is finite there even without λ.
    pub fn feasible_share(&self, v: &[f64]) -> f64 {
        let share = |at: usize| match self.term(at) {
            term if term.l1 > 0.0 && term.minimiser(v[at], 0.0).is_infinite() => {
                (1.0 - 2.0 * f64::EPSILON) * term.l1 / v[at].abs()
            }
            _ => 1.0,
        };
        self.contenders(&vec![0.0; v.len()], v, 1.0).into_iter().map(share).fold(1.0, f64::min)
    }
}
