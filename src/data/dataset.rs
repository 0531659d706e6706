//! Features with their labels and weights.

use std::sync::Arc;

use super::schema::Schema;
use super::table::refill;
use super::{Domain, Labels, Matrix, Targets, find_class, limits};
use crate::core::ensure;
use crate::core::group::Group;
use crate::{Error, Result, Sample};

/// Labelled examples, in host memory.
#[derive(Clone, Debug)]
pub struct Dataset<'a> {
    features: Matrix<'a>,
    pub(crate) targets: Targets,
    /// For a network of several outputs, the real targets of each output after the first.
    pub(crate) later_targets: Vec<Arc<Vec<f64>>>,
    weights: Option<Vec<f32>>,
    /// The same before they were rounded, if that changed any.
    pub(crate) exact_weights: Option<Arc<Vec<f64>>>,
    /// For each row, a number that is added to its score.
    pub(crate) offsets: Option<Arc<Vec<f64>>>,
    /// For each row, the number of its group in splits, and of its cluster in standard errors.
    pub(crate) groups: Option<Arc<Vec<u32>>>,
    pub(crate) clusters: Option<Arc<Vec<u32>>>,
    pub(crate) schema: Schema,
}

/// Weights for the rows of each class.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum ClassWeights {
    /// Every class gets the same total weight, and the total over all rows stays as it is.
    Balanced,
    /// A weight for each named class, and 1 for the others.
    ByLabel(Vec<(String, f64)>),
}

impl<'a> Dataset<'a> {
    /// Pairs each row of `features` with a label.
    ///
    /// # Errors
    /// If the numbers of rows and labels differ.
    pub fn new(features: Matrix<'a>, labels: Labels) -> Result<Self> {
        Self::of(features, Targets::Classes(labels))
    }

    /// Pairs each row of `features` with a real target.
    ///
    /// # Errors
    /// If the numbers of rows and targets differ, or a target is NaN or over [`limits::TARGET`].
    pub fn regression(features: Matrix<'a>, targets: Vec<f64>) -> Result<Self> {
        let data = Self::of(features, Targets::Reals(targets.into()))?;
        data.check_targets(Domain::Any).map(|()| data)
    }

    pub(crate) fn of(features: Matrix<'a>, targets: Targets) -> Result<Self> {
        let (rows, labels) = (features.rows(), targets.len());
        ensure!(rows == labels, "there are {labels} labels for {rows} rows");
        let features = features.as_given().clone();
        let (later_targets, weights, exact_weights, offsets, groups, clusters, schema) =
            Default::default();
        Ok(Self {
            features,
            targets,
            later_targets,
            weights,
            exact_weights,
            offsets,
            groups,
            clusters,
            schema,
        })
    }

    /// Gives each row a number that is added to its score, in a fit and in a measure of one. For an
    /// exposure, give its logarithm.
    ///
    /// # Errors
    /// If there is not one offset per row, or one is NaN or over [`limits::OFFSET`].
    pub fn with_offsets(self, offsets: Vec<f64>) -> Result<Self> {
        let rows = self.features.rows();
        ensure!(offsets.len() == rows, "there are {} offsets for {rows} rows", offsets.len());
        if let Some(row) = first_outside(&offsets, |offset| offset.abs() <= limits::OFFSET) {
            return Err(Error::Invalid(format!(
                "the offset of row {row} (counted from 0) is {}, but must be within ±{:e}",
                offsets[row],
                limits::OFFSET
            )));
        }
        Ok(Self { offsets: Some(offsets.into()), ..self })
    }

    /// Refuses a real target that is outside a loss's domain.
    pub(crate) fn check_targets(&self, domain: Domain) -> Result<()> {
        for targets in self.target_columns() {
            if let Some(row) = first_outside(targets, |target| domain.has(target)) {
                let fault = domain.explain(targets[row]);
                let message = format!("the target of row {row} (counted from 0) is {fault}");
                return Err(Error::Invalid(message));
            }
        }
        Ok(())
    }

    /// The real targets of each output; none for classes.
    pub(crate) fn target_columns(&self) -> impl Iterator<Item = &[f64]> {
        self.targets().into_iter().chain(self.later_targets.iter().map(|column| &column[..]))
    }

    /// The same rows with other real targets, of which each output has a column.
    pub(crate) fn with_target_columns(self, columns: Vec<Vec<f64>>) -> Result<Self> {
        let rows = self.features.rows();
        let is_whole = !columns.is_empty() && columns.iter().all(|column| column.len() == rows);
        ensure!(is_whole, "each output needs a target for each of the {rows} rows");
        let mut later_targets = Vec::from_iter(columns.into_iter().map(Arc::new));
        Ok(Self { targets: Targets::Reals(later_targets.remove(0)), later_targets, ..self })
    }

    /// The same rows with their labels as positions among other `classes`, which must have them all.
    pub(crate) fn with_classes(self, classes: &[String]) -> Result<Self> {
        let Targets::Classes(labels) = &self.targets else { return Ok(self) };
        let places = labels.places_among(classes)?;
        let indices = labels.indices().iter().map(|&own| places[own as usize] as u32).collect();
        let labels = Labels::from_indices(indices, classes.into())?;
        Ok(Self { targets: Targets::Classes(labels), ..self })
    }

    /// Weights the rows: a weight of 2 counts as the row given twice. Any earlier weights are
    /// multiplied by these.
    ///
    /// # Errors
    /// If there is not one weight per row, or one is negative, NaN or over [`limits::WEIGHT`].
    pub fn with_weights(self, weights: Vec<f32>) -> Result<Self> {
        self.with_weights_f64(weights.into_iter().map(f64::from).collect())
    }

    /// As [`Self::with_weights`], in double precision.
    ///
    /// # Errors
    /// As [`Self::with_weights`].
    pub fn with_weights_f64(mut self, mut weights: Vec<f64>) -> Result<Self> {
        let rows = self.features.rows();
        ensure!(weights.len() == rows, "there are {} weights for {rows} rows", weights.len());
        for (row, weight) in weights.iter_mut().enumerate() {
            let given = *weight;
            *weight *= self.weight(row);
            ensure!(
                given >= 0.0 && *weight as f32 <= limits::WEIGHT,
                "the weight of row {row} (counted from 0) is {}: weights must be from 0 to {:e}",
                if given < 0.0 { given } else { *weight } as f32,
                limits::WEIGHT
            );
        }
        let singles = Vec::from_iter(weights.iter().map(|&weight| weight as f32));
        let is_exact = weights.iter().zip(&singles).all(|(&a, &b)| a == f64::from(b));
        self.features = self.features.for_weights(&singles)?;
        (self.weights, self.exact_weights) = (Some(singles), (!is_exact).then(|| weights.into()));
        Ok(self)
    }

    /// Multiplies the weight of each row by that of its class.
    ///
    /// # Errors
    /// If a named class does not exist, or a weight is out of range.
    pub fn with_class_weights(self, weights: &ClassWeights) -> Result<Self> {
        let totals = self.class_totals(&Sample::all(self.features.rows()));
        self.with_class_weights_given(weights, &totals)
    }

    /// `totals` are the weights of the classes that balancing should assume.
    pub(crate) fn with_class_weights_given(
        self,
        weights: &ClassWeights,
        totals: &[f64],
    ) -> Result<Self> {
        let classes = self.labels().classes();
        ensure!(!classes.is_empty(), "class weights need classes, but the targets are numbers");
        let mut factors = vec![1.0; classes.len()];
        match weights {
            ClassWeights::Balanced => {
                let present = totals.iter().filter(|&&total| total > 0.0).count();
                let each = totals.iter().sum::<f64>() / present as f64;
                for (factor, &total) in
                    factors.iter_mut().zip(totals).filter(|(_, total)| **total > 0.0)
                {
                    *factor = each / total;
                }
            }
            ClassWeights::ByLabel(named) => {
                for (label, weight) in named {
                    ensure!(
                        *weight >= 0.0,
                        "the weight of class {label:?} must be at least 0, not {weight}"
                    );
                    let class = find_class(classes, label).ok_or_else(|| {
                        Error::Invalid(format!(
                            "there is no class {label:?} to weight, only {classes:?}"
                        ))
                    })?;
                    factors[class] = *weight;
                }
            }
        }
        let weights =
            self.labels().indices().iter().map(|&class| factors[class as usize]).collect();
        self.with_weights_f64(weights)
    }

    /// The total weight of each class among some rows. Real targets count as one class.
    pub(crate) fn class_totals(&self, rows: &Sample) -> Vec<f64> {
        let labels = self.labels().indices();
        let mut totals = vec![0.0; self.labels().classes().len()];
        if let Targets::Reals(_) = self.targets {
            let weighted = |_| rows.iter().map(|row| self.weight(row)).sum();
            return vec![self.weights().map_or(rows.len() as f64, weighted)];
        }
        if totals.len() == 2 && self.weights.is_none() && rows.len() == labels.len() {
            // This sum vectorises; the general loop would take a tenth of a narrow problem's solve.
            let positives = f64::from(labels.iter().sum::<u32>());
            return vec![labels.len() as f64 - positives, positives];
        }
        rows.iter().for_each(|row| totals[labels[row] as usize] += self.weight(row));
        totals
    }

    /// Whether any of a table's gaps hold a mean.
    pub(crate) fn has_filled_gaps(&self) -> bool {
        let fields = self.schema.encoding.iter().flat_map(|encoding| &encoding.0);
        fields.filter_map(|field| field.role.quantity()).any(|quantity| quantity.missing)
    }

    /// The data with a table's means taken from these rows alone, and its gaps filled with those.
    pub(crate) fn with_means_of(mut self, rows: &Sample, group: &dyn Group) -> Result<Self> {
        if let Some(mut encoding) = self.schema.encoding.take() {
            let rows = rows.iter().map(|row| (row, self.weight(row)));
            let features = refill(&mut encoding, self.features.as_given(), rows, group)?;
            self.features = features.for_weights(self.weights.as_deref().unwrap_or_default())?;
            self.schema.encoding = Some(encoding);
        }
        Ok(self)
    }

    /// The targets, weights and offsets of some rows, with other features.
    pub(crate) fn with_features_of<'b>(&self, rows: &Sample, features: Matrix<'b>) -> Dataset<'b> {
        fn of<T: Copy>(rows: &Sample, all: &[T]) -> Vec<T> {
            rows.iter().map(|row| all[row]).collect()
        }
        let targets = match &self.targets {
            Targets::Classes(labels) => {
                Targets::Classes(labels.with_indices(of(rows, labels.indices())))
            }
            Targets::Reals(reals) => Targets::Reals(of(rows, reals).into()),
        };
        Dataset {
            features,
            targets,
            later_targets: self.later_targets.iter().map(|all| of(rows, all).into()).collect(),
            weights: self.weights().map(|weights| of(rows, weights)),
            exact_weights: self.exact_weights.as_ref().map(|weights| of(rows, weights).into()),
            offsets: self.offsets().map(|offsets| of(rows, offsets).into()),
            groups: self.groups.as_ref().map(|groups| of(rows, groups).into()),
            clusters: self.clusters.as_ref().map(|clusters| of(rows, clusters).into()),
            schema: Schema::default(),
        }
    }

    /// Whether another data set differs from this one in its real targets at most.
    pub(crate) fn has_rows_of(&self, other: &Dataset<'_>) -> bool {
        std::ptr::eq(self.features.values(), other.features.values())
            && [self, other].iter().all(|data| data.targets().is_some())
            && (&self.weights, &self.exact_weights, &self.offsets)
                == (&other.weights, &other.exact_weights, &other.offsets)
    }

    /// Refuses rows that this data set lacks.
    pub(crate) fn check_rows(&self, rows: &Sample) -> Result<()> {
        let last = |rows: &[u32]| rows.last().map_or(0, |&row| row as usize + 1);
        let (end, all) = (rows.indices().map_or(rows.len(), last), self.features.rows());
        ensure!(end <= all, "row {} was chosen, but the data have {all} rows", end - 1);
        Ok(())
    }

    /// The features.
    pub fn features(&self) -> &Matrix<'a> {
        &self.features
    }

    /// The labels. With real targets, there are none.
    pub fn labels(&self) -> &Labels {
        self.targets.labels()
    }

    /// The real targets, unless the rows have classes.
    pub fn targets(&self) -> Option<&[f64]> {
        if let Targets::Reals(reals) = &self.targets { Some(reals) } else { None }
    }

    /// The offsets, if there are any.
    pub fn offsets(&self) -> Option<&[f64]> {
        self.offsets.as_ref().map(|offsets| &offsets[..])
    }

    /// The row weights, if there are any.
    pub fn weights(&self) -> Option<&[f32]> {
        self.weights.as_deref()
    }

    /// The target of one row, as a loss takes it.
    #[inline]
    pub(crate) fn target(&self, row: usize) -> f64 {
        match &self.targets {
            Targets::Classes(labels) => labels.indices()[row].into(),
            Targets::Reals(reals) => reals[row],
        }
    }

    /// The target of one of a row's scores, where each has a loss of its own. That of a class is 1 for its
    /// rows, and else 0.
    #[inline]
    pub(crate) fn target_of_score(&self, row: usize, score: usize) -> f64 {
        match (&self.targets, score.checked_sub(1)) {
            (Targets::Classes(labels), _) => f64::from(labels.indices()[row] as usize == score),
            (Targets::Reals(reals), None) => reals[row],
            (Targets::Reals(_), Some(later)) => self.later_targets[later][row],
        }
    }

    #[inline]
    pub(crate) fn offset(&self, row: usize) -> f64 {
        self.offsets.as_ref().map_or(0.0, |offsets| offsets[row])
    }

    /// The weight of one row.
    #[inline]
    pub(crate) fn weight(&self, row: usize) -> f64 {
        match &self.exact_weights {
            Some(weights) => weights[row],
            None => self.weights.as_ref().map_or(1.0, |weights| weights[row].into()),
        }
    }
}

/// The first of some numbers that fails a test. Where none does, this runs at the speed of memory.
fn first_outside(numbers: &[f64], test: impl Fn(f64) -> bool) -> Option<usize> {
    let all = numbers.iter().fold(true, |all, &number| all & test(number));
    if all { None } else { numbers.iter().position(|&number| !test(number)) }
}
