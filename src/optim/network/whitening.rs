//! The Kronecker factor of a network's first inputs. The features never change, so it is made once.

use faer::{Accum, Mat, MatRef, Side};
use rand::{RngExt, SeedableRng};

use crate::backend::descent::Factor;
use crate::core::real::Real;
use crate::core::{Random, tuning};
use crate::curvature::Metric;
use crate::objective::{Coordinates, Network};
use crate::{Result, Sample, Storage};

/// The inverse of the damped mean of z zᵀ, on the device. It is exact for few features. For many, only
/// the strongest directions of the standardised features are told apart; for very many, none.
pub(super) fn of_features(objective: Network<'_>) -> Result<Factor> {
    let (features, standardiser) = (objective.shape.features, objective.standardiser());
    let damping = damping(objective, tuning::FEATURE_DAMPING) * features as f64;
    if features > tuning::MOST_WHITENED.1 {
        return Ok(standardised(&standardiser, 1.0, Mat::zeros(features, 0).as_ref(), &[]));
    }
    let rows = Rows::new(objective, &standardiser);
    let rank =
        if features <= tuning::MOST_WHITENED.0 { features } else { tuning::STRONG_DIRECTIONS };
    let (directions, variances) = rows.strongest(rank)?;
    let rest = (rows.trace()? - variances.iter().sum::<f64>()) / (features - rank).max(1) as f64;
    let usual = 1.0 / (rest.max(0.0) + damping);
    let changes = Vec::from_iter(variances.iter().map(|v| 1.0 / (v.max(0.0) + damping) - usual));
    let factor = standardised(&standardiser, usual, directions.as_ref(), &changes);
    Ok(match rank == features {
        true => Factor::Whole(factor.times(Mat::identity(features + 1, features + 1).as_ref())),
        false => factor,
    })
}

/// A damping between that for very many rows and that for few.
pub(super) fn damping(objective: Network<'_>, (for_many, for_few): (f64, f64)) -> f64 {
    let usual = for_many + (for_few - for_many) * objective.scarcity();
    if objective.prior_strength > 0.0 { tuning::UNDER_PRIOR * usual } else { usual }
}

/// The metric in which a network's features and scores are standardised.
pub(crate) struct Standard {
    standardiser: Coordinates,
    to_device: Coordinates,
    /// The parameters below the last layer, and the curvature along those and along the others.
    hidden: usize,
    curvatures: [f64; 2],
}

impl Standard {
    pub fn new(objective: Network<'_>) -> Self {
        Self {
            standardiser: objective.standardiser(),
            to_device: objective.to_device.clone(),
            hidden: objective.shape.last().start,
            curvatures: [objective.scales.hidden_curvature(), objective.scales.curvature],
        }
    }
}

impl Metric for Standard {
    fn solve(&self, vector: &mut [f64]) {
        self.to_device.unpull(vector);
        self.standardiser.pull(vector);
        let (hidden, last) = vector.split_at_mut(self.hidden);
        for (part, curvature) in [hidden, last].into_iter().zip(self.curvatures) {
            part.iter_mut().for_each(|element| *element /= curvature);
        }
        self.standardiser.push(vector);
        self.to_device.unpush(vector);
    }
}

/// S W Sᵀ, for the map S from weights on standardised inputs. On the features, W is `usual` times the
/// identity, plus a change along each of some directions. On the constant input it is 1.
pub(super) fn standardised(
    standardiser: &Coordinates,
    usual: f64,
    directions: MatRef<'_, f64>,
    changes: &[f64],
) -> Factor {
    let (features, rank) = (standardiser.features, changes.len());
    let columns = || (0..features).map(|j| standardiser.column(j));
    // The first two columns of each side fill in the row and the column of the constant input.
    let [mut left, mut right] = [(); 2].map(|()| Mat::<f32>::zeros(features + 1, rank + 2));
    for (j, (gain, offset)) in columns().enumerate() {
        left[(j, 0)] = (usual * gain * offset) as f32;
        right[(j, 1)] = left[(j, 0)];
    }
    (right[(features, 0)], left[(features, 1)]) = (1.0, 1.0);
    for (k, (direction, change)) in (2..).zip(directions.col_iter().zip(changes)) {
        let mut mapped = Vec::from_iter(direction.iter().copied().chain([0.0]));
        standardiser.push(&mut mapped);
        for (j, element) in mapped.into_iter().enumerate() {
            (left[(j, k)], right[(j, k)]) = ((change * element) as f32, element as f32);
        }
    }
    let corner = 1.0 + usual * columns().map(|(_, offset)| offset * offset).sum::<f64>();
    let diagonal = columns().map(|(gain, _)| usual * gain * gain).chain([corner]);
    Factor::Corrected { diagonal: diagonal.map(|d| d as f32).collect(), left, right }
}

/// This process's part of a sample of standardised rows, a column for each. They are scaled so that
/// Z Zᵀ, summed over the processes, is their mean square.
struct Rows<'a> {
    objective: Network<'a>,
    z: Mat<f32>,
    /// What is added to each feature's mean square for its outliers. The sample may well miss them, and they
    /// leave the directions that the other rows keep to, where whitening would magnify them.
    outliers: Vec<f64>,
}

impl<'a> Rows<'a> {
    fn new(objective: Network<'a>, standardiser: &Coordinates) -> Self {
        let (features, site) = (objective.shape.features, objective.site);
        let (least, most) = tuning::WHITENING_ROWS;
        let size = (tuning::WHITENING_VALUES / features).clamp(least, most);
        let sample =
            Sample::stratified(objective.summary.rows, size, &mut Random::seed_from_u64(0));
        let (part, scale) =
            (objective.shard.part_of(&sample), (sample.len() as f64).sqrt().recip());
        let mut z =
            Mat::from_fn(features, part.len(), |j, _| (scale * standardiser.column(j).1) as f32);
        for (at, row) in part.iter().enumerate() {
            let column = z.col_as_slice_mut(at);
            for (j, value) in site.conditioning.entries(site.data.features(), row, Storage::F32) {
                column[j] += (scale * standardiser.column(j).0 * value) as f32;
            }
        }
        let outliers = |j: usize| {
            let (gain, offset) = standardiser.column(j);
            let farthest = f64::from(objective.summary.magnitudes[j]) * gain - offset.abs();
            (farthest.powi(2) - tuning::USUAL_SPREADS.powi(2)).max(0.0) / tuning::ROWS_PER_OUTLIER
        };
        Self { objective, z, outliers: (0..features).map(outliers).collect() }
    }

    fn trace(&self) -> Result<f64> {
        Ok(self.objective.total(self.z.squared_norm_l2().into())?
            + self.outliers.iter().sum::<f64>())
    }

    /// The mean square times a matrix.
    fn times(&self, matrix: &Mat<f64>) -> Result<Mat<f64>> {
        let (order, rank) = matrix.shape();
        let mut single = Mat::from_fn(order, rank, |i, j| matrix[(i, j)] as f32);
        let mut scores = Mat::zeros(self.z.ncols(), rank);
        f32::multiply(scores.as_mut(), Accum::Replace, self.z.transpose(), single.as_ref());
        f32::multiply(single.as_mut(), Accum::Replace, self.z.as_ref(), scores.as_ref());
        let mut sums =
            Vec::from_iter(single.col_iter().flat_map(|c| c.iter()).map(|&s| f64::from(s)));
        self.objective.site.group.sum(&mut sums)?;
        Ok(Mat::from_fn(order, rank, |i, j| {
            sums[j * order + i] + self.outliers[i] * matrix[(i, j)]
        }))
    }

    /// So many directions of the greatest variance, and the variance along each, by subspace iteration
    /// (Halko, Martinsson and Tropp, 2011).
    fn strongest(&self, rank: usize) -> Result<(Mat<f64>, Vec<f64>)> {
        let (features, mut random) = (self.z.nrows(), Random::seed_from_u64(0));
        let mut basis = Mat::identity(features, rank);
        if rank < features {
            basis = Mat::from_fn(features, rank, |_, _| random.random_range(-1.0..1.0));
            for _ in 0..2 {
                basis = self.times(&basis)?.qr().compute_thin_Q();
            }
        }
        Ok(match (basis.transpose() * self.times(&basis)?).self_adjoint_eigen(Side::Lower) {
            Ok(eigen) => (&basis * eigen.U(), eigen.S().column_vector().iter().copied().collect()),
            // Any directions will do, if all are given the same variance.
            Err(_) => (basis, vec![1.0; rank]),
        })
    }
}
