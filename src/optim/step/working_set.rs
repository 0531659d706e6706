//! The columns that a step under a rough penalty may move.

use crate::core::sum::Point;
use crate::objective::Objective;

/// A working set may take in this many new columns, or as many as are in use.
const NEW_COLUMNS: usize = 64;
/// Those whose slope is over this share of λ₁ are candidates, since a step may tip them over it.
const NEARLY_ACTIVE: f64 = 0.85;

pub(crate) struct WorkingSet {
    /// In ascending order.
    pub columns: Vec<u32>,
    /// Those among them that are in use, or whose slope says that they should be.
    pub needed: Vec<u32>,
    /// Whether it has all such columns.
    pub is_complete: bool,
}

impl WorkingSet {
    /// The columns in use, and the most promising of the others.
    pub fn new(objective: &Objective<'_>, point: &Point) -> Self {
        let Objective { shape, penalty, summary, to_device, .. } = objective;
        let share = if shape.features <= NEW_COLUMNS { f64::NEG_INFINITY } else { NEARLY_ACTIVE };
        // By how much a column's steepest slope is too steep, or infinity if it is in use.
        let (mut excess, mut near) = (vec![0.0; shape.features], Vec::new());
        let contenders = penalty.contenders(&point.x, &point.gradient, share);
        let weights = contenders
            .into_iter()
            .map(|at| (at, at % shape.stride()))
            .filter(|&(_, j)| j < shape.features);
        for (at, j) in weights {
            let (term, x) = (penalty.term(j), point.x[at]);
            let own =
                if term.is_in_use(x) { f64::INFINITY } else { term.excess(x, point.gradient[at]) };
            if share < 0.0 || own > (share - 1.0) * term.threshold() {
                near.push((j as u32, own));
            }
        }
        near.iter().for_each(|&(j, _)| excess[j as usize] = f64::NEG_INFINITY);
        near.iter().for_each(|&(j, own)| excess[j as usize] = own.max(excess[j as usize]));
        let mut near = Vec::from_iter(near.into_iter().map(|(j, _)| j));
        near.sort_unstable();
        near.dedup();
        let (mut columns, mut others): (Vec<u32>, Vec<u32>) =
            near.into_iter().partition(|&j| excess[j as usize] == f64::INFINITY);

        // Without λ, no more weights than rows are in use at the optimum, and many more make a solve slow.
        let most = if penalty.curvature() > 0.0 { usize::MAX } else { summary.rows / 2 + 8 };
        let (room, is_needed) =
            (columns.len().max(NEW_COLUMNS).min(most), |j: &u32| excess[*j as usize] > 0.0);
        let mut is_complete = true;
        if others.len() > room {
            // The root of what a step in this column alone would gain.
            let promise = |j: usize| {
                let size = summary.mean_squares[j].sqrt() * to_device.column(j).0;
                excess[j] / size.max(f64::MIN_POSITIVE)
            };
            let mut ranked = Vec::from_iter(others.iter().map(|&j| (promise(j as usize), j)));
            ranked.select_nth_unstable_by(room, |a, b| b.0.total_cmp(&a.0));
            is_complete = !is_needed(&ranked[room].1);
            others = ranked[..room].iter().map(|&(_, j)| j).collect();
        }
        columns.extend(others);
        columns.sort_unstable();
        Self { needed: columns.iter().copied().filter(is_needed).collect(), columns, is_complete }
    }
}
