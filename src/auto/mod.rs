//! How `auto` chooses: it prices the work of a job at the measured speeds of the card and the CPU.

mod demand;
mod speeds;

pub(crate) use demand::Demand;
pub(crate) use speeds::Rivals;
use speeds::Speeds;

use crate::core::workers::Workers;

/// About the seconds that a driver takes to load, open a device and compile the first kernels. A job
/// that any recent CPU finishes sooner has nothing to gain, so no driver is even asked.
const DRIVER_SECONDS: f64 = 0.5;

/// The seconds that a job would take at some speeds, once the rows are in place.
fn seconds(demand: &Demand, speeds: &Speeds) -> f64 {
    demand.values_read / speeds.values_read
        + demand.multiplications / speeds.multiplications
        + demand.sparse_terms / speeds.sparse_terms
        + demand.round_trips * speeds.round_trip_seconds
        + demand.bytes_exchanged * speeds.seconds_per_byte
}

/// Whether a job is long enough to be worth asking a driver for a GPU.
pub(crate) fn is_long(demand: &Demand, workers: Workers) -> bool {
    seconds(demand, &Speeds::of_a_recent_cpu(workers)) > DRIVER_SECONDS
}

impl Rivals {
    /// Whether a job ends sooner with `share` of its rows on the card, which takes `bytes` of upload.
    pub fn favour_gpu(&self, demand: &Demand, share: f64, bytes: usize) -> bool {
        let on_cpu = seconds(demand, &self.cpu);
        let together = seconds(&demand.of_rows(share), &self.gpu).max((1.0 - share) * on_cpu);
        self.gpu.compile_seconds + bytes as f64 * self.gpu.seconds_per_byte + together < on_cpu
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::predictor::Shape;
    use crate::{Method, Options, Problem};

    fn demand(problem: Problem, [rows, features, classes]: [usize; 3], method: Method) -> Demand {
        let shape = Shape::new(problem, features, classes, &[100]).unwrap();
        Demand::of_fit(&shape, rows, None, &Options { method, ..Options::default() })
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

    #[test]
    fn hessians_count_and_small_jobs_ask_no_driver() {
        let [explicit, matrix_free] = [Method::Astr, Method::TrustRegion]
            .map(|method| demand(Problem::Logistic, [50_000, 1000, 2], method));
        assert!(explicit.values_read < matrix_free.values_read);
        assert!(explicit.multiplications > matrix_free.multiplications);
        let one = Workers { threads: 1 };
        assert!(is_long(&explicit, one));
        assert!(!is_long(&demand(Problem::Logistic, [1_000_000, 28, 2], Method::Astr), one));
        assert!(!is_long(&demand(Problem::Softmax, [1797, 64, 10], Method::Astr), one));
    }
}
