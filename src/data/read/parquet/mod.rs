//! Parquet. Its columns are decoded side by side, a batch of rows at a time.

mod column;
mod dictionary;

use std::panic::{AssertUnwindSafe, catch_unwind};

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
use crate::data::table::{Cells, Hint, Table, describe};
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
    file: File,
    pub names: Vec<String>,
    /// For each column, its first leaf, and what it means or what keeps it from being read.
    leaves: Vec<(usize, Result<Meaning, &'static str>)>,
    lanes: Vec<Lane>,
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
        let file = guarded(|| File::new(bytes))?;
        let schema = file.metadata().file_metadata().schema_descr();
        let mut leaves = Vec::from_iter(0..schema.num_columns());
        leaves.dedup_by_key(|leaf| schema.get_column_root_idx(*leaf));
        let names =
            leaves.iter().map(|&leaf| schema.get_column_root(leaf).name().trim().into()).collect();
        let leaves =
            leaves.into_iter().map(|leaf| (leaf, Meaning::of(&schema.column(leaf)))).collect();
        Ok(Self { file, names, leaves, lanes: Vec::new() })
    }

    /// The lengths of batches of up to `most` rows, none of which spans row groups.
    fn batches(&self, most: usize) -> impl Iterator<Item = usize> {
        let groups =
            self.file.metadata().row_groups().iter().map(|group| group.num_rows().max(0) as usize);
        groups
            .flat_map(move |rows| (0..rows).step_by(most).map(move |first| most.min(rows - first)))
    }

    fn decoders(&self, wanted: impl Fn(usize) -> bool) -> Vec<Option<Decoder<'_>>> {
        let decoder = |(column, &(leaf, meaning)): (usize, &(usize, Result<Meaning, _>))| {
            Some(Decoder::new(&self.file, leaf, meaning.ok().filter(|_| wanted(column))?))
        };
        self.leaves.iter().enumerate().map(decoder).collect()
    }

    fn decode(decoders: &mut [Option<Decoder<'_>>], rows: usize) -> Result<Table> {
        let cells = |decoder: &mut Option<Decoder<'_>>| {
            decoder.as_mut().map_or(Ok(Cells::Absent), |decoder| guarded(|| decoder.next(rows)))
        };
        Ok(Table {
            rows,
            columns: decoders.par_iter_mut().map(cells).collect::<Result<_>>()?,
            ..Table::default()
        })
    }

    /// The first rows, and whether they are all.
    fn first_rows(&self) -> Result<(Table, bool)> {
        let (mut decoders, mut batches) = (self.decoders(|_| true), self.batches(PREVIEW));
        let Some(rows) = batches.next() else {
            let columns = vec![Cells::Absent; self.names.len()];
            return Ok((Table { columns, ..Table::default() }, true));
        };
        let mut first = Self::decode(&mut decoders, rows)?;
        while first.rows < PREVIEW
            && let Some(rows) = batches.next()
        {
            let mut more = Self::decode(&mut decoders, rows)?;
            // Long integers make words of a batch.
            for column in 0..self.names.len() {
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
        Ok((first, batches.next().is_none()))
    }

    pub fn plan(&mut self, request: &Request<'_>) -> Result<Plan> {
        let (first, complete) = self.first_rows()?;
        let cells = |column: usize| first.columns[column].clone().into_words();
        let (names, columns) = (Some(&self.names[..]), self.names.len());
        let declared = &Declared::default();
        let preview =
            Preview { names, columns, rows: first.rows, complete, cells: &cells, declared };
        let mut plan = roles::plan(&preview, request).map_err(Error::Invalid)?;
        if let Some(comma) = request.options.decimal_comma {
            plan.mark = Hint::Given(if comma { Mark::Comma } else { Mark::Point });
        }
        for (column, (_, meaning)) in self.leaves.iter().enumerate() {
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
        Ok(plan)
    }

    /// Puts decoded columns in their lanes.
    fn arrange(&self, mut table: Table, first_row: usize) -> Result<Rows> {
        if table.rows > 0 {
            table.places.note(0, first_row as u64);
        }
        let in_lane =
            |(cells, &lane): (&mut Cells, &Lane)| match (lane, suited(std::mem::take(cells), lane))
            {
                (Lane::Singles(slot), Cells::Doubles(values)) => {
                    *cells = Cells::Singles(slot);
                    Some(values)
                }
                (_, converted) => {
                    *cells = converted;
                    None
                }
            };
        let singles: Vec<_> =
            table.columns.par_iter_mut().zip(&self.lanes).filter_map(in_lane).collect();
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
            let column =
                self.lanes.iter().position(|&lane| lane == Lane::Singles(slot)).unwrap_or(0);
            let (value, place) = (singles[slot][row], describe(column, &self.names[column]));
            return Err(table.places.fault(row, format!("{value:e} in {place} {NOT_FINITE}")));
        }
        Ok(Rows::new(table.rows, Features::Table(table)))
    }

    /// Passes this process's rows to `sink`, in order.
    pub fn read(
        &self,
        request: &Request<'_>,
        mut sink: impl FnMut(Rows) -> Result<()> + Send,
    ) -> Result<()> {
        let mut decoders = self.decoders(|column| self.lanes[column] != Lane::Skip);
        // A process whose share is empty still needs the columns.
        let none = self.leaves.iter().map(|leaf| match leaf.1 {
            Ok(Meaning::Days(_)) => Cells::Days(Vec::new()),
            _ => Cells::Doubles(Vec::new()),
        });
        let none = self.arrange(Table { columns: none.collect(), ..Table::default() }, 0)?;
        let (mut first_row, mut ready) = (0, Some(none));
        for (batch, rows) in self.batches((BATCH / self.names.len().max(1)).max(256)).enumerate() {
            let next = || {
                let table = Self::decode(&mut decoders, rows)?;
                request.share.has_block(batch).then(|| self.arrange(table, first_row)).transpose()
            };
            let (next, passed) = rayon::join(next, || ready.take().map_or(Ok(()), &mut sink));
            ready = passed.and(next)?;
            first_row += rows;
        }
        ready.map_or(Ok(()), sink)
    }
}
