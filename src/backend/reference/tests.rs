use proptest::prelude::*;
use rand::SeedableRng;

use crate::backend::Store;
use crate::backend::conformance::{Case, KINDS, WIDTHS, assert_close, seeded};
use crate::core::Random;
use crate::core::vector::plus_scaled;
use crate::{Problem, Sample, check_derivatives};

proptest! {
    #![proptest_config(seeded(96))]

    #[test]
    fn derivatives_agree_with_finite_differences(case in Case::any(40)) {
        let data = case.dataset();
        let store = case.reference(&data);
        let x = case.point(&data, 1.0, &mut Random::seed_from_u64(case.seed));
        let errors = check_derivatives(&*store.kernels(&case.shape()).losses, &x).unwrap();
        prop_assert!(errors.worst() < 1e-6, "{errors:?}");
    }
}

#[test]
fn every_kind_of_network_agrees_with_finite_differences() {
    for case in Case::networks() {
        let data = case.dataset();
        let store = case.reference(&data);
        let x = case.point(&data, 1.0, &mut Random::seed_from_u64(0));
        let errors = check_derivatives(&*store.kernels(&case.shape()).losses, &x).unwrap();
        assert!(errors.worst() < 1e-6, "{case:?}: {errors:?}");
    }
}

/// The mean square of the last layer's random errors is the loss's second derivative.
#[test]
fn a_probe_has_the_covariance_of_the_curvature() {
    let (curvatures, mut errors, mut mean) = ([0.2, 1.2, 0.6], [0.0; 3], [0.0; 9]);
    for position in 0..40_000 {
        crate::backend::descent::probe((3, position), true, &curvatures, &mut errors);
        (0..9).for_each(|at| mean[at] += errors[at / 3] * errors[at % 3] / 4e4);
    }
    let entry = |at: usize| {
        curvatures[at / 3] * (f64::from(at.is_multiple_of(4)) - curvatures[at % 3] / 2.0)
    };
    assert_close(&mean, &Vec::from_iter((0..9).map(entry)), 0.02, "covariance");
}

#[test]
fn derivatives_hold_at_the_widest_margins() {
    for (problem, width) in
        Problem::ALL.iter().copied().flat_map(|p| WIDTHS.map(|width| (p, width)))
    {
        let case = Case::new(problem, 200, width);
        let data = case.dataset();
        let store = case.reference(&data);
        let x = case.point(&data, Case::widest_margin(problem), &mut Random::seed_from_u64(0));
        let errors = check_derivatives(&*store.kernels(&case.shape()).losses, &x).unwrap();
        assert!(errors.worst() < 1e-5, "{case:?}: {errors:?}");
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
            let kernels = store.kernels(&case.shape()).losses;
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
