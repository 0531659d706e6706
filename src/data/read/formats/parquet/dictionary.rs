//! Reads text that is stored as positions in a dictionary without spelling out each cell.
//!
//! The library hands out only the values. So it is given a dictionary whose values are their own
//! positions, and the true one is kept here.

use parquet::basic::{Encoding, Type as Physical};
use parquet::column::page::{Page, PageMetadata, PageReader};
use parquet::column::reader::ColumnReaderImpl;
use parquet::data_type::Int32Type;
use parquet::errors::{ParquetError, Result};
use parquet::file::reader::RowGroupReader;
use parquet::schema::types::{ColumnDescriptor, Type};

use crate::data::read::bytes::text::decode;
use crate::data::table::{Word, Words};

pub struct Dictionary {
    pub positions: ColumnReaderImpl<Int32Type>,
    /// One row for each entry.
    entries: Words,
}

impl Dictionary {
    /// `None` unless the file says that all of the column's pages use the dictionary.
    pub fn open(group: &dyn RowGroupReader, leaf: usize) -> Result<Option<Self>> {
        let chunk = group.metadata().column(leaf);
        let kinds = [Encoding::RLE_DICTIONARY, Encoding::PLAIN_DICTIONARY];
        let indexed = chunk
            .page_encoding_stats_mask()
            .is_some_and(|used| kinds.iter().any(|&kind| used.is_only(kind)));
        if !indexed || chunk.column_type() != Physical::BYTE_ARRAY {
            return Ok(None);
        }
        let mut rest = group.get_column_page_reader(leaf)?;
        let Some(Page::DictionaryPage { buf, num_values, encoding, is_sorted }) =
            rest.get_next_page()?
        else {
            return Ok(None);
        };
        let (mut entries, mut bytes) = (Words::default(), &buf[..]);
        for _ in 0..num_values {
            let entry = bytes
                .split_first_chunk()
                .and_then(|(&len, rest)| rest.split_at_checked(u32::from_le_bytes(len) as usize));
            let (entry, rest) = entry.ok_or(ParquetError::EOF("a dictionary ends early".into()))?;
            entries.push_bytes(entry, decode);
            bytes = rest;
        }
        let buf = Vec::from_iter((0..num_values).flat_map(u32::to_le_bytes)).into();
        let first = Some(Page::DictionaryPage { buf, num_values, encoding, is_sorted });
        let (own, integers) =
            (chunk.column_descr(), Type::primitive_type_builder("", Physical::INT32).build()?);
        let column =
            ColumnDescriptor::new(integers.into(), own.max_def_level(), 0, own.path().clone());
        let positions = ColumnReaderImpl::new(column.into(), Box::new(Pages { first, rest }));
        Ok(Some(Self { positions, entries }))
    }

    /// The cells at these positions.
    pub fn words(&self, positions: &[i32]) -> Words {
        let (mut words, mut codes) = (Words::default(), vec![None; self.entries.codes.len()]);
        let word = |at: usize| -> Word<'_> { self.entries.word(self.entries.codes[at]) };
        let code =
            |&at: &i32| *codes[at as usize].get_or_insert_with(|| words.code(word(at as usize)));
        words.codes = positions.iter().map(code).collect();
        words
    }
}

/// A column's pages, with another dictionary.
struct Pages {
    first: Option<Page>,
    rest: Box<dyn PageReader>,
}

impl Iterator for Pages {
    type Item = Result<Page>;

    fn next(&mut self) -> Option<Result<Page>> {
        self.get_next_page().transpose()
    }
}

impl PageReader for Pages {
    fn get_next_page(&mut self) -> Result<Option<Page>> {
        self.first.take().map_or_else(|| self.rest.get_next_page(), |first| Ok(Some(first)))
    }

    fn peek_next_page(&mut self) -> Result<Option<PageMetadata>> {
        match self.first {
            Some(_) => Ok(Some(PageMetadata { num_rows: None, num_levels: None, is_dict: true })),
            None => self.rest.peek_next_page(),
        }
    }

    fn skip_next_page(&mut self) -> Result<()> {
        self.first.take().map_or_else(|| self.rest.skip_next_page(), |_| Ok(()))
    }
}
