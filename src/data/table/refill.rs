//! Takes an encoding's means from some of the rows, so that held-out rows have no part in them.

use super::encoding::{Encoding, Role};
use crate::core::group::Group;
use crate::data::Row;
use crate::{Matrix, Result};

/// What a feature is to the means.
#[derive(Clone, Copy, PartialEq)]
enum Part {
    Other,
    Number,
    /// A number whose gaps the next feature marks.
    Marked,
}

/// Visits the numbers of a row: the position of the entry, its feature, and NaN if it is a gap.
fn each_number(row: Row<'_>, parts: &[Part], mut visit: impl FnMut(usize, usize, f32)) {
    let mut entries = row.entries().enumerate().peekable();
    while let Some((at, (feature, value))) = entries.next() {
        let marked = entries.peek().is_some_and(|(_, next)| *next == (feature + 1, 1.0));
        match parts[feature] {
            Part::Other => {}
            Part::Marked if marked => visit(at, feature, f32::NAN),
            _ => visit(at, feature, value),
        }
    }
}

/// Gives `encoding` the means of some rows, which come with their weights. Returns the features with
/// these means in all their gaps.
pub(crate) fn refill<'a>(
    encoding: &mut Encoding,
    features: &Matrix<'a>,
    rows: impl Iterator<Item = (usize, f64)>,
    group: &dyn Group,
) -> Result<Matrix<'a>> {
    let mut parts = vec![Part::Other; features.columns()];
    for (field, feature) in encoding.inputs() {
        if let Some(quantity) = field.role.quantity() {
            parts[feature] = if quantity.missing { Part::Marked } else { Part::Number };
        }
    }
    // A sparse row has no entry for a zero, so the gaps' weight is taken from that of all rows.
    let (mut sums, mut gaps, mut total) = (vec![0.0; parts.len()], vec![0.0; parts.len()], 0.0);
    for (row, weight) in rows {
        total += weight;
        each_number(features.row(row), &parts, |_, feature, value| match value.is_nan() {
            true => gaps[feature] += weight,
            false => sums[feature] += weight * f64::from(value),
        });
    }
    [&mut sums[..], &mut gaps, std::slice::from_mut(&mut total)]
        .into_iter()
        .try_for_each(|sums| group.sum(sums))?;
    let mean = |j: usize| if total > gaps[j] { sums[j] / (total - gaps[j]) } else { 0.0 };

    let mut feature = 0;
    for field in &mut encoding.0 {
        if let Role::Number(quantity) | Role::Date(quantity) = &mut field.role {
            quantity.mean = Some(features.origins().of(feature) + mean(feature));
        }
        feature += field.role.features();
    }
    if !parts.contains(&Part::Marked) {
        return Ok(features.clone());
    }
    let mut changes = Vec::new();
    for row in 0..features.rows() {
        each_number(features.row(row), &parts, |at, feature, value| {
            if value.is_nan() {
                changes.push((features.offset(row) + at, mean(feature)));
            }
        });
    }
    features.with_changes(&changes)
}
