//! Parquet, as one file or a folder of them. Columns are decoded side by side, a batch of rows at a time.

mod column;
mod dictionary;
mod durations;
mod folder;
mod part;

use std::collections::VecDeque;

use self::column::Meaning;
use self::part::{Part, Place, Reader};
use super::typed::{self, PREVIEW};
use crate::data::read::bytes::input::{Container, Input};
use crate::data::read::cells::preview::Declared;
use crate::data::read::request::Request;
use crate::data::read::roles::plan::{Lane, Plan};
use crate::data::read::rows::Rows;
use crate::data::table::{Cells, Kept, Table, describe};
use crate::{Error, Result};

/// About the cells in a batch, so that it stays in cache until it is turned into rows.
const BATCH: usize = 1 << 18;

pub fn recognise(magic: &[u8]) -> bool {
    // The first page's header follows, which keeps out a CSV whose first name starts this way.
    matches!(magic, [b'P', b'A', b'R', b'1' | b'E', ..=0x1f, ..]) && !b"\t\n\r".contains(&magic[4])
}

pub struct Parquet {
    pub names: Vec<String>,
    lanes: Vec<Lane>,
    /// The rows that the plan was made from, and those that follow.
    first: Table,
    batches: Batches,
}

struct Batches {
    /// What each column of the table means, or what keeps it from being read.
    meanings: Vec<Result<Meaning, &'static str>>,
    /// The columns that every part holds as `f32`.
    singles: Vec<usize>,
    /// The files that have rows and are not yet open.
    parts: VecDeque<Part>,
    reader: Option<Reader>,
}

impl Batches {
    /// Up to `most` rows, all from one row group. Without `lanes`, every column is read.
    fn next(&mut self, most: usize, lanes: &[Lane]) -> Result<Option<Table>> {
        if self.reader.as_ref().is_none_or(Reader::is_done) {
            self.reader =
                self.parts.pop_front().map(|part| part.open(&self.meanings)).transpose()?;
        }
        self.reader.as_mut().map(|reader| reader.next(most, lanes)).transpose()
    }

    fn is_done(&self) -> bool {
        self.parts.is_empty() && self.reader.as_ref().is_none_or(Reader::is_done)
    }

    /// The first rows, from as many row groups as it takes.
    fn preview(&mut self) -> Result<Table> {
        let none = Table {
            columns: vec![Cells::Doubles(Vec::new()); self.meanings.len()],
            ..Table::default()
        };
        let mut first = self.next(PREVIEW, &[])?.unwrap_or(none);
        while first.rows < PREVIEW
            && let Some(mut more) = self.next(PREVIEW, &[])?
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

impl Parquet {
    pub fn open(mut input: Input, request: &Request<'_>) -> Result<Self> {
        let places = match input.container.take() {
            Some(Container::Folder(root)) => folder::files(&root, request.listener)?,
            _ => vec![(Place::open(input)?, Vec::new())],
        };
        // A model from before durations were in seconds has learned them in their stored unit.
        let parts = places
            .into_iter()
            .map(|(place, keys)| Part::new(place, keys, !request.is_for_old_model()));
        let mut parts: Vec<Part> = parts.collect::<Result<_>>()?;
        let columns = folder::join(&mut parts, request.listener)?;
        let batches = Batches {
            meanings: columns.iter().map(|column| column.meaning).collect(),
            singles: (0..columns.len()).filter(|&at| columns[at].is_single).collect(),
            parts: parts.into_iter().filter(|part| part.has_rows).collect(),
            reader: None,
        };
        let names = columns.into_iter().map(|column| column.name).collect();
        Ok(Self { names, lanes: Vec::new(), first: Table::default(), batches })
    }

    pub fn plan(&mut self, request: &Request<'_>) -> Result<Plan> {
        self.first = self.batches.preview()?;
        let planned = typed::plan(
            (&mut self.first, self.batches.is_done()),
            (&self.names, &Declared::default()),
            request,
        );
        let (plan, lanes) = planned.map_err(Error::Invalid)?;
        for (column, meaning) in self.batches.meanings.iter().enumerate() {
            if let (Err(holds), true) = (meaning, plan.reads(column) || plan.carried.has(column)) {
                let remedy = match request.like {
                    Some(_) => String::new(),
                    None => format!(", or leave it out with --drop {}", column + 1),
                };
                return Err(Error::Invalid(format!(
                    "{} holds {holds}, which cannot be features; make plain columns of it{remedy}",
                    describe(column, &self.names[column])
                )));
            }
        }
        self.lanes = lanes;
        Ok(Plan { singles: self.batches.singles.clone(), ..plan })
    }

    /// Passes this process's rows to `sink`, in order.
    pub fn read(
        self,
        request: &Request<'_>,
        mut sink: impl FnMut(Rows) -> Result<()> + Send,
    ) -> Result<()> {
        let Self { mut batches, first, lanes, names } = self;
        let most = (BATCH / names.len().max(1)).max(256);
        let (mut first_row, mut batch) = (0, 0);
        // Of another process's batch only the columns are left, since this one may get no rows at all.
        let mut ours = |mut table: Table| {
            let start = first_row;
            first_row += table.rows;
            if !request.share.has_block(batch) {
                table.retain(&Kept::none(table.rows));
            } else if table.rows > 0 {
                table.places.note(0, start as u64);
            }
            batch += 1;
            typed::arrange(table, &lanes, &names)
        };
        let mut ready = Some(ours(first)?);
        while let Some(rows) = ready {
            let next = || batches.next(most, &lanes)?.map(&mut ours).transpose();
            let (next, passed) = rayon::join(next, || sink(rows));
            ready = passed.and(next)?;
        }
        Ok(())
    }
}
