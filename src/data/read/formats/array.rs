//! Binary arrays: NumPy's `.npy`, and the IDX format of MNIST.

use std::ops::Range;
use std::sync::Arc;

use half::f16;

use crate::data::limits::{self, NOT_FINITE};
use crate::data::origins::Span;
use crate::data::read::bytes::input::Input;
use crate::data::read::bytes::text::decode;
use crate::data::read::options::Column;
use crate::data::read::request::Request;
use crate::data::read::rows::{Exact, Features, Rows};
use crate::data::table::{Word, Words};
use crate::data::{Buffer, Layout, Schema};
use crate::{Matrix, Result};

/// An array whose header has been read.
pub struct Array {
    input: Input,
    /// NumPy's letter for the type, and its size in bytes.
    kind: u8,
    size: usize,
    big_endian: bool,
    column_major: bool,
    pub rows: usize,
    /// All further dimensions together.
    pub columns: usize,
    header_len: usize,
    /// 255 for IDX images.
    divisor: f32,
}

impl Array {
    pub fn recognise(magic: &[u8]) -> bool {
        matches!(
            magic,
            [0x93, b'N', b'U', b'M', b'P', b'Y', ..] | [0, 0, 8 | 9 | 0xb..=0xe, 1..=8, ..]
        )
    }

    pub fn open(input: Input) -> Result<Self> {
        let mut array = Self {
            input,
            kind: 0,
            size: 1,
            big_endian: true,
            column_major: false,
            rows: 0,
            columns: 0,
            header_len: 0,
            divisor: 1.0,
        };
        let magic = array.header(4)?;
        let shape = if magic[0] == 0 { array.idx_header(&magic)? } else { array.npy_header()? };
        let columns =
            shape.iter().skip(1).try_fold(1usize, |product, &len| product.checked_mul(len));
        let (Some(&rows @ ..=limits::ROWS), Some(columns @ 1..=limits::FEATURES)) =
            (shape.first(), columns)
        else {
            return Err(array.input.fault(format!(
                "the shape {shape:?} is empty, or over the limits of {} rows and {} features",
                limits::ROWS,
                limits::FEATURES
            )));
        };
        if array.column_major && shape.len() > 2 {
            return Err(array.input.fault("an array in Fortran order must have two dimensions"));
        }
        (array.rows, array.columns) = (rows, columns);
        let claimed = (rows * columns) as u128 * array.size as u128 + array.header_len as u128;
        match array.input.size.filter(|_| array.input.plain.is_some()).map(u128::from) {
            Some(size) if size != claimed => {
                let cause = if size < claimed { "is cut off" } else { "goes on after its array" };
                Err(array.input.fault(format!(
                    "the file {cause}: its header claims {claimed} bytes, but it has {size}"
                )))
            }
            _ => Ok(array),
        }
    }

    fn header(&mut self, len: usize) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        if len > 1 << 20 || self.input.append(&mut bytes, len)? < len {
            return Err(self.input.fault("the header is cut off or damaged"));
        }
        self.header_len += len;
        Ok(bytes)
    }

    fn idx_header(&mut self, magic: &[u8]) -> Result<Vec<usize>> {
        (self.kind, self.size) = match magic[2] {
            8 => (b'u', 1),
            9 => (b'i', 1),
            0xb => (b'i', 2),
            0xc => (b'i', 4),
            0xd => (b'f', 4),
            _ => (b'f', 8),
        };
        if self.kind == b'u' && magic[3] > 1 {
            self.divisor = 255.0;
        }
        let lengths = self.header(4 * usize::from(magic[3]))?;
        Ok(lengths.as_chunks().0.iter().map(|&len| u32::from_be_bytes(len) as usize).collect())
    }

    fn npy_header(&mut self) -> Result<Vec<usize>> {
        let version = self.header(4)?[2];
        let len = self.header(if version == 1 { 2 } else { 4 })?;
        let header = self.header(len.iter().rfold(0, |len, &byte| len << 8 | usize::from(byte)))?;
        let header = String::from_utf8_lossy(&header).replace([' ', 'L'], "").replace('"', "'");
        let value = |key: &str, end: char| {
            header.split_once(key).and_then(|(_, rest)| rest.split(end).next())
        };
        let shape = value("'shape':(", ')').and_then(|lengths| {
            lengths.split_terminator(',').map(|len| len.parse().ok()).collect()
        });
        let (Some(shape), Some(order @ ("True" | "False"))) = (
            shape,
            value("'fortran_order':", ',').map(|order| order.trim_end_matches(['}', '\n'])),
        ) else {
            return Err(self.input.fault("the header is damaged"));
        };
        self.column_major = order == "True";
        let dtype = value("'descr':'", '\'').unwrap_or("a record");
        (self.kind, self.size) = match (
            dtype.as_bytes().get(1),
            dtype.get(2..).and_then(|size| size.parse::<usize>().ok()),
        ) {
            (Some(&kind @ (b'i' | b'u' | b'b')), Some(size @ (1 | 2 | 4 | 8))) => (kind, size),
            (Some(b'f'), Some(size @ (2 | 4 | 8))) => (b'f', size),
            (Some(b'U'), Some(len @ 1..1000)) => (b'U', 4 * len),
            (Some(b'S'), Some(len @ 1..1000)) => (b'S', len),
            _ => {
                return Err(self
                    .input
                    .fault(format!("the type {dtype:?} is not read; save the array as numbers")));
            }
        };
        self.big_endian = dtype.starts_with('>');
        Ok(shape)
    }

    fn bits(&self, bytes: &[u8]) -> u64 {
        let push = |bits: u64, &byte: &u8| bits << 8 | u64::from(byte);
        if self.big_endian { bytes.iter().fold(0, push) } else { bytes.iter().rfold(0, push) }
    }

    fn number(&self, bytes: &[u8]) -> f64 {
        let (bits, unused) = (self.bits(bytes), 64 - 8 * self.size as u32);
        match (self.kind, self.size) {
            (b'f', 2) => f16::from_bits(bits as u16).into(),
            (b'f', 4) => f32::from_bits(bits as u32).into(),
            (b'f', _) => f64::from_bits(bits),
            (b'i', _) => ((bits << unused) as i64 >> unused) as f64,
            _ => bits as f64,
        }
    }

    /// Converts the elements of some rows, in the file's order. Memory grows with what is read, not
    /// with what the header claims.
    fn elements<T>(
        &mut self,
        rows: &Range<usize>,
        request: &Request<'_>,
        mut convert: impl FnMut(&Self, &[u8]) -> T,
    ) -> Result<Vec<T>> {
        let (runs, per_row) = if self.column_major { (self.columns, 1) } else { (1, self.columns) };
        let (mut elements, mut bytes) = (Vec::new(), Vec::new());
        for _ in 0..if self.rows > 0 { runs } else { 0 } {
            for first in (0..self.rows * per_row).step_by(1 << 16) {
                let count = (self.rows * per_row - first).min(1 << 16);
                bytes.clear();
                if self.input.append(&mut bytes, count * self.size)? < count * self.size {
                    return Err(self.input.fault(format!(
                        "the file is cut off: its header claims {} rows",
                        self.rows
                    )));
                }
                let [from, to] = [rows.start, rows.end]
                    .map(|row| (row * per_row).clamp(first, first + count) - first);
                elements
                    .try_reserve(to - from)
                    .map_err(|_| self.input.fault("the array does not fit in memory"))?;
                elements.extend(
                    bytes[from * self.size..to * self.size]
                        .chunks_exact(self.size)
                        .map(|bytes| convert(self, bytes)),
                );
                request.listener.progress(self.input.consumed(), self.input.size);
            }
        }
        if self.input.append(&mut bytes, 1)? > 0 {
            return Err(self.input.fault("the file goes on after its array"));
        }
        Ok(elements)
    }

    /// The values of a vector of labels or weights.
    pub fn into_vector(mut self, request: &Request<'_>) -> Result<Vector> {
        if self.columns != 1 {
            return Err(self
                .input
                .fault(format!("there must be one value per row, not {}", self.columns)));
        }
        let all = 0..self.rows;
        if !matches!(self.kind, b'U' | b'S') {
            return self.elements(&all, request, Self::number).map(Vector::Numbers);
        }
        let mut words = Words::default();
        self.elements(&all, request, |array, bytes| {
            let text: String = if array.kind == b'U' {
                bytes.chunks(4).filter_map(|unit| char::from_u32(array.bits(unit) as u32)).collect()
            } else {
                decode(bytes).into()
            };
            words.push(Word::of_text(text.split('\0').next().unwrap_or_default()));
        })?;
        Ok(Vector::Words(words))
    }

    fn label(&self, given: Option<&Column>) -> Result<Option<usize>> {
        let columns = self.columns;
        Ok(Some(match given {
            None => return Ok(None),
            Some(Column::First) if columns > 1 => 0,
            Some(Column::Last) if columns > 1 => columns - 1,
            Some(Column::Number(number @ 1..)) if *number <= columns && columns > 1 => number - 1,
            Some(_) => {
                return Err(self.input.fault(format!(
                    "the label must be first, last or one of the {columns} columns by number"
                )));
            }
        }))
    }

    fn fits_f32(&self) -> bool {
        self.size < 4 || (self.kind, self.size) == (b'f', 4)
    }

    /// Native `f32` rows in a plain file need no copy.
    fn mapped(&self, rows: &Range<usize>) -> Option<Result<Matrix<'static>>> {
        let native =
            (self.kind, self.size, self.big_endian) == (b'f', 4, cfg!(target_endian = "big"));
        (native && !self.column_major && self.header_len.is_multiple_of(4)).then_some(())?;
        let [start, end] =
            [rows.start, rows.end].map(|row| self.header_len + 4 * row * self.columns);
        let values = Buffer::Mapped(Arc::new(self.input.map()?), start..end);
        let matrix = Matrix::new(rows.len(), self.columns, Layout::Dense(values));
        Some(matrix.map_err(|error| self.input.fault(error.to_string())))
    }

    /// The values of some rows in row order, and in full precision those of the columns that need it:
    /// the `label`, and any that has or may get an origin.
    fn values(
        &mut self,
        rows: &Range<usize>,
        label: Option<usize>,
        request: &Request<'_>,
    ) -> Result<(Vec<f32>, Vec<Option<Exact>>)> {
        let fits_f32 = self.fits_f32();
        let feature =
            |column: usize| column - usize::from(label.is_some_and(|label| column > label));
        let wanted = |column: usize, span: Span| match request.like {
            _ if Some(column) == label || request.options.double_precision && !fits_f32 => true,
            Some(like) => like.schema.origins.of(feature(column)) != 0.0,
            None => !fits_f32 && span.needs_precision(),
        };
        // A column is followed until its values show that it needs no origin.
        let (mut followed, mut row, mut column) = (Vec::<Option<(Span, Exact)>>::new(), 0, 0);
        let mut values = self.elements(rows, request, |array, bytes| {
            let value = array.number(bytes);
            if row == 0 {
                followed.push(Some((Span::at(value), Vec::new())));
            }
            if let Some((span, exact)) = &mut followed[column] {
                *span = span.join(Span::at(value));
                exact.push(value);
                followed[column].take_if(|(span, _)| !wanted(column, *span));
            }
            (row, column) = match array.column_major {
                true if row + 1 == rows.len() => (0, column + 1),
                true => (row + 1, column),
                false if column + 1 == array.columns => (row + 1, 0),
                false => (row, column + 1),
            };
            value as f32 / array.divisor
        })?;
        if self.column_major {
            let transposed = |at: usize| values[at % self.columns * rows.len() + at / self.columns];
            values = (0..values.len()).map(transposed).collect();
        }
        Ok((values, followed.into_iter().map(|column| Some(column?.1)).collect()))
    }

    /// This process's share of the rows, and where their label stood.
    pub fn into_rows(mut self, request: &Request<'_>) -> Result<(Rows, Schema)> {
        let (options, rows) = (request.options, request.share.of(self.rows));
        if matches!(self.kind, b'U' | b'S') || options.picks_columns() {
            return Err(self.input.fault(
                "an array must hold numbers, and of its columns only the label can be picked",
            ));
        }
        let remembered = request
            .like
            .filter(|like| like.features + 1 == self.columns && options.labels_file.is_none());
        let label = self
            .label(options.label.as_ref())?
            .or(remembered.and_then(|like| like.schema.label_column));
        let schema = Schema { label_column: label, ..Schema::default() };
        if label.is_none()
            && let Some(matrix) = self.mapped(&rows)
        {
            return Ok((Rows::new(rows.len(), Features::Settled(matrix?)), schema));
        }

        let (mut values, mut exact) = self.values(&rows, label, request)?;
        let faulty = |(at, value): (usize, &f32)| {
            value.is_infinite() || value.is_nan() && Some(at % self.columns) != label
        };
        if let Some(at) = values.iter().enumerate().position(faulty) {
            let (row, column) = (rows.start + at / self.columns, at % self.columns);
            return Err(self
                .input
                .fault(format!("row {row}, column {column} (counted from 0) {NOT_FINITE}")));
        }
        let labels = label.map(|label| {
            let mut positions = (0..self.columns).cycle();
            values.retain(|_| positions.next() != Some(label));
            let labels = (label < exact.len()).then(|| exact.remove(label)).flatten();
            Words::from_numbers(labels.unwrap_or_default(), |label| label.to_string())
        });
        let features =
            Features::Dense { values, columns: self.columns - usize::from(label.is_some()) };
        let exact = exact.into_iter().enumerate().filter_map(|(j, exact)| Some((j, exact?)));
        let (exact, is_single) = (exact.collect(), self.fits_f32());
        Ok((Rows { labels, exact, is_single, ..Rows::new(rows.len(), features) }, schema))
    }
}

/// The content of a file of labels or weights.
pub enum Vector {
    Numbers(Vec<f64>),
    Words(Words),
}
