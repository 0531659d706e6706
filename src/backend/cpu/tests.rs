use super::*;
use crate::backend::conformance::{Case, seeded};
use crate::{Dataset, Problem};

/// The store with one kind of lanes, whatever the processor prefers.
struct WithLanes<'a, L>(&'a CpuStore<'a>, L);

impl<L: Lanes> Store for WithLanes<'_, L> {
    fn kernels(&self, shape: &Shape) -> Kernels<'_> {
        self.0.kernels_in(self.1, shape)
    }
}

fn upload<'a>(case: &Case, data: &'a Dataset<'a>) -> CpuStore<'a> {
    CpuStore::new(data, &case.conditioning(data), case.storage, Workers::default())
}

#[test]
fn every_kernel_agrees_with_the_reference_in_every_kind_of_lanes() {
    for case in Problem::ALL.iter().copied().flat_map(Case::suite) {
        let data = case.dataset();
        let store = upload(&case, &data);
        case.check(&data, &store);
        if case.features < 100 {
            case.check(&data, &WithLanes(&store, Portable::<f32>::new()));
            case.check(&data, &WithLanes(&store, Portable::<f64>::new()));
        }
    }
}

#[test]
fn samples_of_many_parts_agree_with_the_reference() {
    for &problem in Problem::ALL {
        for density in [None, Some(0.1)] {
            let case =
                Case { density, weighted: true, classes: 3, ..Case::new(problem, 30_001, 19) };
            let data = case.dataset();
            case.check(&data, &upload(&case, &data));
        }
    }
}

#[test]
fn wide_rows_agree_with_the_reference_when_a_product_takes_its_curvatures_from_the_gradient() {
    for problem in [Problem::Logistic, Problem::Nls] {
        let case = Case { density: Some(0.02), weighted: true, ..Case::new(problem, 3500, 8200) };
        let data = case.dataset();
        case.check(&data, &upload(&case, &data));
    }
}

proptest::proptest! {
    #![proptest_config(seeded(64))]

    #[test]
    fn any_shape_agrees_with_the_reference(case in Case::any(300)) {
        let data = case.dataset();
        case.check(&data, &upload(&case, &data));
    }
}
