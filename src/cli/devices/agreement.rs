//! How far each kernel of a GPU is from the reference.

use rand::{RngExt, SeedableRng};
use serde::Serialize;

use super::steps;
use crate::backend::gpu::{Gpu, Packer};
use crate::backend::reference::ReferenceStore;
use crate::backend::{Conditioning, Kernels, Store, Weighted};
use crate::core::Random;
use crate::loss::Takes;
use crate::predictor::Shape;
use crate::{
    Activation, CurvatureKind, Dataset, Labels, Matrix, Problem, Result, Sample, Storage, Synthetic,
};

/// Far above the rounding errors of f32, and far below those of a faulty kernel.
const TOLERANCE: f64 = 1e-4;

/// The errors are the largest of any element, as shares of the largest element.
#[derive(Serialize)]
pub struct Agreement {
    pub case: String,
    pub value: f64,
    pub gradient: f64,
    pub product: f64,
    pub matrix: f64,
    /// Of a solve by CG, or of a network's steps, if the case has either.
    pub steps: Option<f64>,
    pub ok: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Rows {
    /// These have a kernel of their own for one score.
    Narrow,
    /// Enough narrow ones to fill a card with the largest tiles.
    Tall,
    Tiny,
    Wide,
    Sparse,
    /// Sparse ones that are half full.
    Thick,
}

struct Case {
    problem: Problem,
    rows: Rows,
    /// Where the problem takes any number.
    classes: usize,
    hidden: &'static [usize],
    storage: Storage,
}

/// Between them, these run every kernel that a fit can. The product has a tile for up to 4, 16 and 32 columns,
/// and one for more.
fn cases() -> Vec<Case> {
    use Rows::*;
    let case =
        |problem, rows| Case { problem, rows, classes: 2, hidden: &[10], storage: Storage::F32 };
    let mut cases = Vec::new();
    for &problem in Problem::ALL {
        let is_general =
            [Problem::Logistic, Problem::Nls, Problem::Softmax, Problem::Mlp].contains(&problem);
        cases.extend(
            [Narrow, Wide, Sparse][..if is_general { 3 } else { 1 }]
                .iter()
                .map(|&rows| case(problem, rows)),
        );
    }
    cases.extend(
        [Narrow, Wide, Sparse]
            .map(|rows| Case { storage: Storage::F16, ..case(Problem::Logistic, rows) }),
    );
    cases.extend(
        [(Wide, 10), (Sparse, 20)]
            .map(|(rows, classes)| Case { classes, ..case(Problem::Softmax, rows) }),
    );
    cases.extend([Tiny, Tall, Thick].map(|rows| case(Problem::Logistic, rows)));
    let networks: [(_, &[usize]); 3] =
        [(Narrow, &[3, 12, 3]), (Narrow, &[24, 24]), (Tall, &[40, 40])];
    cases.extend(networks.map(|(rows, hidden)| Case { hidden, ..case(Problem::Mlp, rows) }));
    cases
}

pub fn of_each_kernel(gpu: &Gpu) -> Result<Vec<Agreement>> {
    let random = &mut Random::seed_from_u64(0);
    cases().iter().map(|case| case.check(gpu, random)).collect()
}

impl Case {
    fn name(&self) -> String {
        let Self { problem, rows, classes, hidden, storage } = self;
        let size = match hidden {
            [_, _, ..] => format!(" {hidden:?}"),
            _ if *classes > 2 => format!(" of {classes}"),
            _ => String::new(),
        };
        format!("{problem}{size}, {rows:?}, {storage:?}").to_lowercase()
    }

    fn data(&self, random: &mut Random) -> Result<Dataset<'static>> {
        let mut dense = |rows: usize, columns: usize| {
            Matrix::dense(
                Vec::from_iter((0..rows * columns).map(|_| random.random_range(-1.0..1.0))),
                columns,
            )
        };
        let features = match self.rows {
            Rows::Narrow => dense(3000, 28)?,
            Rows::Tall => dense(13_000, 11)?,
            Rows::Tiny => dense(3000, 3)?,
            Rows::Thick => {
                let (values, columns) = (
                    dense(1800, 30)?.values().to_vec(),
                    (0..54_000).map(|at| at % 30 * 2 + at / 30 % 2),
                );
                Matrix::sparse(
                    Vec::from_iter((0..=1800).map(|row| 30 * row)),
                    Vec::from_iter(columns),
                    values,
                    60,
                )?
            }
            Rows::Wide => dense(1500, 101)?,
            Rows::Sparse => Dataset::synthetic(Synthetic::Text, Some(1000))?.features().clone(),
        };
        let rows = 0..features.rows();
        match self.problem.loss().facts().takes {
            Takes::Reals(_) => {
                Dataset::regression(features, rows.map(|_| random.random_range(0.5..3.0)).collect())
            }
            _ => Dataset::new(
                features,
                Labels::from_numbers(rows.map(|_| random.random_range(0..self.classes) as f64))?,
            ),
        }
    }

    fn check(&self, gpu: &Gpu, random: &mut Random) -> Result<Agreement> {
        let (data, storage) = (&self.data(random)?, self.storage);
        let (matrix, conditioning) =
            (data.features(), Conditioning::new(data.features().ranges(), storage));
        let shape =
            Shape::new(self.problem, matrix.columns(), data.labels().classes().len(), self.hidden)?;
        // A rectifier's slope jumps, so rounding could change that of a row.
        let (shape, rows) = (shape.with_activation(Activation::Tanh), matrix.rows());
        let (packer, mut x) =
            (Packer::new(data, &conditioning, storage), shape.random_point(random));
        x[..shape.first_layer()]
            .iter_mut()
            .enumerate()
            .for_each(|(at, x)| *x /= f64::from(conditioning.column(at % shape.stride()).1));
        // In two or three chunks, as large data are.
        let chunk =
            if self.rows == Rows::Tall { usize::MAX } else { 3 * matrix.values().len() / 2 };
        let ours = gpu.upload_in_chunks(packer, 0..rows, usize::MAX, chunk)?;
        let theirs = ReferenceStore { data, conditioning: conditioning.clone(), storage };
        let ([ours, theirs], mut errors) =
            ([ours.kernels(&shape), theirs.kernels(&shape)], [0f64; 4]);
        for sample in [Sample::all(rows), Sample::uniform(rows, rows / 3, random)] {
            let [ours, theirs] =
                [&ours, &theirs].map(|kernels| results(kernels, &shape, &x, &sample));
            for (worst, (a, b)) in errors.iter_mut().zip(ours?.iter().zip(&theirs?)) {
                *worst =
                    [*worst, error(a, b)].into_iter().max_by(f64::total_cmp).unwrap_or_default();
            }
        }
        let found = match shape.is_linear() {
            _ if storage == Storage::F16 => None,
            true => steps::of_cg([&ours, &theirs], &shape, &x)?,
            false => steps::of_network(&ours, (data, &conditioning), &shape, &x)?,
        };
        let (steps, [value, gradient, product, matrix]) =
            (found.map(|[ours, theirs]| error(&ours, &theirs)), errors);
        let ok = errors.into_iter().chain(steps).all(|error| error < TOLERANCE);
        Ok(Agreement { case: self.name(), value, gradient, product, matrix, steps, ok })
    }
}

/// It is NaN if any element is.
fn error(ours: &[f64], theirs: &[f64]) -> f64 {
    let scale = theirs.iter().fold(0f64, |scale, b| scale.max(b.abs()));
    ours.iter()
        .zip(theirs)
        .map(|(a, b)| ((a - b) / scale).abs())
        .max_by(f64::total_cmp)
        .unwrap_or_default()
}

/// The results of each kernel.
fn results(
    Kernels { losses, products, .. }: &Kernels<'_>,
    shape: &Shape,
    x: &[f64],
    sample: &Sample,
) -> Result<[Vec<f64>; 4]> {
    let (mut gradient, mut product) = (x.to_vec(), x.to_vec());
    let values = vec![losses.value(x, sample)?, losses.gradient(x, sample, &mut gradient)?];
    losses.curvature(x, sample, CurvatureKind::Hessian)?.multiply(x, &mut product)?;
    if !shape.is_linear() {
        return Ok([values, gradient, product, products.times(&x[..shape.first_layer()], sample)?]);
    }
    let coefficients = losses.survey(x, sample, CurvatureKind::Hessian, &[])?.curvatures;
    let rows = Weighted { rows: sample.clone(), per_row: shape.units(), coefficients };
    let mut explicit = products.add_rows(&rows, true)?;
    // The orders take each tile, and the sums of sparse rows both ways.
    let counts: &[usize] =
        if shape.problem == Problem::Logistic { &[3, 11, 27, 50, 101] } else { &[11] };
    for &count in counts.iter().filter(|_| shape.units() <= 2) {
        let columns =
            (0..shape.features as u32).step_by((shape.features / count).clamp(1, 9)).take(count);
        explicit.extend(products.gram(&rows, &Vec::from_iter(columns))?);
    }
    Ok([values, gradient, product, explicit])
}
