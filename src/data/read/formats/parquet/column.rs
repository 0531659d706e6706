//! Decodes one column of a Parquet file, a batch of rows at a time.

use std::borrow::Cow;
use std::sync::Arc;

use bytes::Bytes;
use half::f16;
use parquet::basic::{ConvertedType, LogicalType, TimeUnit, Type as Physical};
use parquet::column::reader::{ColumnReader, ColumnReaderImpl};
use parquet::data_type::DataType;
use parquet::errors::{ParquetError, Result};
use parquet::file::reader::{FileReader, SerializedFileReader};
use parquet::schema::types::ColumnDescriptor;

use super::dictionary::Dictionary;
use crate::data::read::bytes::text::decode;
use crate::data::table::date::SECONDS_PER_DAY;
use crate::data::table::{Cells, Word, Words};

pub type File = SerializedFileReader<Bytes>;

/// What the stored values stand for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Meaning {
    /// A number, once it is divided by this.
    Number(f64),
    Unsigned,
    Half,
    /// Days, once it is divided by this.
    Days(f64),
    Text,
    Uuid,
    /// The type of a column that has no values.
    Null,
}

impl Meaning {
    /// The error says what the column holds in place of anything that can be read.
    pub fn of(column: &ColumnDescriptor) -> Result<Self, &'static str> {
        use ConvertedType as Old;
        let per_day = |per_second: f64| Self::Days(per_second * SECONDS_PER_DAY);
        Ok(match (column.logical_type_ref(), column.converted_type(), column.physical_type()) {
            _ if column.max_rep_level() > 0 || column.path().parts().len() > 1 => {
                return Err("nested values (a list, a map or a struct)");
            }
            (Some(LogicalType::Timestamp(time) | LogicalType::Time(time)), ..) => match time.unit {
                TimeUnit::MILLIS => per_day(1e3),
                TimeUnit::MICROS => per_day(1e6),
                TimeUnit::NANOS => per_day(1e9),
            },
            (Some(LogicalType::Float16), ..) => Self::Half,
            (Some(LogicalType::Uuid), ..) => Self::Uuid,
            (Some(LogicalType::Unknown), ..) => Self::Null,
            (_, Old::TIMESTAMP_MILLIS | Old::TIME_MILLIS, _) => per_day(1e3),
            (_, Old::TIMESTAMP_MICROS | Old::TIME_MICROS, _) | (.., Physical::INT96) => {
                per_day(1e6)
            }
            (_, Old::DATE, _) => Self::Days(1.0),
            (_, Old::DECIMAL, _) => Self::Number(10f64.powi(column.type_scale())),
            (_, Old::UINT_32 | Old::UINT_64, _) => Self::Unsigned,
            (_, Old::UTF8 | Old::ENUM, _) | (None, Old::NONE, Physical::BYTE_ARRAY) => Self::Text,
            (_, Old::JSON | Old::BSON, _) => return Err("documents"),
            (_, Old::INTERVAL, _) => return Err("intervals"),
            (.., Physical::BYTE_ARRAY | Physical::FIXED_LEN_BYTE_ARRAY) => {
                return Err("binary data");
            }
            (.., Physical::BOOLEAN) => Self::Text,
            _ => Self::Number(1.0),
        })
    }
}

enum Reader {
    Values(Box<ColumnReader>),
    Positions(Box<Dictionary>),
}

pub struct Decoder {
    file: Arc<File>,
    /// Its position among the file's leaves.
    leaf: usize,
    meaning: Meaning,
    next_group: usize,
    reader: Option<Reader>,
    /// The rows that the open row group has left.
    left: usize,
}

/// The values of some rows, and for each row whether it has one. That list may be empty if all do.
fn read<T: DataType>(
    reader: &mut ColumnReaderImpl<T>,
    rows: usize,
) -> Result<(Vec<T::T>, Vec<i16>)> {
    let (mut values, mut present) = (Vec::with_capacity(rows), Vec::new());
    let (found, ..) = reader.read_records(rows, Some(&mut present), None, &mut values)?;
    if found < rows {
        return Err(ParquetError::General("a column has fewer rows than its row group".into()));
    }
    present.truncate(if values.len() == rows { 0 } else { rows });
    Ok((values, present))
}

/// Spreads the items of the rows that have a value over all the rows.
fn spread<T: Copy>(items: Vec<T>, present: &[i16], gap: impl FnOnce() -> T) -> Vec<T> {
    if present.is_empty() {
        return items;
    }
    let (mut items, gap) = (items.into_iter(), gap());
    present.iter().map(|&level| if level > 0 { items.next().unwrap_or(gap) } else { gap }).collect()
}

fn words<T>((values, present): (Vec<T>, Vec<i16>), spell: impl Fn(&T) -> Cow<'_, [u8]>) -> Cells {
    let mut words = Words::default();
    values.iter().for_each(|value| words.push_bytes(&spell(value), decode));
    with_gaps(words, &present)
}

fn with_gaps(mut words: Words, present: &[i16]) -> Cells {
    words.codes = spread(std::mem::take(&mut words.codes), present, || words.code(Word::GAP));
    Cells::Words(words.into())
}

impl Decoder {
    pub fn new(file: Arc<File>, leaf: usize, meaning: Meaning) -> Self {
        Self { file, leaf, meaning, next_group: 0, reader: None, left: 0 }
    }

    /// The next rows, which must all be in one row group.
    pub fn next(&mut self, rows: usize) -> Result<Cells> {
        let reader = loop {
            if let Some(reader) = self.reader.as_mut().filter(|_| self.left > 0) {
                break reader;
            }
            let group = self.file.get_row_group(self.next_group)?;
            self.left = group.metadata().num_rows().max(0) as usize;
            let open = || -> Result<Reader> {
                let dictionary =
                    (self.meaning == Meaning::Text).then(|| Dictionary::open(&*group, self.leaf));
                Ok(match dictionary.transpose()?.flatten() {
                    Some(dictionary) => Reader::Positions(dictionary.into()),
                    None => Reader::Values(group.get_column_reader(self.leaf)?.into()),
                })
            };
            self.reader = (self.left > 0).then(open).transpose()?;
            self.next_group += 1;
        };
        self.left -= rows;
        let reader = match reader {
            Reader::Values(reader) => &mut **reader,
            Reader::Positions(dictionary) => {
                let (positions, present) = read(&mut dictionary.positions, rows)?;
                return Ok(with_gaps(dictionary.words(&positions), &present));
            }
        };
        let meaning = self.meaning;
        let unsigned = meaning == Meaning::Unsigned;
        Ok(match reader {
            ColumnReader::BoolColumnReader(reader) => words(read(reader, rows)?, |&truth| {
                if truth { &b"true"[..] } else { b"false" }.into()
            }),
            ColumnReader::Int32ColumnReader(reader) => {
                let number =
                    |value: i32| if unsigned { (value as u32).into() } else { value.into() };
                numbers(read(reader, rows)?, meaning, number)
            }
            ColumnReader::Int64ColumnReader(reader) => {
                let read = read(reader, rows)?;
                let whole =
                    |value: i64| if unsigned { i128::from(value as u64) } else { value.into() };
                // Codes of over 53 bits must not be rounded into one another.
                let size =
                    |&value: &i64| if unsigned { value as u64 } else { value.unsigned_abs() };
                let are_long = matches!(meaning, Meaning::Number(1.0) | Meaning::Unsigned)
                    && read.0.iter().map(size).fold(0, |bits, size| bits | size) >> 53 != 0;
                match are_long {
                    true => words(read, |&value| whole(value).to_string().into_bytes().into()),
                    false => numbers(read, meaning, |value| value as f64),
                }
            }
            ColumnReader::Int96ColumnReader(reader) => {
                numbers(read(reader, rows)?, meaning, |value| value.to_micros() as f64)
            }
            ColumnReader::FloatColumnReader(reader) => {
                numbers(read(reader, rows)?, meaning, f64::from)
            }
            ColumnReader::DoubleColumnReader(reader) => {
                numbers(read(reader, rows)?, meaning, |value| value)
            }
            ColumnReader::ByteArrayColumnReader(reader) => {
                of_bytes(read(reader, rows)?, meaning, |value| value.data())
            }
            ColumnReader::FixedLenByteArrayColumnReader(reader) => {
                of_bytes(read(reader, rows)?, meaning, |value| value.data())
            }
        })
    }
}

fn numbers<T>(
    (values, present): (Vec<T>, Vec<i16>),
    meaning: Meaning,
    number: impl Fn(T) -> f64,
) -> Cells {
    let mut numbers = spread(values.into_iter().map(number).collect(), &present, || f64::NAN);
    if let Meaning::Number(divisor) | Meaning::Days(divisor) = meaning
        && divisor != 1.0
    {
        numbers.iter_mut().for_each(|number| *number /= divisor);
    }
    if matches!(meaning, Meaning::Days(_)) { Cells::Days(numbers) } else { Cells::Doubles(numbers) }
}

fn of_bytes<T>(read: (Vec<T>, Vec<i16>), meaning: Meaning, bytes: fn(&T) -> &[u8]) -> Cells {
    match meaning {
        Meaning::Text => words(read, |value| bytes(value).into()),
        Meaning::Uuid => words(read, |value| {
            let digits = bytes(value).iter().enumerate().map(|(at, byte)| {
                format!("{}{byte:02x}", if matches!(at, 4 | 6 | 8 | 10) { "-" } else { "" })
            });
            String::from_iter(digits).into_bytes().into()
        }),
        Meaning::Half => numbers(read, meaning, |value| {
            bytes(&value).first_chunk().map_or(f64::NAN, |&bits| f16::from_le_bytes(bits).into())
        }),
        // A decimal's digits, as a big-endian integer in two's complement.
        _ => numbers(read, meaning, |value| {
            let Some((&first, rest)) = bytes(&value).split_first() else { return f64::NAN };
            rest.iter().fold(f64::from(first as i8), |high, &byte| 256.0 * high + f64::from(byte))
        }),
    }
}
