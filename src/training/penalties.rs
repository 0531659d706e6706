//! The settings of a fit's penalty and bounds.

use super::Training;
use crate::Result;
use crate::core::ensure;
use crate::penalty::{Column, Penalty};
use crate::predictor::Shape;

/// The strengths of the penalty λ‖x‖² + λ₁‖x‖₁.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Strengths {
    /// λ
    pub lambda: f64,
    /// λ₁
    pub l1: f64,
}

#[derive(Clone, Default)]
pub(crate) struct Penalties {
    strength: Option<Strength>,
    pub l1: f64,
    unpenalized: Vec<usize>,
    /// Each is empty, or has a number for each feature.
    factors: Vec<f64>,
    lower: Vec<f64>,
    upper: Vec<f64>,
}

#[derive(Clone, Copy)]
enum Strength {
    Lambda(f64),
    C(f64),
}

impl Training<'_> {
    /// The λ of the penalty λ‖x‖². By default, 1/n for a convex classifier without L1, and else 0,
    /// where n is the total weight of the rows.
    pub fn lambda(mut self, lambda: f64) -> Self {
        self.penalties.strength = Some(Strength::Lambda(lambda));
        self
    }

    /// Sets λ = 1/(2Cn) from the C of LIBLINEAR and scikit-learn, which may be infinite.
    pub fn c(mut self, c: f64) -> Self {
        self.penalties.strength = Some(Strength::C(c));
        self
    }

    /// The λ₁ of the penalty λ₁‖x‖₁, which makes weights exactly zero. It needs a convex problem and
    /// the default method.
    pub fn l1(mut self, l1: f64) -> Self {
        self.penalties.l1 = l1;
        self
    }

    /// Exempts some features of a linear model, counted from 0, from both penalties.
    pub fn unpenalized(mut self, features: impl IntoIterator<Item = usize>) -> Self {
        self.penalties.unpenalized = features.into_iter().collect();
        self
    }

    /// For each feature of a linear model, the factor fⱼ in the penalty Σ fⱼ (λxⱼ² + λ₁|xⱼ|). The factors
    /// are 1 by default, and are not rescaled.
    pub fn penalty_factors(mut self, factors: impl IntoIterator<Item = f64>) -> Self {
        self.penalties.factors = factors.into_iter().collect();
        self
    }

    /// For each feature, the least weight that it may have, which may be −∞. Bounds are in the units of
    /// the raw features, and never on the intercept. They need what [`Self::l1`] does.
    pub fn lower_bounds(mut self, bounds: impl IntoIterator<Item = f64>) -> Self {
        self.penalties.lower = bounds.into_iter().collect();
        self
    }

    /// For each feature, the greatest weight that it may have; see [`Self::lower_bounds`].
    pub fn upper_bounds(mut self, bounds: impl IntoIterator<Item = f64>) -> Self {
        self.penalties.upper = bounds.into_iter().collect();
        self
    }

    /// λ and λ₁, for rows with a total weight of 1.
    #[cfg(feature = "cli")]
    pub(crate) fn strengths(&self) -> Result<[f64; 2]> {
        Ok(self.penalties.for_fit(&self.shape()?, 1.0)?.strengths())
    }
}

impl Penalties {
    pub(super) fn for_fit(&self, shape: &Shape, total_weight: f64) -> Result<Penalty> {
        let lambda = match self.strength {
            None if shape.is_convex() && shape.classes > 0 && self.l1 == 0.0 => 1.0 / total_weight,
            None => 0.0,
            Some(Strength::Lambda(lambda)) => lambda,
            Some(Strength::C(c)) => {
                ensure!(c > 0.0, "C must be above 0, not {c}");
                0.5 / (c * total_weight)
            }
        };
        [lambda, self.l1].into_iter().try_for_each(check_strength)?;
        let columns = self.columns(shape.features)?;
        if shape.penalises_biases() {
            ensure!(
                self.l1 == 0.0 && columns.is_empty(),
                "a network takes no L1 penalty, bounds or penalty factors, and exempts no column"
            );
            return Ok(Penalty::on_all(lambda, shape.dimension()));
        }
        Ok(Penalty::on_weights([lambda, self.l1], shape.stride(), columns))
    }

    /// The strength of the ridge penalty, as it was given.
    pub(super) fn describe(&self) -> String {
        match self.strength {
            None => "lambda 0".into(),
            Some(Strength::Lambda(lambda)) => format!("lambda {lambda}"),
            Some(Strength::C(c)) => format!("C {c}"),
        }
    }

    /// The same for other rows, which stand for some of this total weight.
    pub(super) fn for_total_weight(&self, weight: f64) -> Self {
        match self.strength {
            Some(Strength::C(c)) if c > 0.0 => {
                Self { strength: Some(Strength::Lambda(0.5 / (c * weight))), ..self.clone() }
            }
            _ => self.clone(),
        }
    }

    /// The same for some of so many features.
    pub(super) fn of_columns(&self, features: usize, chosen: &[u32]) -> Result<Self> {
        let all = self.columns(features)?;
        let each = |part: fn(&Column) -> f64| {
            chosen.iter().filter_map(|&j| all.get(j as usize)).map(part).collect()
        };
        let (factors, lower, upper) =
            (each(|own| own.factor), each(|own| own.bounds[0]), each(|own| own.bounds[1]));
        Ok(Self { unpenalized: Vec::new(), factors, lower, upper, ..*self })
    }

    /// One for each feature, or none if nothing was asked of any.
    pub(super) fn columns(&self, features: usize) -> Result<Vec<Column>> {
        let Self { unpenalized, factors, lower, upper, .. } = self;
        ensure!(
            unpenalized.iter().max() < Some(&features),
            "an unpenalized feature is not among the {features}, counted from 0"
        );
        let lists =
            [("penalty factors", factors), ("lower bounds", lower), ("upper bounds", upper)];
        for (name, list) in lists.into_iter().filter(|(_, list)| !list.is_empty()) {
            ensure!(
                list.len() == features,
                "there are {} {name} for {features} features",
                list.len()
            );
        }
        let is_asked = !unpenalized.is_empty() || lists.iter().any(|(_, list)| !list.is_empty());
        let column = |j: usize| {
            let or = |list: &[f64], usual: f64| list.get(j).copied().unwrap_or(usual);
            let (factor, low, high) =
                (or(factors, 1.0), or(lower, f64::NEG_INFINITY), or(upper, f64::INFINITY));
            let feature = || format!("feature {j} (counted from 0)");
            ensure!(
                (0.0..=1e100).contains(&factor),
                "the penalty factor of {} is {factor}, but must be from 0 to 1e100",
                feature()
            );
            ensure!(
                low <= high && low < 1e100 && high > -1e100,
                "no weight of {} can be from {low} to {high}",
                feature()
            );
            Ok(Column::new(factor, [low, high]))
        };
        let mut columns: Vec<_> =
            (0..if is_asked { features } else { 0 }).map(column).collect::<Result<_>>()?;
        unpenalized.iter().for_each(|&j| columns[j].factor = 0.0);
        Ok(columns)
    }
}

pub(super) fn check_strength(strength: f64) -> Result<()> {
    ensure!(
        (0.0..=1e100).contains(&strength),
        "a penalty's lambda must be from 0 to 1e100, not {strength}"
    );
    Ok(())
}
