//! A missing adapter fails these tests.

use std::sync::LazyLock;

use rand::SeedableRng;

use super::upload::{cut, local_offsets};
use super::*;
use crate::backend::Conditioning;
use crate::backend::conformance::{Case, assert_close, seeded};
use crate::core::Random;
use crate::{Dataset, Error, Labels, Matrix, Problem, Storage};

static GPU: LazyLock<Gpu> = LazyLock::new(|| Gpu::open(Choice::Best).unwrap());

fn upload(gpu: &Gpu, case: &Case, data: &Dataset<'_>) -> GpuStore {
    gpu.upload(data, &case.conditioning(data), case.storage).unwrap()
}

fn check(case: Case) {
    let data = case.dataset();
    case.check(&data, &upload(&GPU, &case, &data));
}

#[test]
fn every_kernel_agrees_with_the_reference() {
    Problem::ALL.iter().copied().flat_map(Case::suite).for_each(check);
}

proptest::proptest! {
    #![proptest_config(seeded(24))]

    #[test]
    fn any_shape_agrees_with_the_reference(case in Case::any(200)) {
        check(case);
    }
}

#[test]
fn samples_cross_the_borders_of_tiny_chunks() {
    for &problem in Problem::ALL {
        for (density, features, storage) in
            [(None, 28, Storage::F32), (None, 70, Storage::F16), (Some(0.02), 150, Storage::F16)]
        {
            let case =
                Case { density, storage, weighted: true, ..Case::new(problem, 203, features) };
            let data = case.dataset();
            let limit = if density.is_some() { 500 } else { 4000 };
            let store =
                GPU.upload_in_chunks(&data, &case.conditioning(&data), storage, limit).unwrap();
            assert!(store.chunks.len() > 5);
            case.check(&data, &store);
        }
    }
}

#[test]
fn twenty_thousand_dense_features() {
    check(Case::new(Problem::Logistic, 20, 20_000));
    check(Case { hidden: 3, ..Case::new(Problem::Mlp, 9, 20_000) });
}

fn binary_labels(rows: usize, positive: impl Fn(usize) -> bool) -> Labels {
    Labels::from_indices(
        (0..rows).map(|row| positive(row).into()).collect(),
        vec!["0".into(), "1".into()],
    )
    .unwrap()
}

#[test]
fn a_row_of_a_hundred_thousand_entries_and_a_column_that_every_row_uses() {
    let (rows, features) = (70_000, 100_000);
    let (mut offsets, mut indices) = (vec![0], Vec::new());
    for row in 0..rows {
        if row == 5 {
            indices.extend(0..features)
        } else {
            indices.extend([0, 1 + row])
        };
        offsets.push(indices.len() as u64);
    }
    let values = Vec::from_iter((0..indices.len()).map(|at| (at % 17) as f32 / 16.0 - 0.45));
    let matrix = Matrix::sparse(offsets, indices, values, features as usize).unwrap();
    let data = Dataset::new(matrix, binary_labels(rows as usize, |row| row > 30_000)).unwrap();
    let case = Case::new(Problem::Logistic, rows as usize, features as usize);
    case.check(&data, &upload(&GPU, &case, &data));
}

#[test]
fn more_rows_than_f32_can_count() {
    let rows = (1 << 24) + 12_345;
    // Only the rows past 2^24 have large values, so none of them can be missed unseen.
    let values = Vec::from_iter(
        (0..rows).map(|row| (row % 5) as f32 * if row < 1 << 24 { 0.25 } else { 100.0 }),
    );
    let data =
        Dataset::new(Matrix::dense(values, 1).unwrap(), binary_labels(rows, |row| row < rows / 3))
            .unwrap();
    let case = Case::new(Problem::Logistic, rows, 1);
    let (store, reference) = (upload(&GPU, &case, &data), case.reference(&data));
    let last = Sample::from_indices(vec![3, (1 << 24) + 1, rows as u32 - 2]);
    for sample in [Sample::all(rows), last] {
        let [ours, theirs] =
            [store.kernels(&case.shape()), reference.kernels(&case.shape())].map(|kernels| {
                let mut found = [0.0; 3];
                found[2] = kernels.losses.gradient(&[0.3, -0.2], &sample, &mut found[..2]).unwrap();
                found
            });
        assert_close(&ours, &theirs, 1e-6, "gradient and value");
    }
}

#[test]
fn chunks_past_four_billion_entries_have_offsets_of_their_own() {
    let offsets = Vec::from_iter((0..=6000u64).map(|row| row * 1_000_003));
    let chunks = cut(0..6000, 1 << 25, |rows| (offsets[rows.end] - offsets[rows.start]) as usize);
    assert!(chunks.windows(2).all(|pair| pair[0].end == pair[1].start && pair[0].len() == 33));
    let last = chunks.last().unwrap();
    assert!(last.end == 6000 && offsets[last.start] > 1 << 32);
    assert_eq!(
        local_offsets(&offsets[last.start..=last.end]),
        Vec::from_iter((0..=last.len() as u32).map(|row| row * 1_000_003))
    );
}

#[test]
fn an_evaluation_is_one_submit_and_one_small_readback_and_repeats_exactly() {
    for (density, features) in [(None, 28), (None, 100), (Some(0.1), 100)] {
        let case = Case { density, ..Case::new(Problem::Logistic, 20_000, features) };
        let data = case.dataset();
        let store = upload(&GPU, &case, &data);
        let kernels = GpuLosses::new(&store, &case.shape());
        let (x, mut out) = (vec![0.1; features + 1], vec![0.0; features + 1]);
        let sample = Sample::uniform(20_000, 5000, &mut Random::seed_from_u64(0));
        let moved = |task: &mut dyn FnMut()| {
            let before = kernels.session.traffic.get();
            task();
            let after = kernels.session.traffic.get();
            assert_eq!(
                (after.round_trips - before.round_trips, after.submits - before.submits),
                (1, 1)
            );
            assert!(after.bytes_down - before.bytes_down <= 4 * (features + 5));
            after.bytes_up - before.bytes_up
        };
        let small = 0..8 * features + 3000;
        assert!(
            small.contains(&moved(&mut || _ = kernels.value(&x, &Sample::all(20_000)).unwrap()))
        );
        // A sample's rows go up once.
        assert!(small.contains(
            &(moved(&mut || _ = kernels.gradient(&x, &sample, &mut out).unwrap()) - 4 * 5000)
        ));
        let first = out.clone();
        assert!(
            small.contains(&moved(&mut || _ = kernels.gradient(&x, &sample, &mut out).unwrap()))
        );
        assert_eq!(first, out);
        let mut curvature = kernels.curvature(&x, &sample, CurvatureKind::Hessian).unwrap();
        assert_eq!(kernels.round_trips(), 3);
        assert!(small.contains(&moved(&mut || curvature.multiply(&x, &mut out).unwrap())));
    }
}

#[test]
fn much_work_is_split_among_submits_with_one_wait() {
    let case = Case::new(Problem::Logistic, 10, 3);
    let store = upload(&GPU, &case, &case.dataset());
    let session = Session::new(&store);
    let result = session.evaluate(1, |result| {
        for _ in 0..5 {
            let seal =
                session::Dispatch::new(shader::Kernel::Seal, &session::Mat::new(result, 0, 1, 1));
            session.push(session::Dispatch { work: 1 << 28, ..seal.with(0, 1, 0) });
        }
        Ok(())
    });
    assert_eq!(result.unwrap(), [5.0]);
    assert_eq!((session.traffic.get().submits, session.traffic.get().round_trips), (3, 1));
}

#[test]
fn the_tiled_product_equals_the_naive_one() {
    let case = Case::new(Problem::Logistic, 1, 1);
    let store = upload(&GPU, &case, &case.dataset());
    for sizes in [[1, 1, 1], [65, 9, 67], [300, 1100, 3]] {
        assert_eq!(store.multiply(sizes, true).unwrap(), store.multiply(sizes, false).unwrap());
    }
}

#[test]
fn a_killed_submit_and_a_lost_device_are_errors() {
    let case = Case::new(Problem::Logistic, 100, 5);
    let (data, x, all) = (case.dataset(), [0.0; 6], Sample::all(100));
    let (own, other) = (Gpu::open(Choice::Best).unwrap(), Gpu::open(Choice::Best).unwrap());
    for gpu in [own, Gpu::wrap(other.device, other.queue)] {
        let store = upload(&gpu, &case, &data);
        let kernels = GpuLosses::new(&store, &case.shape());
        kernels.value(&x, &all).unwrap();
        kernels.session.kill_next_submit.set(true);
        assert!(
            matches!(kernels.value(&x, &all), Err(Error::Gpu(message)) if message.contains("did not finish"))
        );
        kernels.value(&x, &all).unwrap();
        gpu.destroy();
        assert!(matches!(kernels.value(&x, &all), Err(Error::Gpu(_))));
        assert!(matches!(
            gpu.upload(&data, &Conditioning::default(), Storage::F32),
            Err(Error::Gpu(_))
        ));
    }
}

#[test]
fn what_does_not_fit_is_refused_with_its_size() {
    let case = Case::new(Problem::Logistic, 16, 1000);
    let mut small = GPU.clone();
    small.buffer_limit = 10_000;
    let error =
        small.upload(&case.dataset(), &Conditioning::default(), Storage::F32).err().unwrap();
    assert!(matches!(error, Error::OutOfMemory { bytes: 64_000.. }), "{error}");
    assert!(matches!(Gpu::open(Choice::Index(99)), Err(Error::NoAdapter(_))));

    let matrix = Matrix::sparse(vec![0, 1, 2, 3], vec![0; 3], vec![1.0, 5e19, -1.0], 9).unwrap();
    let data = Dataset::new(matrix, binary_labels(3, |row| row > 0)).unwrap();
    let error = GPU.upload(&data, &case.conditioning(&data), Storage::F32).err().unwrap();
    assert!(error.to_string().contains("outliers over 1e8"), "{error}");
}
