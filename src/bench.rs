//! Single kernels to time, for `benches/` and `astr devices --check`. This module is not part of the
//! library's interface.

use rand::{RngExt, SeedableRng};

use crate::backend::Conditioning;
use crate::backend::gpu::{Choice, Gpu, Packer};
use crate::core::Random;
use crate::data::Layout;
use crate::predictor::Shape;
use crate::{CurvatureKind, Dataset, Labels, Matrix, Problem, Resident, Result, Sample, Storage};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Job {
    /// Reads what a gradient reads, and only adds it up.
    Read,
    Value,
    Gradient,
    Product,
}

/// Uniform random features and labels.
pub fn random_dense(rows: usize, features: usize, classes: u32) -> Result<Dataset<'static>> {
    let mut random = Random::seed_from_u64(0);
    let values = Vec::from_iter((0..rows * features).map(|_| random.random_range(-1.0..1.0)));
    let labels = Labels::from_numbers((0..rows).map(|_| random.random_range(0..classes).into()))?;
    Dataset::new(Matrix::dense(values, features)?, labels)
}

/// Passes `time` a function that does one job on `size` rows, which are already on the device.
pub fn with_job<T>(
    resident: &Resident<'_>,
    problem: Problem,
    job: Job,
    size: usize,
    time: impl FnOnce(&mut dyn FnMut() -> Result<()>) -> T,
) -> Result<T> {
    let (store, data) = (&resident.home.store, resident.data);
    let shape =
        Shape::new(problem, data.features().columns(), data.labels().classes().len(), &[100])?;
    let (kernels, mut random) = (store.kernels(&shape).losses, Random::seed_from_u64(0));
    let sample = Sample::uniform(data.features().rows(), size, &mut random);
    let (x, mut out) = (shape.random_point(&mut random), vec![0.0; shape.dimension()]);
    let mut curvature = kernels.curvature(&x, &sample, CurvatureKind::Hessian)?;
    let mut run = || match job {
        Job::Read => kernels.read().map(drop),
        Job::Value => kernels.value(&x, &sample).map(drop),
        Job::Gradient => kernels.gradient(&x, &sample, &mut out).map(drop),
        Job::Product => curvature.multiply(&x, &mut out),
    };
    // The first run compiles the shaders and uploads the sample.
    run()?;
    Ok(time(&mut run))
}

/// A function that multiplies an m x k by a k x n matrix on the GPU, by tiles or naively.
pub fn gpu_product(sizes: [usize; 3], tiled: bool) -> Result<impl Fn() -> Result<()>> {
    let (data, conditioning) = (&random_dense(1, 1, 1)?, &Conditioning::default());
    let packer = Packer::new(data, conditioning, Storage::F32);
    let store = Gpu::open(Choice::Best)?.upload_all(packer)?;
    Ok(move || store.multiply(sizes, tiled).map(drop))
}

/// The row offsets and the column indices of a sparse matrix.
pub type Structure<'a> = (&'a [u64], &'a [u32]);

/// The arrays that a matrix is stored in.
pub fn arrays<'a>(matrix: &'a Matrix<'_>) -> (Option<Structure<'a>>, &'a [f32]) {
    match matrix.layout() {
        Layout::Dense(values) => (None, values),
        Layout::Sparse { offsets, indices, values } => (Some((offsets, indices)), values),
    }
}
