//! Columns without a penalty that are dependent to within the rounding of their type.
//!
//! A combination n of columns is dependent if ‖Z n‖ ≤ t Σ |nⱼ| ‖zⱼ‖, for a threshold t.

use faer::Mat;

use super::factor::triangle_of;
use super::objective::Objective;

/// Within this factor of the threshold, either verdict is right.
const DOUBT: f64 = 4.0;

pub struct Dependence {
    columns: Vec<usize>,
    lengths: Vec<f64>,
    /// The singular values and right singular vectors of the columns, scaled to unit length.
    directions: Vec<(f64, Vec<f64>)>,
    threshold: f64,
}

fn norm(vector: impl Iterator<Item = f64>) -> f64 {
    vector.map(|entry| entry * entry).sum::<f64>().sqrt()
}

impl Dependence {
    pub fn new(objective: &Objective, threshold: f64) -> Self {
        let (columns, rows) = (objective.free_columns(), &objective.rows);
        let length = |&j: &usize| Some(norm(rows.iter().map(|row| row[j]))).filter(|&l| l > 0.0);
        let lengths = Vec::from_iter(columns.iter().map(|j| length(j).unwrap_or(1.0)));
        // Rows of zeros make a wide matrix square, so that all its directions are found.
        let scaled = Mat::from_fn(rows.len().max(columns.len()), columns.len(), |i, at| {
            rows.get(i).map_or(0.0, |row| row[columns[at]] / lengths[at])
        });
        let mut directions = Vec::new();
        if !columns.is_empty() {
            let svd = triangle_of(scaled).thin_svd().unwrap();
            let direction = |k: usize| (svd.S()[k], svd.V().col(k).iter().copied().collect());
            directions.extend((0..columns.len()).map(direction));
        }
        Self { columns, lengths, directions, threshold }
    }

    /// The greatest length that a dependent combination may have.
    fn limit(&self, combination: &[f64]) -> f64 {
        self.threshold * combination.iter().map(|n| n.abs()).sum::<f64>()
    }

    fn within(&self, factor: f64) -> impl Iterator<Item = &Vec<f64>> {
        let chosen =
            self.directions.iter().filter(move |(size, n)| *size <= factor * self.limit(n));
        chosen.map(|(_, combination)| combination)
    }

    /// A column for each combination that may count as dependent. The others span what it adds.
    pub fn redundant_columns(&self) -> Vec<usize> {
        let (mut left, mut redundant) = (Vec::from_iter(self.within(DOUBT).cloned()), Vec::new());
        while let Some(n) = left.pop() {
            let pivot = (0..n.len()).max_by(|&a, &b| n[a].abs().total_cmp(&n[b].abs())).unwrap();
            for other in &mut left {
                let multiple = other[pivot] / n[pivot];
                other.iter_mut().zip(&n).for_each(|(other, n)| *other -= multiple * n);
            }
            redundant.push(self.columns[pivot]);
        }
        redundant
    }

    /// Whether no surely dependent combination could shorten a unit's `weights`, each of which counts
    /// times its column's entry in `scales`.
    pub fn has_least_norm(&self, weights: &[f64], scales: &[f64]) -> bool {
        /// The share of the weights' norm that may lie along such a combination.
        const TOLERANCE: f64 = 1e-6;
        let columns = || self.columns.iter().zip(&self.lengths);
        let scaled =
            |n: &[f64]| Vec::from_iter(columns().zip(n).map(|((&j, l), n)| scales[j] * n / l));
        let own = Vec::from_iter(self.columns.iter().map(|&j| scales[j] * weights[j]));
        let along = |n: &[f64]| scaled(n).iter().zip(&own).map(|(a, b)| a * b).sum::<f64>();
        // Rounding the data turns a combination towards each other one, the more the shorter that is.
        let others = self.directions.iter().filter(|(size, n)| *size > self.limit(n) / DOUBT);
        let sensitivity = norm(others.map(|(size, n)| along(n) / size));
        self.within(1.0 / DOUBT).all(|n| {
            let lengths = norm(own.iter().copied()) * norm(scaled(n).into_iter());
            along(n).abs() <= TOLERANCE * lengths + self.limit(n) * sensitivity
        })
    }
}
