//! What the formats that declare their columns' types have in common: they are read column by column.

use rayon::prelude::*;

use crate::Result;
use crate::data::limits::NOT_FINITE;
use crate::data::read::cells::preview::{Declared, Preview};
use crate::data::read::request::Request;
use crate::data::read::roles::{
    self,
    plan::{Lane, Plan},
};
use crate::data::read::rows::{Features, Rows};
use crate::data::table::amount::Mark;
use crate::data::table::{Cells, Hint, Table, describe};

/// The rows from which the label and the lanes are told.
pub const PREVIEW: usize = 2000;

/// The plan and the lanes of a table, from its `first` rows, and whether those are all.
pub fn plan(
    (first, complete): (&mut Table, bool),
    (names, declared): (&[String], &Declared),
    request: &Request<'_>,
) -> Result<(Plan, Vec<Lane>), String> {
    first.mark_gaps(&request.gap_words());
    let (columns, rows, cells) = (names.len(), first.rows, &|column| first.words(column));
    let mut plan = roles::plan(
        &Preview { names: Some(names), columns, rows, complete, cells, declared },
        request,
    )?;
    if let Some(comma) = request.options.decimal_comma {
        plan.mark = Hint::Given(if comma { Mark::Comma } else { Mark::Point });
    }
    let lanes = plan.lanes(request.like, |column| match &first.columns[column] {
        // The type says numbers, even if the first rows have none. A lone fraction stands in for
        // them, and gets full precision.
        Cells::Doubles(values) if values.iter().all(|value| value.is_nan()) => Some(vec![0.5]),
        Cells::Doubles(values) => Some(values.clone()),
        Cells::Sparse(_) => Some(vec![0.5]),
        _ => None,
    });
    Ok((plan, lanes))
}

/// Decoded cells as words, or as numbers, if their lane holds those.
fn suited(cells: Cells, lane: Lane) -> Cells {
    match (lane, cells) {
        (Lane::Skip, _) => Cells::Absent,
        (Lane::Words(_), cells @ Cells::Doubles(_)) => Cells::Words(cells.into_words().into()),
        (Lane::Singles(_) | Lane::Doubles(_), Cells::Words(long)) => {
            let number = |&code: &u32| long.word(code).text.parse().unwrap_or(f64::NAN);
            Cells::Doubles(long.codes.iter().map(number).collect())
        }
        (_, cells) => cells,
    }
}

/// Puts decoded columns in their lanes.
pub fn arrange(mut table: Table, lanes: &[Lane], names: &[String]) -> Result<Rows> {
    let in_lane = |(column, (cells, &lane)): (usize, (&mut Cells, &Lane))| match (
        lane,
        suited(std::mem::take(cells), lane),
    ) {
        (Lane::Singles(_), Cells::Doubles(values)) => Some((column, values)),
        (_, converted) => {
            *cells = converted;
            None
        }
    };
    let singles: Vec<_> =
        table.columns.par_iter_mut().zip(lanes).enumerate().filter_map(in_lane).collect();
    singles
        .iter()
        .enumerate()
        .for_each(|(slot, single)| table.columns[single.0] = Cells::Singles(slot));
    table.width = singles.len();
    table.grid = vec![0.0; table.rows * table.width];
    // Few enough rows to stay in the fastest cache while each column is written.
    const PART: usize = 64;
    let transpose = |(part, rows): (usize, &mut [f32])| {
        let (width, first) = (singles.len(), part * PART);
        let ours = first..first + rows.len() / width;
        for (slot, (_, values)) in singles.iter().enumerate() {
            let values = values[ours.clone()].iter().enumerate();
            values.for_each(|(row, &value)| rows[row * width + slot] = value as f32);
        }
        rows.iter().fold(false, |any, value| any | value.is_infinite())
    };
    let parts = table.grid.par_chunks_mut(PART * table.width.max(1)).enumerate();
    if parts.with_min_len(16).map(transpose).reduce(|| false, |a, b| a | b)
        && let Some(at) = table.grid.iter().position(|value| value.is_infinite())
    {
        let (row, slot) = (at / table.width, at % table.width);
        let column = singles[slot].0;
        let (value, place) = (singles[slot].1[row], describe(column, &names[column]));
        return Err(table.places.fault(row, format!("{value:e} in {place} {NOT_FINITE}")));
    }
    Ok(Rows::new(table.rows, Features::Table(table)))
}
