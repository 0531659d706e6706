//! Coordinate descent without a matrix, on a copy of the working set's columns. As in glmnet (Friedman,
//! Hastie and Tibshirani, 2010), it keeps the change in each row's scores, so a coordinate costs only its
//! column. That needs all rows in one process.

use rand::SeedableRng;
use rand::seq::SliceRandom;

use super::restricted::Restricted;
use crate::Storage;
use crate::core::Random;
use crate::objective::{Block, Objective, Rows};

/// The most sweeps before CG takes over.
const COLUMN_SWEEPS: usize = 5;
/// They have found the face once this share of the parameters meet or leave a breakpoint.
const FEW_CROSSINGS: f64 = 0.002;

pub(super) struct Columns {
    /// The nonzero entries of each column, by position among the rows; then those of the constant.
    entries: Vec<Vec<(u32, f32)>>,
    /// The multiple of the constant that each column has besides. The bias moves with a weight so as to
    /// cancel that, which keeps a centred column sparse.
    offsets: Vec<f64>,
    /// Unit by unit, each row's curvature and the change in its score.
    cells: Vec<[f64; 2]>,
    /// With several units, the inverse of the sum of a row's curvatures, and its mean change under them.
    couplings: Vec<[f64; 2]>,
    random: Random,
}

impl Columns {
    /// Whether this process has whole columns, and those are sparse without their offsets.
    pub fn suit(objective: &Objective<'_>, block: &Block) -> bool {
        let Objective { site, summary, to_device, .. } = objective;
        let is_sparse = |&j: &u32| to_device.column(j as usize).1 == 0.0;
        site.group.count() == 1
            && (to_device.intercept || !summary.sparse || block.columns.iter().all(is_sparse))
    }

    pub fn new(objective: &Objective<'_>, block: &Block, rows: &Rows) -> Self {
        let Objective { shape, to_device, site, .. } = objective;
        let (units, stride, weighted) = (shape.units(), block.columns.len() + 1, &rows.weighted);
        let mut slots = vec![u32::MAX; shape.features];
        (0..).zip(&block.columns).for_each(|(slot, &j)| slots[j as usize] = slot);
        let curved = weighted.rows.iter().zip(weighted.coefficients.chunks(units));
        let curved =
            Vec::from_iter(curved.filter(|(_, curvatures)| curvatures.iter().any(|&a| a != 0.0)));
        let mut entries = vec![Vec::new(); stride];
        for (at, &(row, _)) in (0..).zip(&curved) {
            let stored = site.conditioning.entries(site.data.features(), row, Storage::F32);
            for (j, value) in stored.filter(|&(j, _)| slots[j] != u32::MAX) {
                // Without an intercept, only dense rows have offsets.
                let (gain, offset) = to_device.column(j);
                let value = (gain * value + if to_device.intercept { 0.0 } else { offset }) as f32;
                entries[slots[j] as usize].extend((value != 0.0).then_some((at, value)));
            }
            entries[stride - 1].extend(to_device.intercept.then_some((at, 1.0)));
        }
        let offset =
            |&j: &u32| if to_device.intercept { to_device.column(j as usize).1 } else { 0.0 };
        let of_unit = |unit: usize| curved.iter().map(move |(_, a)| [rows.share * a[unit], 0.0]);
        let coupling = |(_, a): &(usize, &[f64])| {
            [1.0 / (rows.share * a.iter().sum::<f64>()).max(1e-300), 0.0]
        };
        Self {
            entries,
            offsets: block.columns.iter().map(offset).chain([0.0]).collect(),
            cells: (0..units).flat_map(of_unit).collect(),
            couplings: curved.iter().filter(|_| units > 1).map(coupling).collect(),
            random: Random::seed_from_u64(0),
        }
    }

    /// A parameter's column, and where the cells of its unit start.
    fn locate(&self, parameter: usize) -> (usize, usize) {
        (parameter % self.entries.len(), parameter / self.entries.len() * self.couplings.len())
    }

    /// The slope that the changes so far give along a parameter's entries, and its curvature.
    fn derivatives(&self, parameter: usize) -> [f64; 2] {
        let (column, start) = self.locate(parameter);
        let add = |[slope, curvature]: [f64; 2], &(row, value): &(u32, f32)| {
            let ([a, change], value) = (self.cells[start + row as usize], f64::from(value));
            let [inverse, mean] = self.couplings.get(row as usize).copied().unwrap_or_default();
            [
                slope + value * a * (change - mean),
                curvature + value * value * a * (1.0 - a * inverse),
            ]
        };
        self.entries[column].iter().fold([0.0; 2], add)
    }

    /// Adds a multiple of a parameter's entries to the scores.
    fn shift(&mut self, parameter: usize, factor: f64) {
        let (column, start) = self.locate(parameter);
        for &(row, value) in &self.entries[column] {
            let [a, change] = &mut self.cells[start + row as usize];
            *change += factor * f64::from(value);
            if let Some([inverse, mean]) = self.couplings.get_mut(row as usize) {
                *mean += *inverse * *a * factor * f64::from(value);
            }
        }
    }

    /// Sweeps over the parameters that are in use or want to be, until few meet or leave a breakpoint.
    /// `damping` is that of each parameter. It returns the new y, and the number of sweeps.
    pub fn descend(&mut self, problem: &Restricted, damping: &[f64]) -> (Vec<f64>, usize) {
        let (stride, mut y) = (self.entries.len(), problem.y.clone());
        self.cells.iter_mut().chain(&mut self.couplings).for_each(|cell| cell[1] = 0.0);
        let may_move = |&j: &usize| problem.is_in_use(j) || problem.least_slope(j) != 0.0;
        let mut order = Vec::from_iter((0..y.len()).filter(may_move));
        for sweep in 1..=COLUMN_SWEEPS {
            // The rows of one unit stay in the cache.
            order
                .chunk_by_mut(|a, b| a / stride == b / stride)
                .for_each(|unit| unit.shuffle(&mut self.random));
            let mut crossings = 0.0;
            for &j in &order {
                let (bias, offset, [moved, of_losses]) =
                    (j - j % stride + stride - 1, self.offsets[j % stride], self.derivatives(j));
                let (old, term) = (y[j], problem.terms[j]);
                let own = term.curvature() + damping[j];
                let curvature = own + of_losses;
                let slope = problem.slopes[j] - offset * problem.slopes[bias]
                    + own * (old - problem.y[j])
                    + moved;
                let new = term.minimiser(curvature * old - slope, curvature);
                if new != old && new.is_finite() && curvature > 0.0 {
                    self.shift(j, new - old);
                    y[j] = new;
                    y[bias] -= offset * (new - old);
                    crossings += f64::from(
                        !term.is_in_use(old)
                            || (term.next_breakpoint(old, new - old) - old).abs()
                                <= (new - old).abs(),
                    );
                }
            }
            if crossings <= FEW_CROSSINGS * order.len() as f64 {
                return (y, sweep);
            }
        }
        (y, COLUMN_SWEEPS)
    }
}
