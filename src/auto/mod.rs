//! How `auto` chooses: it prices a job at the measured speeds of the card and the CPU, with the host's part.

mod demand;
mod speeds;

use demand::Load;
pub(crate) use demand::{Demand, Route};
pub(crate) use speeds::Rivals;
use speeds::Speeds;

use crate::core::workers::Workers;

/// About the seconds that a driver takes to load, open a device and compile the first kernels. A job
/// that any recent CPU finishes sooner has nothing to gain, so no driver is even asked.
const DRIVER_SECONDS: f64 = 0.5;

/// The seconds that a job would take at some speeds, once the rows are in place.
fn seconds(load: &Load, speeds: &Speeds) -> f64 {
    load.values_read / speeds.values_read
        + load.multiplications / speeds.multiplications
        + load.sparse_terms / speeds.sparse_terms
        + load.round_trips * speeds.round_trip_seconds
        + load.bytes_exchanged * speeds.seconds_per_byte
        + load.host_seconds
}

/// Whether a job is long enough to be worth asking a driver for a GPU.
pub(crate) fn is_long(demand: &Demand, workers: Workers) -> bool {
    seconds(&demand.on_cpu, &Speeds::of_a_recent_cpu(workers)) > DRIVER_SECONDS
}

impl Rivals {
    /// Whether a job ends sooner with `share` of its rows on the card, which takes `bytes` of upload.
    pub fn favour_gpu(&self, demand: &Demand, share: f64, bytes: usize) -> bool {
        // Rows that are left to the CPU are worked by the card's route, without any shortcut.
        let [on_card, beside] = [share, 1.0 - share].map(|share| demand.on_card.of_rows(share));
        let together = seconds(&on_card, &self.gpu).max(seconds(&beside, &self.cpu));
        let preparing = self.gpu.compile_seconds + bytes as f64 * self.gpu.seconds_per_byte;
        preparing + together < seconds(&demand.on_cpu, &self.cpu)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::predictor::Shape;
    use crate::{Method, Options, Problem};

    fn demand(problem: Problem, [rows, features, classes]: [usize; 3], method: Method) -> Demand {
        let shape = Shape::new(problem, features, classes, &[100]).unwrap();
        Demand::of_job(
            &shape,
            (rows, None),
            &Options { method, ..Options::default() },
            (1, Route::Same),
        )
    }

    #[test]
    fn the_choice_follows_the_work_and_the_speeds() {
        let (cpu, card) = (Speeds::of_a_recent_cpu(Workers { threads: 1 }), Rivals::FAST_CARD.gpu);
        let takes = |gpu: Speeds, demand: &Demand, share: f64, bytes: usize| {
            Rivals { gpu, cpu }.favour_gpu(demand, share, bytes)
        };
        let network = demand(Problem::Mlp, [60_000, 784, 10], Method::Astr);
        assert!(takes(card, &network, 1.0, 200 << 20));
        assert!(!takes(Speeds { multiplications: 1e9, ..card }, &network, 1.0, 200 << 20));
        assert!(!takes(Speeds { round_trip_seconds: 2.0, ..card }, &network, 1.0, 200 << 20));
        assert!(!takes(card, &network, 0.0, 0));

        // A few passes over narrow rows repay an upload only over a fast bus.
        let narrow = demand(Problem::Logistic, [100_000_000, 28, 2], Method::Astr);
        assert!(takes(card, &narrow, 1.0, 12 << 30));
        assert!(!takes(Speeds { seconds_per_byte: 2e-9, ..card }, &narrow, 1.0, 12 << 30));
        // Steps on one row at a time are all round trips.
        let svrg = demand(Problem::Logistic, [1_000_000, 28, 2], Method::Svrg);
        assert!(!takes(card, &svrg, 1.0, 120 << 20));
    }

    /// The jobs of `benches/peers/cards.py`, on a desktop of 8 cores.
    #[test]
    fn a_weak_card_gets_a_network_and_a_strong_one_more_but_neither_what_the_host_bounds() {
        let (cpu, strong) =
            (Speeds::of_a_cpu_with(8), Speeds { multiplications: 5e12, ..Rivals::FAST_CARD.gpu });
        let weak = Speeds {
            values_read: 8e9,
            multiplications: 3e11,
            sparse_terms: 2e9,
            round_trip_seconds: 5e-4,
            seconds_per_byte: 3e-10,
            ..strong
        };
        let job =
            |problem, [rows, features, classes]: [usize; 3], entries: Option<f64>, fits, route| {
                let shape = Shape::new(problem, features, classes, &[300; 4]).unwrap();
                let options = Options {
                    epochs: (problem == Problem::Mlp).then_some(1.0),
                    ..Options::default()
                };
                let bytes = rows * entries.map_or(4 * features, |entries| 8 * entries as usize);
                (Demand::of_job(&shape, (rows, entries), &options, (fits, route)), bytes)
            };
        for (name, (demand, bytes), expected) in [
            ("network", job(Problem::Mlp, [1_000_000, 28, 2], None, 1, Route::Same), [true, true]),
            (
                "mnist",
                job(Problem::Softmax, [60_000, 784, 10], None, 1, Route::Same),
                [false, true],
            ),
            ("cv", job(Problem::Logistic, [200_000, 28, 2], None, 50, Route::Same), [false, false]),
            (
                "long cv",
                job(Problem::Logistic, [10_000_000, 28, 2], None, 50, Route::Same),
                [false, true],
            ),
            ("l1", job(Problem::Logistic, [50_000, 54, 2], None, 250, Route::Same), [false, false]),
            (
                "news20",
                job(Problem::Softmax, [18_846, 75_875, 20], Some(150.0), 1, Route::Sweeps),
                [false, false],
            ),
            (
                "lasso",
                job(Problem::Linear, [1_000_000, 54, 0], None, 500, Route::OneMatrix),
                [false, false],
            ),
        ] {
            assert_eq!(
                [weak, strong].map(|gpu| Rivals { gpu, cpu }.favour_gpu(&demand, 1.0, bytes)),
                expected,
                "{name}"
            );
        }
    }

    #[test]
    fn hessians_count_and_small_jobs_ask_no_driver() {
        let [explicit, matrix_free] = [Method::Astr, Method::TrustRegion]
            .map(|method| demand(Problem::Logistic, [50_000, 1000, 2], method));
        assert!(explicit.on_cpu.values_read < matrix_free.on_cpu.values_read);
        assert!(explicit.on_cpu.multiplications > matrix_free.on_cpu.multiplications);
        let one = Workers { threads: 1 };
        assert!(is_long(&explicit, one));
        assert!(!is_long(&demand(Problem::Logistic, [1_000_000, 28, 2], Method::Astr), one));
        assert!(!is_long(&demand(Problem::Softmax, [1797, 64, 10], Method::Astr), one));
    }
}
