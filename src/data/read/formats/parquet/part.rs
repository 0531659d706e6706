//! One Parquet file, which may be a part of a table.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use parquet::basic::Type as Physical;
use parquet::errors::ParquetError;
use parquet::file::reader::FileReader;
use rayon::prelude::*;

use super::column::{Decoder, File, Meaning};
use super::durations;
use crate::data::read::bytes::input::Input;
use crate::data::read::roles::plan::Lane;
use crate::data::table::{Cells, Table, Word, Words};
use crate::{Error, Result};

/// The files of a folder may be too many to keep open.
pub enum Place {
    Open(Arc<File>),
    Path(PathBuf),
}

impl Place {
    pub fn open(mut input: Input) -> Result<Self> {
        let bytes = match input.map() {
            Some(map) => Bytes::from_owner(map),
            None => input.read_all()?.into(),
        };
        Ok(Self::Open(guarded(|| File::new(bytes))?.into()))
    }

    fn file(&self) -> Result<Arc<File>> {
        match self {
            Self::Open(file) => Ok(file.clone()),
            Self::Path(path) => {
                Self::open(Input::open(path)?).map_err(|error| self.blame(error))?.file()
            }
        }
    }

    pub fn blame(&self, error: Error) -> Error {
        match self {
            Self::Open(_) => error,
            Self::Path(path) => error.in_file(&path.display().to_string()),
        }
    }
}

#[derive(Clone)]
pub struct Column {
    pub name: String,
    /// The error says what keeps it from being read.
    pub meaning: Result<Meaning, &'static str>,
    pub is_single: bool,
    source: Source,
    /// Its position in the whole table.
    pub position: usize,
}

#[derive(Clone)]
enum Source {
    Leaf(usize),
    /// The value in a folder's name.
    Key(String),
}

pub struct Part {
    pub place: Place,
    pub columns: Vec<Column>,
    pub has_rows: bool,
}

impl Part {
    /// `keys` are the names and values of the folders that it is in.
    pub fn new(place: Place, keys: Vec<(String, String)>, in_seconds: bool) -> Result<Self> {
        let file = place.file()?;
        let metadata = file.metadata().file_metadata();
        let (schema, per_second) =
            (metadata.schema_descr(), durations::per_second(metadata).filter(|_| in_seconds));
        let mut leaves = Vec::from_iter(0..schema.num_columns());
        leaves.dedup_by_key(|leaf| schema.get_column_root_idx(*leaf));
        let column = |leaf: usize| {
            let duration =
                per_second.as_ref().and_then(|all| *all.get(schema.get_column_root_idx(leaf))?);
            Column {
                name: schema.get_column_root(leaf).name().trim().into(),
                meaning: Meaning::of(&schema.column(leaf))
                    .map(|own| duration.map_or(own, Meaning::Number)),
                is_single: schema.column(leaf).physical_type() == Physical::FLOAT,
                source: Source::Leaf(leaf),
                position: 0,
            }
        };
        let mut columns = Vec::from_iter(leaves.into_iter().map(column));
        for (name, value) in keys {
            if columns.iter().all(|own| own.name != name) {
                columns.push(Column {
                    name,
                    meaning: Ok(Meaning::Text),
                    is_single: false,
                    source: Source::Key(value),
                    position: 0,
                });
            }
        }
        let has_rows = file.metadata().row_groups().iter().any(|group| group.num_rows() > 0);
        Ok(Self { place, columns, has_rows })
    }

    /// `meanings` are those of the whole table's columns. Any that this part lacks has gaps.
    pub fn open(self, meanings: &[Result<Meaning, &'static str>]) -> Result<Reader> {
        let file = self.place.file()?;
        let mut feeds = Vec::from_iter(meanings.iter().map(|meaning| Feed::Gaps(meaning.ok())));
        for Column { meaning, source, position, .. } in self.columns {
            feeds[position] = match (source, meaning.and(meanings[position]).and(meaning)) {
                (_, Ok(Meaning::Null) | Err(_)) => continue,
                (Source::Leaf(leaf), Ok(meaning)) => {
                    Feed::Decoder(Decoder::new(file.clone(), leaf, meaning))
                }
                (Source::Key(value), _) => Feed::Word(value),
            };
        }
        let groups =
            file.metadata().row_groups().iter().map(|group| group.num_rows().max(0) as usize);
        Ok(Reader { place: self.place, feeds, groups: groups.filter(|&rows| rows > 0).collect() })
    }
}

/// Gives the cells of a column.
enum Feed {
    Decoder(Decoder),
    Word(String),
    /// Without a meaning, the column cannot be read.
    Gaps(Option<Meaning>),
}

impl Feed {
    fn next(&mut self, rows: usize) -> Result<Cells> {
        let repeated =
            |word: Word<'_>| Cells::Words(Words::from_codes(vec![0; rows], [word]).into());
        Ok(match self {
            Self::Decoder(decoder) => guarded(|| decoder.next(rows))?,
            Self::Word(text) => repeated(Word::of_text(text)),
            Self::Gaps(Some(Meaning::Text | Meaning::Uuid)) => repeated(Word::GAP),
            Self::Gaps(Some(Meaning::Days(_))) => Cells::Days(vec![f64::NAN; rows]),
            Self::Gaps(Some(_)) => Cells::Doubles(vec![f64::NAN; rows]),
            Self::Gaps(None) => Cells::Absent,
        })
    }
}

pub struct Reader {
    place: Place,
    feeds: Vec<Feed>,
    /// The rows that each row group has left.
    groups: VecDeque<usize>,
}

impl Reader {
    pub fn is_done(&self) -> bool {
        self.groups.is_empty()
    }

    pub fn next(&mut self, most: usize, lanes: &[Lane]) -> Result<Table> {
        let rows = self.groups.front().map_or(0, |&left| most.min(left));
        self.groups.front_mut().into_iter().for_each(|left| *left -= rows);
        self.groups.pop_front_if(|left| *left == 0);
        let cells = |(column, feed): (usize, &mut Feed)| match lanes.get(column) {
            Some(Lane::Skip) => Ok(Cells::Absent),
            _ => feed.next(rows),
        };
        let columns = self.feeds.par_iter_mut().enumerate().map(cells).collect::<Result<_>>();
        Ok(Table {
            rows,
            columns: columns.map_err(|error| self.place.blame(error))?,
            ..Table::default()
        })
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
