//! A missing adapter fails these tests.

use std::sync::LazyLock;

use rand::SeedableRng;

use super::context::root_cause;
use super::dispatch::Dispatch;
use super::faults::Fault;
use super::packing::{cut, local_offsets};
use super::shader::Kernel;
use super::*;
use crate::backend::conformance::{Case, KINDS, assert_close, seeded};
use crate::backend::{Products, Weighted};
use crate::core::Random;
use crate::{Dataset, Error, Labels, Matrix, Problem, Storage};

static GPU: LazyLock<Gpu> = LazyLock::new(|| Gpu::open(Choice::Best).unwrap());

fn try_upload(gpu: &Gpu, case: &Case, data: &Dataset<'_>, chunk: usize) -> Result<GpuStore> {
    let conditioning = case.conditioning(data);
    let packer = Packer::new(data, &conditioning, case.storage);
    gpu.upload_in_chunks(packer, 0..data.features().rows(), usize::MAX, chunk)
}

fn upload(gpu: &Gpu, case: &Case, data: &Dataset<'_>) -> GpuStore {
    try_upload(gpu, case, data, gpu.buffer_limit).unwrap()
}

fn counts(session: &Session<'_>) -> crate::GpuCounts {
    session.account.borrow().ledger.totals().unwrap_or_default().0
}

fn passes(store: &GpuStore) -> u32 {
    store.shared.passes.load(std::sync::atomic::Ordering::Relaxed)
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
            let store = try_upload(&GPU, &case, &data, limit).unwrap();
            assert!(store.chunks.len() > 5);
            case.check(&data, &store);
        }
    }
}

#[test]
fn steps_on_rows_from_many_chunks_are_those_on_one() {
    use crate::backend::descent::{Factor, Inverse, Pace, Round};

    for density in [None, Some(0.5)] {
        let case = Case { density, depth: 2, weighted: true, ..Case::new(Problem::Mlp, 203, 28) };
        let (data, shape, mut random) = (case.dataset(), case.shape(), Random::seed_from_u64(0));
        let identity = |order: usize| Factor::diagonal(vec![1.0; order]);
        let inverses = Vec::from_iter(shape.layers.iter().map(|layer| Inverse {
            of_inputs: identity(layer.stride()).into(),
            of_errors: identity(layer.units),
            share: 1.0,
        }));
        let pace = Pace { radius: 0.3, reach: 9.0, momentum: 0.5, averaging: 0.5, decay: 0.01 };
        let steps = [40, 3, 203].map(|size| (Sample::uniform(203, size, &mut random), pace));
        let round = Round { steps: &steps, inverses: &inverses, survey: &steps[0].0, seed: 1 };
        let x = case.point(&data, 1.0, &mut random);
        let [whole, cut] = [GPU.buffer_limit, 2000].map(|limit| {
            let store = try_upload(&GPU, &case, &data, limit).unwrap();
            assert_eq!(store.chunks.len() > 3, limit == 2000);
            let losses = store.kernels(&shape).losses;
            let completion = Completion { share: 1.0, penalty: None };
            let mut descent = losses.descent(&completion).unwrap().unwrap();
            descent.restart(&x).unwrap();
            let outcome = descent.run(&round).unwrap()().unwrap();
            [
                vec![outcome.loss],
                outcome.moments,
                descent.get(crate::backend::descent::Part::Average).unwrap(),
            ]
        });
        cut.iter().zip(&whole).for_each(|(cut, whole)| assert_close(cut, whole, 1e-5, "steps"));
    }
}

#[test]
fn sparse_rows_of_many_classes_are_filled_in_where_that_is_cheap() {
    for (density, cap, filled) in
        [(0.3, usize::MAX, true), (0.3, 50_000, false), (0.05, usize::MAX, false)]
    {
        let case = Case {
            density: Some(density),
            storage: Storage::F16,
            ..Case::new(Problem::Softmax, 300, 70)
        };
        let data = case.dataset();
        let conditioning = case.conditioning(&data);
        let packer = Packer::new(&data, &conditioning, case.storage).filled_within(cap);
        assert_eq!(packer.sparse, !filled);
        if filled {
            case.check(&data, &GPU.upload_all(packer).unwrap());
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
            let (before, passes) = (counts(&kernels.session), passes(&store));
            task();
            let after = counts(&kernels.session);
            assert_eq!(
                (after.round_trips - before.round_trips, self::passes(&store) - passes),
                (1, 1)
            );
            assert!(after.bytes_read - before.bytes_read <= 4 * (features as u64 + 5));
            (after.bytes_sent - before.bytes_sent) as usize
        };
        let small = 0..8 * features + 1000 + 256 * 12;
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
        assert_eq!(counts(&kernels.session).round_trips, 3);
        assert!(small.contains(&moved(&mut || curvature.multiply(&x, &mut out).unwrap())));
    }
}

#[test]
fn much_work_is_split_among_passes_with_one_wait_and_none_can_be_dropped() {
    let (case, gpu) = (Case::new(Problem::Logistic, 10, 3), Gpu::with_own_faults());
    let store = upload(&gpu, &case, &case.dataset());
    let session = Session::new(&store);
    let count_to_five = || {
        session.evaluate(1, |result| {
            let (one, sum) = (session.send("one", &[1.0])?, Mat::new(result, 0, 1, 1).adding());
            let add = Dispatch::new(Kernel::Reduce { lanes: 1 }, &sum).a(&Mat::new(&one, 0, 1, 1));
            (0..5).for_each(|_| {
                session.push(Dispatch { work: 1 << 28, ..add.clone().with(0, 1, 0) })
            });
            Ok(())
        })
    };
    assert_eq!(count_to_five().unwrap(), [5.0]);
    assert_eq!((session.encoder.borrow().last.len(), counts(&session).round_trips), (3, 1));
    for pass in 0..3 {
        gpu.faults.plan(Fault::DroppedPass, pass);
        assert!(count_to_five().unwrap_err().to_string().contains("did not finish"));
        assert_eq!(count_to_five().unwrap(), [5.0]);
    }
}

#[test]
fn a_narrow_hessian_in_one_round_trip_is_that_of_a_survey() {
    for (problem, kind) in
        [Problem::Logistic, Problem::Nls].into_iter().zip(KINDS.into_iter().rev())
    {
        let (case, mut random) =
            (Case { weighted: true, ..Case::new(problem, 204, 28) }, Random::seed_from_u64(0));
        let (data, shape) = (case.dataset(), case.shape());
        let (store, reference) =
            (try_upload(&GPU, &case, &data, 4000).unwrap(), case.reference(&data));
        let (ours, theirs) = (store.kernels(&shape).losses, reference.kernels(&shape));
        let (x, rows) =
            (case.point(&data, 1.0, &mut random), Sample::uniform(204, 100, &mut random));
        let coefficients =
            scaled(0.01, &theirs.losses.survey(&x, &rows, kind, &[]).unwrap().curvatures);
        let account = Account::default();
        ours.charge(&account);
        let found = ours.gram_of_curvatures(&x, &rows, kind).unwrap().unwrap();
        let rows = Weighted { rows, per_row: 1, coefficients };
        assert_close(
            &found,
            &theirs.products.gram(&rows, &Vec::from_iter(0..28)).unwrap(),
            1e-5,
            "Gram matrix",
        );
        assert_eq!(account.ledger.totals().unwrap().0.round_trips, 1);
    }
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
fn any_lost_piece_of_an_upload_is_an_error() {
    let gpu = Gpu::with_own_faults();
    for (density, storage) in [(None, Storage::F32), (Some(0.3), Storage::F16)] {
        let case = Case { density, storage, weighted: true, ..Case::new(Problem::Logistic, 60, 9) };
        let data = case.dataset();
        for piece in 0.. {
            gpu.faults.plan(Fault::LostPiece, piece);
            let outcome = try_upload(&gpu, &case, &data, 500);
            if gpu.faults.is_pending() {
                assert!(outcome.is_ok() && piece > 8);
                break;
            }
            assert!(outcome.err().unwrap().to_string().contains("checksum"), "piece {piece}");
        }
    }
}

#[test]
fn lost_work_is_an_error_and_leaves_nothing_stale() {
    let (case, gpu) = (Case::new(Problem::Softmax, 100, 5), Gpu::with_own_faults());
    let data = case.dataset();
    let (store, reference) = (upload(&gpu, &case, &data), case.reference(&data));
    let [ours, theirs] =
        [store.kernels(&case.shape()), reference.kernels(&case.shape())].map(|all| all.losses);
    let mut random = Random::seed_from_u64(0);
    for fault in [Fault::DroppedPass, Fault::LostWrites, Fault::LostReadback].repeat(2) {
        let (x, sample) =
            (case.point(&data, 1.0, &mut random), Sample::uniform(100, 30, &mut random));
        gpu.faults.plan(fault, 0);
        assert!(matches!(ours.value(&x, &sample), Err(Error::Gpu(_))), "{fault:?}");
        let [a, b] = [&ours, &theirs].map(|losses| losses.value(&x, &sample).unwrap());
        assert_close(&[a], &[b], 1e-6, "the value after a failure");
    }
}

/// The parameters alone are many times the window, and another user holds all but a corner of it at times.
#[test]
fn a_small_window_into_the_card_is_no_lack_of_memory() {
    let case =
        Case { density: Some(0.001), classes: 20, ..Case::new(Problem::Softmax, 30, 40_000) };
    let (data, gpu) = (case.dataset(), Gpu::private());
    gpu.faults.limit_window(100_000);
    case.check(&data, &upload(&gpu, &case, &data));
    let case = Case::new(Problem::Logistic, 3000, 100);
    let data = case.dataset();
    let store = upload(&gpu, &case, &data);
    assert!(store.uploads[0].1.upload_bytes > 1_000_000);
    case.check(&data, &store);
}

#[test]
fn gram_matrices_of_sparse_rows_stay_sparse() {
    let case =
        Case { density: Some(0.03), weighted: true, ..Case::new(Problem::Logistic, 400, 2100) };
    let data = case.dataset();
    let (store, reference) = (upload(&GPU, &case, &data), case.reference(&data));
    let ours = GpuLosses::new(&store, &case.shape());
    let coefficients = Vec::from_iter((0..800).map(|at| f64::from(at % 7) - 2.0));
    let rows = Weighted { rows: Sample::all(400), per_row: 2, coefficients };
    for step in [1, 20] {
        let columns = Vec::from_iter((0..2100).step_by(step).take(700));
        let theirs = reference.kernels(&case.shape()).products.gram(&rows, &columns).unwrap();
        assert_close(
            &ours.products().gram(&rows, &columns).unwrap(),
            &theirs,
            1e-6,
            "Gram matrices",
        );
        let kernels = Vec::from_iter(
            ours.session.encoder.borrow().last.concat().iter().map(|one| one.kernel),
        );
        assert!(kernels.contains(&Kernel::SparseOuter) && !kernels.contains(&Kernel::Expand));
    }
}

#[test]
fn a_step_of_a_deep_network_takes_few_dispatches_and_splits_only_the_sums_over_rows() {
    use crate::backend::descent::{Factor, Inverse, Pace, Round};

    let case = Case { classes: 2, ..Case::new(Problem::Mlp, 3264, 28) };
    let (data, shape) = (case.dataset(), Shape::new(Problem::Mlp, 28, 2, &[300; 4]).unwrap());
    let store = upload(&GPU, &case, &data);
    let (kernels, whole) =
        (GpuLosses::new(&store, &shape), |order| Factor::Whole(faer::Mat::identity(order, order)));
    let inverses = &Vec::from_iter(shape.layers.iter().map(|layer| Inverse {
        of_inputs: whole(layer.stride()).into(),
        of_errors: whole(layer.units),
        share: 1.0,
    }));
    let steps = &[(
        Sample::all(3264),
        Pace { radius: 0.3, reach: 9.0, momentum: 0.5, averaging: 0.5, decay: 0.0 },
    )];
    let mut descent = kernels.descent(&Completion { share: 1.0, penalty: None }).unwrap().unwrap();
    descent.restart(&shape.random_point(&mut Random::seed_from_u64(0))).unwrap();
    let outcome =
        descent.run(&Round { steps, inverses, survey: &Sample::all(0), seed: 0 }).unwrap()()
            .unwrap();
    assert!((0.5..2.0).contains(&(outcome.loss / 3264.0)));
    let mut all = kernels.session.encoder.borrow().last.concat();
    all.retain(|one| !matches!(one.kernel, Kernel::Clear | Kernel::Seal));
    // One is for the loss, and one for the gradient of each layer.
    let sums = all.iter().filter(|one| matches!(one.kernel, Kernel::Reduce { .. })).count();
    assert_eq!((all.len(), sums), (34, 6));
}

#[test]
fn a_lost_device_is_an_error_be_it_ours_or_a_callers() {
    let case = Case::new(Problem::Logistic, 100, 5);
    let (data, x, all, other) = (case.dataset(), [0.0; 6], Sample::all(100), Gpu::private());
    let callers = Gpu::wrap(other.device.clone(), other.queue().clone());
    for gpu in [Gpu::private(), callers] {
        let store = upload(&gpu, &case, &data);
        let kernels = GpuLosses::new(&store, &case.shape());
        kernels.value(&x, &all).unwrap();
        gpu.faults.plan(Fault::LostDevice, 0);
        for _ in 0..2 {
            assert!(kernels.value(&x, &all).unwrap_err().to_string().contains("lost"));
        }
        assert!(matches!(try_upload(&gpu, &case, &data, 1000), Err(Error::Gpu(_))));
    }
}

#[test]
fn a_compilers_error_is_not_hidden_by_those_that_follow_from_it() {
    let source = || Box::new(std::fmt::Error);
    let invalid = || wgpu::Error::Validation { source: source(), description: "invalid".into() };
    let internal = || wgpu::Error::Internal { source: source(), description: "compiler".into() };
    let told = |errors: [wgpu::Error; 2]| root_cause(errors.into_iter(), 7).unwrap().to_string();
    assert!(told([invalid(), internal()]).contains("compiler"));
    assert!(told([internal(), wgpu::Error::OutOfMemory { source: source() }]).contains("7 bytes"));
}

#[test]
fn a_process_keeps_its_device() {
    assert!(Gpu::open(Choice::Index(0)).unwrap().device == GPU.device);
}

#[test]
fn what_does_not_fit_is_refused_with_its_size() {
    let case = Case::new(Problem::Logistic, 16, 1000);
    let mut small = GPU.clone();
    small.buffer_limit = 10_000;
    let error = try_upload(&small, &case, &case.dataset(), 10_000).err().unwrap();
    assert!(matches!(error, Error::OutOfMemory { bytes: 64_000.. }), "{error}");
    assert!(matches!(Gpu::open(Choice::Index(99)), Err(Error::NoAdapter(_))));

    let matrix = Matrix::sparse(vec![0, 1, 2, 3], vec![0; 3], vec![1.0, 5e19, -1.0], 9).unwrap();
    let data = Dataset::new(matrix, binary_labels(3, |row| row > 0)).unwrap();
    let error = try_upload(&GPU, &case, &data, 10_000).err().unwrap();
    assert!(error.to_string().contains("outliers over 1e8"), "{error}");
}

#[test]
fn more_workgroups_than_one_dimension_takes() {
    let case = Case::new(Problem::Logistic, 1, 1);
    let store = upload(&GPU, &case, &case.dataset());
    // Its 66,000 tiles of 64 x 16 have five columns and a sum of one term, which keeps them cheap.
    let (rows, factor) = (64 * 66_000, |at: usize| (at % 7) as f32 - 3.0);
    let product = store.multiply([rows, 1, 5], true).unwrap();
    assert!((0..5 * rows).all(|at| product[at] == factor(at / 5) * factor(at % 5)));
}

/// The dispatches of a gradient on all rows.
fn dispatches(case: Case) -> Vec<Dispatch> {
    let store = upload(&GPU, &case, &case.dataset());
    let (kernels, x) = (GpuLosses::new(&store, &case.shape()), vec![0.0; case.shape().dimension()]);
    kernels.gradient(&x, &Sample::all(case.rows), &mut x.clone()).unwrap();
    kernels.session.encoder.borrow().last.concat()
}

#[test]
fn the_dispatches_that_do_the_work_fill_a_card() {
    let softmax = Case { classes: 10, ..Case::new(Problem::Softmax, 2000, 784) };
    for case in [
        Case::new(Problem::Logistic, 40_000, 28),
        softmax,
        Case { problem: Problem::Mlp, rows: 1000, hidden: 100, ..softmax },
        Case { density: Some(0.02), classes: 20, rows: 1000, features: 2000, ..softmax },
    ] {
        let all = dispatches(case);
        let work: usize = all.iter().map(|dispatch| dispatch.work).sum();
        for Dispatch { kernel, groups, .. } in all.iter().filter(|one| 20 * one.work > work) {
            assert!(*groups >= 256, "{kernel:?} has {groups} workgroups in {case:?}");
        }
    }
}

#[test]
fn a_softmax_gradient_reads_the_rows_twice() {
    for classes in [3, 10, 20, 64] {
        let reads = |dispatch: &Dispatch| match dispatch.kernel {
            _ if dispatch.buffers[1].is_none() => 0,
            Kernel::Multiply { tile, .. } => (dispatch.params.n as usize).div_ceil(tile.columns()),
            kernel => usize::from(!matches!(kernel, Kernel::Link(_))),
        };
        let all = dispatches(Case { classes, ..Case::new(Problem::Softmax, 50, 70) });
        assert_eq!(all.iter().map(reads).sum::<usize>(), 2, "{classes} classes");
    }
}
