//! Standard errors that hold though the model's variance is wrong (White, 1980), or though rows depend on each other
//! within clusters (Liang and Zeger, 1986).
//!
//! A row moves a coefficient by its gradient times the inverse Hessian. The variance of the coefficient is the sum of
//! the squares of these moves, once those of each cluster are added up.

use crate::core::ensure;
use crate::core::vector::dot;
use crate::objective::{Objective, Rows};
use crate::{CurvatureKind, Result};

pub(super) struct Sandwich<'a> {
    objective: &'a Objective<'a>,
    /// The weighted slopes of each row's loss.
    slopes: Rows,
    /// The position of each of those rows' clusters among all, and their number.
    clusters: Option<(Vec<usize>, usize)>,
}

impl<'a> Sandwich<'a> {
    pub fn new(objective: &'a Objective<'a>, x: &[f64]) -> Result<Self> {
        let (data, loss, mut curvatures) =
            (objective.site.data, objective.shape.loss(), vec![0.0; objective.shape.units()]);
        let slopes = objective.by_rows().each_row(x, |row, scores| {
            loss.row(scores, data.target(row), CurvatureKind::Hessian, &mut curvatures);
        })?;
        let Some(ids) = &data.clusters else {
            return Ok(Self { objective, slopes, clusters: None });
        };
        let distinct = |mut ids: Vec<f64>| {
            ids.sort_unstable_by(f64::total_cmp);
            ids.dedup();
            ids
        };
        let rows = || slopes.weighted.rows.iter();
        let ours = distinct(
            rows().filter(|&row| data.weight(row) > 0.0).map(|row| ids[row].into()).collect(),
        );
        let all = distinct(objective.site.group.concatenate(&ours)?);
        ensure!(
            all.len() >= 2,
            "standard errors by cluster need at least 2 clusters, but the rows have 1"
        );
        // A row without weight adds nothing, wherever it is put.
        let position =
            |row: usize| all.partition_point(|&id| id < ids[row].into()).min(all.len() - 1);
        let clusters = Some((rows().map(position).collect(), all.len()));
        Ok(Self { objective, slopes, clusters })
    }

    pub fn clusters(&self) -> Option<f64> {
        self.clusters.as_ref().map(|clusters| clusters.1 as f64)
    }

    /// The variance of a coefficient, from its row of the inverse of the mean Hessian. It takes one pass.
    pub fn variance(&self, inverse_row: &[f64]) -> Result<f64> {
        let (objective, slopes) = (self.objective, &self.slopes.weighted);
        let scores = objective.by_rows().first_layer(inverse_row, &slopes.rows)?;
        let moves = scores.chunks(slopes.per_row).zip(slopes.coefficients.chunks(slopes.per_row));
        let moves = moves.map(|(scores, slopes)| self.slopes.share * dot(scores, slopes));
        let Some((positions, count)) = &self.clusters else {
            return objective.total(moves.map(|one| one * one).sum());
        };
        let mut sums = vec![0.0; *count];
        positions.iter().zip(moves).for_each(|(&cluster, one)| sums[cluster] += one);
        objective.site.group.sum(&mut sums).map(|()| dot(&sums, &sums))
    }
}
