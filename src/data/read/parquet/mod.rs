//! Parquet. Its columns are decoded side by side, a batch of rows at a time.

mod column;
mod dictionary;

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use bytes::Bytes;
use column::{Decoder, File, Meaning};
use parquet::errors::ParquetError;
use parquet::file::reader::FileReader;
use rayon::prelude::*;

use super::input::Input;
use super::plan::{Lane, Plan};
use super::preview::{Declared, Preview};
use super::request::Request;
use super::roles;
use super::rows::{Features, Rows};
use crate::data::limits::NOT_FINITE;
use crate::data::table::amount::Mark;
use crate::data::table::{Cells, Hint, Kept, Table, describe};
use crate::{Error, Result};

/// About the cells in a batch, so that it stays in cache until it is turned into rows.
const BATCH: usize = 1 << 18;
/// The rows from which the label and the lanes are told.
const PREVIEW: usize = 2000;

pub(super) fn recognise(magic: &[u8]) -> bool {
    // The first page's header follows, which keeps out a CSV whose first name starts this way.
    matches!(magic, [b'P', b'A', b'R', b'1' | b'E', ..=0x1f, ..]) && !b"\t\n\r".contains(&magic[4])
}

pub(super) struct Parquet {
    pub names: Vec<String>,
    /// What each column means, or what keeps it from being read.
    meanings: Vec<Result<Meaning, &'static str>>,
    /// The columns of `f32`.
    singles: Vec<usize>,
    lanes: Vec<Lane>,
    /// The rows that the plan was made from, and those that follow.
    first: Table,
    batches: Batches,
}

struct Batches {
    decoders: Vec<Option<Decoder>>,
    /// The rows that each row group has left.
    groups: VecDeque<usize>,
}

impl Batches {
    /// Up to `most` rows, all from one row group.
    fn next(&mut self, most: usize) -> Result<Option<Table>> {
        let Some(left) = self.groups.front_mut() else { return Ok(None) };
        let rows = most.min(*left);
        *left -= rows;
        self.groups.pop_front_if(|left| *left == 0);
        let cells = |decoder: &mut Option<Decoder>| {
            decoder.as_mut().map_or(Ok(Cells::Absent), |decoder| guarded(|| decoder.next(rows)))
        };
        let columns = self.decoders.par_iter_mut().map(cells).collect::<Result<_>>()?;
        Ok(Some(Table { rows, columns, ..Table::default() }))
    }

    /// The first rows, from as many row groups as it takes.
    fn preview(&mut self) -> Result<Table> {
        let none = Table {
            columns: vec![Cells::Doubles(Vec::new()); self.decoders.len()],
            ..Table::default()
        };
        let mut first = self.next(PREVIEW)?.unwrap_or(none);
        while first.rows < PREVIEW
            && let Some(mut more) = self.next(PREVIEW)?
        {
            // Long integers make words of a batch.
            for column in 0..first.columns.len() {
                if [&first, &more]
                    .iter()
                    .any(|table| matches!(table.columns[column], Cells::Words(_)))
                {
                    first.make_words(column);
                    more.make_words(column);
                }
            }
            first.append(more)?;
        }
        Ok(first)
    }
}

/// The library trusts some of what a file says of itself, and panics if that is false.
fn guarded<T>(read: impl FnOnce() -> Result<T, ParquetError>) -> Result<T> {
    let cause = match catch_unwind(AssertUnwindSafe(read)) {
        Ok(Ok(value)) => return Ok(value),
        Ok(Err(error)) => error.to_string(),
        Err(_) => "its parts contradict each other".into(),
    };
    Err(Error::Invalid(format!(
        "the Parquet file cannot be read, and may be cut off or damaged: {cause}"
    )))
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

impl Parquet {
    pub fn open(mut input: Input) -> Result<Self> {
        let bytes = match input.map() {
            Some(map) => Bytes::from_owner(map),
            None => input.read_all()?.into(),
        };
        let file = Arc::new(guarded(|| File::new(bytes))?);
        let schema = file.metadata().file_metadata().schema_descr();
        let mut leaves = Vec::from_iter(0..schema.num_columns());
        leaves.dedup_by_key(|leaf| schema.get_column_root_idx(*leaf));
        let names =
            leaves.iter().map(|&leaf| schema.get_column_root(leaf).name().trim().into()).collect();
        let meanings = Vec::from_iter(leaves.iter().map(|&leaf| Meaning::of(&schema.column(leaf))));
        let decoder = |(&leaf, meaning): (&usize, &Result<Meaning, _>)| {
            Some(Decoder::new(file.clone(), leaf, meaning.ok()?))
        };
        let is_single =
            |at: &usize| schema.column(leaves[*at]).physical_type() == parquet::basic::Type::FLOAT;
        let singles = (0..leaves.len()).filter(is_single).collect();
        let groups =
            file.metadata().row_groups().iter().map(|group| group.num_rows().max(0) as usize);
        let batches = Batches {
            decoders: leaves.iter().zip(&meanings).map(decoder).collect(),
            groups: groups.filter(|&rows| rows > 0).collect(),
        };
        Ok(Self { names, meanings, singles, lanes: Vec::new(), first: Table::default(), batches })
    }

    pub fn plan(&mut self, request: &Request<'_>) -> Result<Plan> {
        let (first, complete) = (self.batches.preview()?, self.batches.groups.is_empty());
        let cells = |column: usize| first.columns[column].clone().into_words();
        let (names, columns) = (Some(&self.names[..]), self.names.len());
        let declared = &Declared::default();
        let preview =
            Preview { names, columns, rows: first.rows, complete, cells: &cells, declared };
        let mut plan = roles::plan(&preview, request).map_err(Error::Invalid)?;
        if let Some(comma) = request.options.decimal_comma {
            plan.mark = Hint::Given(if comma { Mark::Comma } else { Mark::Point });
        }
        for (column, meaning) in self.meanings.iter().enumerate() {
            if let (Err(holds), true) = (meaning, plan.reads(column)) {
                let remedy = match request.like {
                    Some(_) => String::new(),
                    None => format!(", or leave it out with --drop {}", column + 1),
                };
                return Err(Error::Invalid(format!(
                    "{} holds {holds}, which cannot be features; make plain columns of it{remedy}",
                    preview.describe(column)
                )));
            }
        }
        self.lanes = plan.lanes(request.like, |column| match &first.columns[column] {
            // The type says numbers, even if the first rows have none. A lone fraction stands in for
            // them, and gets full precision.
            Cells::Doubles(values) if values.iter().all(|value| value.is_nan()) => Some(vec![0.5]),
            Cells::Doubles(values) => Some(values.clone()),
            _ => None,
        });
        (self.first, plan.singles) = (first, self.singles.clone());
        Ok(plan)
    }

    /// Passes this process's rows to `sink`, in order.
    pub fn read(
        mut self,
        request: &Request<'_>,
        mut sink: impl FnMut(Rows) -> Result<()> + Send,
    ) -> Result<()> {
        for (decoder, lane) in self.batches.decoders.iter_mut().zip(&self.lanes) {
            decoder.take_if(|_| *lane == Lane::Skip);
        }
        let Self { mut batches, first, lanes, names, .. } = self;
        let most = (BATCH / names.len().max(1)).max(256);
        let (mut first_row, mut batch) = (0, 0);
        // Of another process's batch only the columns are left, since this one may get no rows at all.
        let mut ours = |mut table: Table| {
            let start = first_row;
            first_row += table.rows;
            if !request.share.has_block(batch) {
                table.retain(&Kept::none(table.rows));
            }
            batch += 1;
            arrange(table, start, &lanes, &names)
        };
        let mut ready = Some(ours(first)?);
        while let Some(rows) = ready {
            let next = || batches.next(most)?.map(&mut ours).transpose();
            let (next, passed) = rayon::join(next, || sink(rows));
            ready = passed.and(next)?;
        }
        Ok(())
    }
}

/// Puts decoded columns in their lanes.
fn arrange(mut table: Table, first_row: usize, lanes: &[Lane], names: &[String]) -> Result<Rows> {
    if table.rows > 0 {
        table.places.note(0, first_row as u64);
    }
    let in_lane =
        |(cells, &lane): (&mut Cells, &Lane)| match (lane, suited(std::mem::take(cells), lane)) {
            (Lane::Singles(slot), Cells::Doubles(values)) => {
                *cells = Cells::Singles(slot);
                Some(values)
            }
            (_, converted) => {
                *cells = converted;
                None
            }
        };
    let singles: Vec<_> = table.columns.par_iter_mut().zip(lanes).filter_map(in_lane).collect();
    table.width = singles.len();
    table.grid = vec![0.0; table.rows * table.width];
    // Few enough rows to stay in the fastest cache while each column is written.
    const PART: usize = 64;
    let transpose = |(part, rows): (usize, &mut [f32])| {
        let (width, first) = (singles.len(), part * PART);
        let ours = first..first + rows.len() / width;
        for (slot, values) in singles.iter().enumerate() {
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
        let column = lanes.iter().position(|&lane| lane == Lane::Singles(slot)).unwrap_or(0);
        let (value, place) = (singles[slot][row], describe(column, &names[column]));
        return Err(table.places.fault(row, format!("{value:e} in {place} {NOT_FINITE}")));
    }
    Ok(Rows::new(table.rows, Features::Table(table)))
}
