use std::sync::Barrier;

use super::*;
use crate::Problem;
use crate::backend::conformance::Case;
use crate::backend::cpu::CpuStore;
use crate::backend::gpu::{Choice, Gpu, Packer};
use crate::core::workers::Workers;

/// The host has the rows before the first border, and a card those from each border on.
fn with_split(case: Case, borders: &[usize], test: impl FnOnce(&crate::Dataset<'_>, &Split<'_>)) {
    let (data, gpu) = (&case.dataset(), Gpu::open(Choice::Best).unwrap());
    let (conditioning, storage) = (&case.conditioning(data), case.storage);
    let card = |(&start, &end): (&usize, &usize)| {
        let store = gpu.upload(Packer::new(data, conditioning, storage), start..end, usize::MAX);
        (start..end, Arc::new(store.unwrap()) as Arc<dyn Store>)
    };
    let cards = borders.iter().zip(borders[1..].iter().chain([&case.rows])).map(card).collect();
    let host = CpuStore::new(data, conditioning, storage, Workers::default());
    test(data, &Split { host: Some(Arc::new(host)), cards });
}

#[test]
fn gpus_and_the_host_together_agree_with_the_reference() {
    for &problem in Problem::ALL {
        for (density, borders) in [(None, [37, 101]), (Some(0.2), [0, 149])] {
            let case = Case { density, weighted: true, ..Case::new(problem, 150, 28) };
            with_split(case, &borders, |data, split| case.check(data, split));
        }
    }
}

/// No part gets past the barrier before all have reached it.
#[test]
fn gpus_and_the_host_work_at_once() {
    let case = Case::new(Problem::Logistic, 30, 3);
    with_split(case, &[10, 20], |_, split| {
        let (crew, barrier) = (Crew::new(split, &case.shape()), Arc::new(Barrier::new(3)));
        let met = crew.run(
            &Sample::all(30),
            |part| (barrier.clone(), part.positions.clone()),
            |_, (barrier, positions)| Ok((barrier.wait(), positions).1),
        );
        assert_eq!(met.unwrap(), [0..10, 10..20, 20..30]);
    });
}
