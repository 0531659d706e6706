//! How far each kernel of a GPU is from the reference.

use rand::SeedableRng;
use serde::Serialize;

use crate::backend::{Kernels, Weighted};
use crate::bench::random_dense;
use crate::core::Random;
use crate::predictor::Shape;
use crate::{
    CurvatureKind, Dataset, Device, Problem, Resident, Result, Sample, Storage, Synthetic,
};

/// Far above the rounding errors of f32, and far below those of a faulty kernel.
const TOLERANCE: f64 = 1e-4;

/// Between them, these use every kernel.
const PROBLEMS: [Problem; 4] = [Problem::Logistic, Problem::Nls, Problem::Softmax, Problem::Mlp];

/// The errors are the largest of any element, as shares of the largest element.
#[derive(Serialize)]
pub struct Agreement {
    pub case: String,
    pub value: f64,
    pub gradient: f64,
    pub product: f64,
    pub matrix: f64,
    pub ok: bool,
}

pub fn of_each_kernel(gpu: &Device) -> Result<Vec<Agreement>> {
    let (mut random, mut found) = (Random::seed_from_u64(0), Vec::new());
    let sets = [
        ("narrow", Dataset::synthetic(Synthetic::Higgs, Some(20_000))?),
        ("wide", random_dense(3000, 301, 2)?),
        ("sparse", Dataset::synthetic(Synthetic::Text, Some(3000))?),
    ];
    for (name, data) in &sets {
        for (storage, problems) in
            [(Storage::F32, &PROBLEMS[..]), (Storage::F16, &[Problem::Logistic])]
        {
            let [ours, theirs] = [gpu.clone(), Device::reference()]
                .map(|device| device.with_storage(storage).upload(data));
            let both = [ours?, theirs?];
            for &problem in problems {
                let errors = errors(&both, problem, &mut random)?;
                let [value, gradient, product, matrix] = errors;
                let case = format!("{problem}, {name}, {storage:?}").to_lowercase();
                let ok = errors.iter().all(|&error| error < TOLERANCE);
                found.push(Agreement { case, value, gradient, product, matrix, ok });
            }
        }
    }
    Ok(found)
}

/// Those of the first against the second, on all rows and on a third of them.
fn errors(both: &[Resident<'_>; 2], problem: Problem, random: &mut Random) -> Result<[f64; 4]> {
    let (matrix, conditioning) = (both[0].data.features(), &both[0].conditioning);
    let (shape, rows) = (Shape::new(problem, matrix.columns(), 2, &[10])?, matrix.rows());
    let (mut x, mut errors) = (shape.random_point(random), [0f64; 4]);
    (0..shape.features).for_each(|j| x[j] /= f64::from(conditioning.column(j).1));
    for sample in [Sample::all(rows), Sample::uniform(rows, rows / 3, random)] {
        let [ours, theirs] = (both.each_ref())
            .map(|resident| results(&resident.home.store.kernels(&shape), &shape, &x, &sample));
        for (error, (a, b)) in errors.iter_mut().zip(ours?.iter().zip(&theirs?)) {
            let scale = b.iter().fold(0f64, |scale, b| scale.max(b.abs()));
            let misses = a.iter().zip(b).map(|(a, b)| ((a - b) / scale).abs());
            *error = misses.chain([*error]).max_by(f64::total_cmp).unwrap_or_default();
        }
    }
    Ok(errors)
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
    let explicit = if !shape.is_linear() {
        products.times(&x[..shape.first_layer()], sample)?
    } else {
        let coefficients = losses.survey(x, sample, CurvatureKind::Hessian, &[])?.curvatures;
        let rows = Weighted { rows: sample.clone(), per_row: shape.units(), coefficients };
        let step = shape.features.div_ceil(100);
        let columns = Vec::from_iter((0..shape.features as u32).step_by(step));
        [products.gram(&rows, &columns)?, products.add_rows(&rows, true)?].concat()
    };
    Ok([values, gradient, product, explicit])
}
