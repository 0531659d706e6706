//! A copy of some columns, and the change that steps along them make in the rows' scores. As in glmnet
//! (Friedman, Hastie and Tibshirani, 2010), a coordinate then costs only its column.

use std::sync::Arc;

use crate::Sample;
use crate::data::Row;
use crate::objective::{Block, Objective, Rows};

/// With up to so many entries, all the columns are copied at once, to serve every step.
const ALL_AT_ONCE: usize = 1 << 22;

/// The nonzero entries of some columns as the device holds them, by position among some rows.
struct ByColumn {
    rows: Sample,
    /// Where the entries of each feature start. One that was not copied has none.
    starts: Vec<usize>,
    entries: Vec<(u32, f32)>,
    is_copied: Vec<bool>,
}

impl ByColumn {
    fn new(objective: &Objective<'_>, rows: &Sample, columns: &[u32]) -> Self {
        let (matrix, conditioning) = (objective.site.data.features(), objective.site.conditioning);
        let mut is_copied = vec![matrix.values().len() <= ALL_AT_ONCE; matrix.columns()];
        columns.iter().for_each(|&j| is_copied[j as usize] = true);
        let (mut starts, mut entries, mut values) =
            (vec![0; matrix.columns() + 2], Vec::new(), Vec::new());
        // The first round counts the entries, and the second places them.
        for is_counting in [true, false] {
            for (at, row) in (0..).zip(rows.iter().map(|row| matrix.row(row))) {
                values.resize(row.values.len(), 0.0);
                conditioning.apply(row, &mut values);
                for (j, z) in (Row { values: &values, ..row })
                    .entries()
                    .filter(|&(j, z)| is_copied[j] && z != 0.0)
                {
                    if is_counting {
                        starts[j + 2] += 1;
                    } else {
                        entries[starts[j + 1]] = (at, z);
                        starts[j + 1] += 1;
                    }
                }
            }
            if is_counting {
                (1..starts.len()).for_each(|j| starts[j] += starts[j - 1]);
                entries = vec![(0, 0.0); starts[starts.len() - 1]];
            }
        }
        Self { rows: rows.clone(), starts, entries, is_copied }
    }
}

/// The columns of a block in the method's coordinates, and then the constant.
pub(super) struct Columns {
    copy: Arc<ByColumn>,
    /// For each, its feature, the factor of its entries, and the multiple of the constant that it has besides.
    maps: Vec<(usize, f64, f64)>,
}

impl Columns {
    pub fn new(objective: &Objective<'_>, block: &Block, rows: &Sample) -> Self {
        let Objective { shape, to_device, summary, notes, .. } = objective;
        let serves = |copy: &Arc<ByColumn>| {
            let is_same =
                copy.rows.is_clone_of(rows) || [copy.rows.len(), rows.len()] == [summary.rows; 2];
            is_same && block.columns.iter().all(|&j| copy.is_copied[j as usize])
        };
        let kept = notes.take::<Arc<ByColumn>>().map(|copy| Arc::clone(&*copy)).filter(serves);
        let copy = kept.unwrap_or_else(|| ByColumn::new(objective, rows, &block.columns).into());
        notes.put(copy.clone());
        let map =
            |&j: &u32| (j as usize, to_device.column(j as usize).0, to_device.column(j as usize).1);
        let constant = (shape.features, 0.0, to_device.intercept.into());
        Self { copy, maps: block.columns.iter().map(map).chain([constant]).collect() }
    }

    /// The entries of a column, and their factor.
    #[inline(always)]
    fn entries(&self, column: usize) -> (&[(u32, f32)], f64) {
        let (j, gain, _) = self.maps[column];
        (&self.copy.entries[self.copy.starts[j]..self.copy.starts[j + 1]], gain)
    }
}

/// The losses' part of a model, as steps change it. A step of a weight may take the unit's bias along.
pub(super) trait Scores: Clone {
    /// The curvature along a parameter, and the step of the bias that is taken off with each of its own.
    fn curvature_and_tie(&self, parameter: usize) -> (f64, f64);

    /// The slope that the steps so far give along it.
    fn slope(&self, parameter: usize) -> f64;

    fn step(&mut self, parameter: usize, length: f64);

    /// pᵀHp for the steps so far.
    fn square(&self) -> f64;
}

/// For one score. The constant's part in each column is kept apart, so the columns stay sparse. With an
/// intercept they are centred in that way, which unties them from it and from each other.
#[derive(Clone)]
pub(super) struct One<'a> {
    columns: &'a Columns,
    /// For each row, its curvature and that times the change in its score from the entries.
    cells: Vec<[f64; 2]>,
    /// For each column, with the rows weighted by their curvature: the sum of its entries, that of their
    /// squares, and its multiple of the constant.
    sums: Arc<[[f64; 3]]>,
    /// The sums of both parts of the cells, and the change that all scores have besides.
    curvature: f64,
    change: f64,
    level: f64,
}

impl<'a> One<'a> {
    pub fn new(columns: &'a Columns, rows: &Rows, intercept: bool) -> Self {
        let cells =
            Vec::from_iter(rows.weighted.coefficients.iter().map(|a| [rows.share * a, 0.0]));
        let curvature: f64 = cells.iter().map(|cell| cell[0]).sum();
        let of_column = |column: usize| {
            let (entries, gain) = columns.entries(column);
            let add = |[sum, square]: [f64; 2], &(row, z): &(u32, f32)| {
                let weighted = cells[row as usize][0] * f64::from(z);
                [sum + weighted, square + weighted * f64::from(z)]
            };
            let [sum, square] = entries.iter().fold([0.0; 2], add);
            let is_centred = intercept && column + 1 < columns.maps.len() && curvature > 0.0;
            [
                gain * sum,
                gain * gain * square,
                if is_centred { -gain * sum / curvature } else { columns.maps[column].2 },
            ]
        };
        let sums = (0..columns.maps.len()).map(of_column).collect();
        Self { columns, cells, sums, curvature, change: 0.0, level: 0.0 }
    }
}

impl Scores for One<'_> {
    fn curvature_and_tie(&self, parameter: usize) -> (f64, f64) {
        let [sum, square, offset] = self.sums[parameter];
        // What is left of a constant column is rounding.
        let curvature =
            (square + offset * (2.0 * sum + offset * self.curvature)).max(1e-12 * square);
        (curvature, self.columns.maps[parameter].2 - offset)
    }

    #[inline(always)]
    fn slope(&self, parameter: usize) -> f64 {
        let ((entries, gain), [sum, _, offset]) =
            (self.columns.entries(parameter), self.sums[parameter]);
        let term = |&(row, z): &(u32, f32)| f64::from(z) * self.cells[row as usize][1];
        // Four sums, so that each addition need not wait for the last.
        let (fours, rest) = entries.as_chunks::<4>();
        let parts = fours
            .iter()
            .fold([0.0; 4], |sums, four| std::array::from_fn(|i| sums[i] + term(&four[i])));
        let along = parts.into_iter().chain(rest.iter().map(term)).sum::<f64>();
        gain * along + self.level * sum + offset * (self.change + self.level * self.curvature)
    }

    #[inline(always)]
    fn step(&mut self, parameter: usize, length: f64) {
        let ((entries, gain), [sum, _, offset]) =
            (self.columns.entries(parameter), self.sums[parameter]);
        for &(row, z) in entries {
            let [curvature, change] = &mut self.cells[row as usize];
            *change += gain * length * f64::from(z) * *curvature;
        }
        (self.change, self.level) = (self.change + length * sum, self.level + length * offset);
    }

    fn square(&self) -> f64 {
        let of_row =
            |&[curvature, change]: &[f64; 2]| change * change / curvature.max(f64::MIN_POSITIVE);
        self.cells.iter().map(of_row).sum::<f64>()
            + self.level * (2.0 * self.change + self.level * self.curvature)
    }
}

/// For several scores. The bias moves with a weight so as to cancel its column's multiple of the constant.
#[derive(Clone)]
pub(super) struct Several<'a> {
    columns: &'a Columns,
    /// Those of the constant.
    ones: Arc<[(u32, f32)]>,
    /// Unit by unit, each row's curvature and the change in its score.
    cells: Vec<[f64; 2]>,
    /// The inverse of the sum of a row's curvatures, and its mean change under them.
    couplings: Vec<[f64; 2]>,
}

impl<'a> Several<'a> {
    /// `None` if a column has a multiple of the constant that no intercept can cancel.
    pub fn new(columns: &'a Columns, rows: &Rows, intercept: bool) -> Option<Self> {
        (intercept || columns.maps.iter().all(|map| map.2 == 0.0)).then_some(())?;
        let (units, curvatures) = (rows.weighted.per_row, &rows.weighted.coefficients);
        let of_unit =
            |unit: usize| curvatures[unit..].iter().step_by(units).map(|a| [rows.share * a, 0.0]);
        let coupling = |a: &[f64]| [1.0 / (rows.share * a.iter().sum::<f64>()).max(1e-300), 0.0];
        Some(Self {
            columns,
            ones: (0..if intercept { rows.len() as u32 } else { 0 })
                .map(|row| (row, 1.0))
                .collect(),
            cells: (0..units).flat_map(of_unit).collect(),
            couplings: curvatures.chunks(units).map(coupling).collect(),
        })
    }
}

/// A parameter's entries with their factor, and where the cells of its unit start among so many rows.
fn locate<'a>(
    columns: &'a Columns,
    ones: &'a [(u32, f32)],
    rows: usize,
    parameter: usize,
) -> (&'a [(u32, f32)], f64, usize) {
    let (stride, column) = (columns.maps.len(), parameter % columns.maps.len());
    let (entries, gain) = if column + 1 == stride { (ones, 1.0) } else { columns.entries(column) };
    (entries, gain, parameter / stride * rows)
}

impl Scores for Several<'_> {
    fn curvature_and_tie(&self, parameter: usize) -> (f64, f64) {
        let (entries, gain, start) =
            locate(self.columns, &self.ones, self.couplings.len(), parameter);
        let term = |&(row, z): &(u32, f32)| {
            let a = self.cells[start + row as usize][0];
            f64::from(z).powi(2) * a * (1.0 - a * self.couplings[row as usize][0])
        };
        let (stride, column) = (self.columns.maps.len(), parameter % self.columns.maps.len());
        (
            gain * gain * entries.iter().map(term).sum::<f64>(),
            if column + 1 == stride { 0.0 } else { self.columns.maps[column].2 },
        )
    }

    fn slope(&self, parameter: usize) -> f64 {
        let (entries, gain, start) =
            locate(self.columns, &self.ones, self.couplings.len(), parameter);
        let term = |&(row, z): &(u32, f32)| {
            let [a, change] = self.cells[start + row as usize];
            f64::from(z) * a * (change - self.couplings[row as usize][1])
        };
        gain * entries.iter().map(term).sum::<f64>()
    }

    fn step(&mut self, parameter: usize, length: f64) {
        let (entries, gain, start) =
            locate(self.columns, &self.ones, self.couplings.len(), parameter);
        for &(row, z) in entries {
            let ([a, change], [inverse, mean]) =
                (&mut self.cells[start + row as usize], &mut self.couplings[row as usize]);
            *change += gain * length * f64::from(z);
            *mean += *inverse * *a * gain * length * f64::from(z);
        }
    }

    fn square(&self) -> f64 {
        let cells = self.cells.iter().zip(self.couplings.iter().cycle());
        cells.map(|([a, change], [_, mean])| a * (change - mean).powi(2)).sum()
    }
}
