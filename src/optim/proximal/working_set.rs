//! The columns that a proximal step may move.

use crate::core::sum::Point;
use crate::core::tuning::{NEARLY_ACTIVE, NEW_COLUMNS};
use crate::objective::Objective;

pub(super) struct WorkingSet {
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
        // A column's steepest slope, or infinity if it is in use.
        let mut slopes = vec![0.0; shape.features];
        for (x, gradient) in
            point.x.chunks(shape.stride()).zip(point.gradient.chunks(shape.stride()))
        {
            for ((slope, &x), gradient) in slopes.iter_mut().zip(x).zip(gradient) {
                *slope = gradient.abs().max(if x == 0.0 { *slope } else { f64::INFINITY });
            }
        }
        penalty.exempt.iter().for_each(|&j| slopes[j as usize] = f64::INFINITY);
        let least = if shape.features <= NEW_COLUMNS { 0.0 } else { NEARLY_ACTIVE * penalty.l1 };
        let (mut columns, mut others): (Vec<u32>, Vec<u32>) = (0..shape.features as u32)
            .filter(|&j| slopes[j as usize] >= least)
            .partition(|&j| slopes[j as usize].is_infinite() || penalty.l1 == 0.0);

        // Without λ, no more weights than rows are in use at the optimum, and many more make a solve slow.
        let most = if penalty.lambda > 0.0 { usize::MAX } else { summary.rows / 2 + 8 };
        let room = |in_use: usize| in_use.max(NEW_COLUMNS).min(most);
        let (room, is_needed) = (room(columns.len()), |j: &u32| slopes[*j as usize] > penalty.l1);
        let mut is_complete = true;
        if others.len() > room {
            // The root of what a step in this column alone would gain.
            let promise = |j: u32| {
                let size = summary.mean_squares[j as usize].sqrt() * to_device.column(j as usize).0;
                (slopes[j as usize] - penalty.l1) / size.max(f64::MIN_POSITIVE)
            };
            let mut ranked = Vec::from_iter(others.iter().map(|&j| (promise(j), j)));
            ranked.select_nth_unstable_by(room, |a, b| b.0.total_cmp(&a.0));
            is_complete = !is_needed(&ranked[room].1);
            others = ranked[..room].iter().map(|&(_, j)| j).collect();
        }
        columns.extend(others);
        columns.sort_unstable();
        Self { needed: columns.iter().copied().filter(is_needed).collect(), columns, is_complete }
    }
}
