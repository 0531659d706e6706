use proptest::prelude::*;
use rand::SeedableRng;

use crate::backend::Store;
use crate::backend::conformance::{Case, KINDS, PROBLEMS, WIDTHS, assert_close, seeded};
use crate::core::Random;
use crate::core::vector::{dot, plus_scaled};
use crate::{CurvatureKind, Problem, Sample, check_derivatives};

proptest! {
    #![proptest_config(seeded(96))]

    #[test]
    fn derivatives_agree_with_finite_differences(case in Case::any(40)) {
        let data = case.dataset();
        let store = case.reference(&data);
        let x = case.point(&data, 1.0, &mut Random::seed_from_u64(case.seed));
        let errors = check_derivatives(&*store.kernels(case.shape()).unwrap(), &x).unwrap();
        prop_assert!(errors.worst() < 1e-6, "{errors:?}");
    }
}

#[test]
fn derivatives_hold_at_margins_of_a_hundred() {
    for (problem, width) in PROBLEMS.into_iter().flat_map(|p| WIDTHS.map(|width| (p, width))) {
        let case = Case::new(problem, 200, width);
        let data = case.dataset();
        let store = case.reference(&data);
        let x = case.point(&data, 100.0, &mut Random::seed_from_u64(0));
        let errors = check_derivatives(&*store.kernels(case.shape()).unwrap(), &x).unwrap();
        assert!(errors.worst() < 1e-5, "{case:?}: {errors:?}");
    }
}

#[test]
fn explicit_matrices_agree_with_products() {
    for problem in [Problem::Logistic, Problem::Nls, Problem::Softmax] {
        let case = Case { weighted: true, density: Some(0.5), ..Case::new(problem, 50, 7) };
        let (data, all) = (case.dataset(), Sample::all(50));
        let store = case.reference(&data);
        let kernels = store.kernels(case.shape()).unwrap();
        let mut random = Random::seed_from_u64(0);
        let [x, vector] = [(); 2].map(|()| case.point(&data, 1.0, &mut random));
        for kind in KINDS {
            let matrix = kernels.hessian(&x, &all, kind, crate::backend::Budget::ALL).unwrap();
            let expected: Vec<f64> = matrix.chunks(x.len()).map(|row| dot(row, &vector)).collect();
            let mut product = vec![0.0; x.len()];
            kernels.curvature(&x, &all, kind).unwrap().multiply(&vector, &mut product).unwrap();
            assert_close(&product, &expected, 1e-13, "product");
            if kind == CurvatureKind::GaussNewton {
                let diagonal: Vec<f64> = matrix.into_iter().step_by(x.len() + 1).collect();
                assert_close(&kernels.diagonal(&x, &all).unwrap(), &diagonal, 1e-13, "diagonal");
            }
        }
    }
}

/// The Gauss-Newton matrix is the Hessian's mean over labels drawn from the model itself.
#[test]
fn gauss_newton_is_the_expected_hessian() {
    for problem in [Problem::Nls, Problem::Mlp] {
        let case = Case { classes: 3, ..Case::new(problem, 1, 4) };
        let (data, all) = (case.dataset(), Sample::all(1));
        let mut random = Random::seed_from_u64(0);
        let [x, vector] = [(); 2].map(|()| case.point(&data, 1.0, &mut random));
        let (mut expected, mut gauss_newton) = (vec![0.0; x.len()], vec![0.0; x.len()]);
        for label in 0..case.shape().classes as u32 {
            let labels = crate::Labels::from_indices(vec![label], data.labels().classes().into());
            let data = crate::Dataset::new(data.features().clone(), labels.unwrap()).unwrap();
            let store = case.reference(&data);
            let kernels = store.kernels(case.shape()).unwrap();
            let loss = kernels.value(&x, &all).unwrap();
            let probability =
                if problem == Problem::Nls { 1.0 - loss.sqrt() } else { (-loss).exp() };
            let mut hessian = vec![0.0; x.len()];
            for (kind, out) in KINDS.into_iter().zip([&mut hessian, &mut gauss_newton]) {
                kernels.curvature(&x, &all, kind).unwrap().multiply(&vector, out).unwrap();
            }
            expected = plus_scaled(&expected, probability, &hessian);
        }
        assert_close(&gauss_newton, &expected, 1e-12, "Gauss-Newton");
    }
}
