use rand::SeedableRng;

use super::*;
use crate::backend::conformance::{Case, PROBLEMS, assert_close, seeded};
use crate::core::Random;
use crate::{CurvatureKind, Problem};

/// The store with one kind of lanes, whatever the processor prefers.
struct WithLanes<'a, L>(&'a CpuStore<'a>, L);

impl<L: Lanes> Store for WithLanes<'_, L> {
    fn kernels(&self, shape: Shape) -> Result<Box<dyn Kernels + '_>> {
        Ok(self.0.kernels_in(self.1, shape))
    }
}

#[test]
fn every_kernel_agrees_with_the_reference_in_every_kind_of_lanes() {
    for case in PROBLEMS.into_iter().flat_map(Case::suite) {
        let data = case.dataset();
        let store = Cpu::default().upload(&data, &case.conditioning(&data), case.storage);
        case.check(&data, &store);
        if case.features < 100 {
            case.check(&data, &WithLanes(&store, Portable::<f32>::new()));
            case.check(&data, &WithLanes(&store, Portable::<f64>::new()));
        }
    }
}

#[test]
fn samples_of_many_parts_agree_with_the_reference() {
    for problem in PROBLEMS {
        for density in [None, Some(0.1)] {
            let case =
                Case { density, weighted: true, classes: 3, ..Case::new(problem, 30_001, 19) };
            let data = case.dataset();
            case.check(
                &data,
                &Cpu::default().upload(&data, &case.conditioning(&data), case.storage),
            );
        }
    }
}

#[test]
fn wide_rows_agree_with_the_reference_when_a_product_takes_its_margins_from_the_gradient() {
    for problem in [Problem::Logistic, Problem::Nls] {
        let case = Case { density: Some(0.02), weighted: true, ..Case::new(problem, 3500, 8200) };
        let data = case.dataset();
        case.check(&data, &Cpu::default().upload(&data, &case.conditioning(&data), case.storage));
    }
}

#[test]
fn thinned_hessians_are_near_the_whole_one_or_below_it() {
    for (problem, density) in
        [(Problem::Logistic, None), (Problem::Nls, Some(0.1)), (Problem::Softmax, Some(0.1))]
    {
        let case = Case { density, weighted: true, ..Case::new(problem, 40_000, 30) };
        let data = case.dataset();
        let store = Cpu::default().upload(&data, &case.conditioning(&data), case.storage);
        let kernels = store.kernels(case.shape()).unwrap();
        let x = case.point(&data, 2.0, &mut Random::seed_from_u64(0));
        let [thinned, part, whole] =
            [(10_000, true), (10_000, false), (40_000, true)].map(|(rows, unbiased)| {
                let budget = crate::backend::Budget { rows, unbiased };
                kernels
                    .hessian(&x, &Sample::all(40_000), CurvatureKind::GaussNewton, budget)
                    .unwrap()
            });
        assert_ne!(thinned, whole);
        // Three times the sampling error of a mean over 10,000 rows.
        assert_close(&thinned, &whole, 0.03, &format!("{case:?}"));
        let rest = whole.iter().zip(&part).enumerate().map(|(at, (whole, part))| {
            whole - part + if at % (x.len() + 1) == 0 { 1e-6 * whole } else { 0.0 }
        });
        assert!(crate::optim::metric::Cholesky::new(rest.collect()).is_some(), "{case:?}");
    }
}

proptest::proptest! {
    #![proptest_config(seeded(64))]

    #[test]
    fn any_shape_agrees_with_the_reference(case in Case::any(300)) {
        let data = case.dataset();
        case.check(&data, &Cpu::default().upload(&data, &case.conditioning(&data), case.storage));
    }
}
