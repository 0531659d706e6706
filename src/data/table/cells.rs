//! The cells of a table, before it is known what they mean.

use super::date;
use super::kept::Kept;
use super::words::{Word, Words};
use crate::core::ensure;
use crate::{Error, Result};

/// The cells of one column. Among numbers, NaN is a gap.
#[derive(Clone, Debug, Default)]
pub(crate) enum Cells {
    /// The column was not read, or has been taken.
    #[default]
    Absent,
    /// Numbers that `f32` serves, at this position in each row of the grid.
    Singles(usize),
    Doubles(Vec<f64>),
    /// The rows that are not zero, in ascending order, each with its number.
    Sparse(Vec<(usize, f64)>),
    /// Dates, in days since 1970.
    Days(Vec<f64>),
    Words(Box<Words>),
}

impl Cells {
    /// Singles and sparse cells have no words apart from their table.
    pub fn into_words(self) -> Words {
        match self {
            Self::Words(words) => *words,
            Self::Days(days) => Words::from_numbers(days, date::spell),
            Self::Doubles(values) => Words::from_numbers(values, spell_number),
            Self::Absent | Self::Singles(_) | Self::Sparse(_) => Words::default(),
        }
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Table {
    pub rows: usize,
    pub columns: Vec<Cells>,
    /// The columns of singles, row after row. If there are no others, it becomes the matrix as it is.
    pub grid: Vec<f32>,
    pub width: usize,
    pub places: Places,
}

impl Table {
    /// Adds the rows of a table with the same kinds of columns.
    pub fn append(&mut self, other: Self) -> Result<()> {
        let mut fits = self.grid.try_reserve(other.grid.len());
        for (ours, theirs) in self.columns.iter_mut().zip(&other.columns) {
            match (ours, theirs) {
                (Cells::Words(ours), Cells::Words(theirs)) => ours.append(theirs),
                (Cells::Doubles(ours), Cells::Doubles(theirs))
                | (Cells::Days(ours), Cells::Days(theirs)) => {
                    fits = fits.and(ours.try_reserve(theirs.len()).map(|()| ours.extend(theirs)));
                }
                (Cells::Sparse(ours), Cells::Sparse(theirs)) => {
                    ours.extend(theirs.iter().map(|&(row, value)| (self.rows + row, value)));
                }
                _ => {}
            }
        }
        ensure!(fits.is_ok(), "the data do not fit in memory, after {} rows", self.rows);
        self.grid.extend(other.grid);
        for (row, number) in other.places.starts {
            self.places.note(self.rows + row, number);
        }
        self.rows += other.rows;
        Ok(())
    }

    pub fn retain(&mut self, keep: &Kept) {
        if keep.is_all() {
            return;
        }
        keep.retain(&mut self.grid, self.width);
        let left_out = Vec::from_iter((0..self.rows).filter(|&row| !keep.has(row)));
        for cells in &mut self.columns {
            match cells {
                Cells::Doubles(values) | Cells::Days(values) => keep.retain(values, 1),
                Cells::Sparse(entries) => entries.retain_mut(|(row, _)| {
                    left_out.binary_search(row).map_err(|before| *row -= before).is_err()
                }),
                Cells::Words(words) => keep.retain(&mut words.codes, 1),
                Cells::Absent | Cells::Singles(_) => {}
            }
        }
        let mut places = Places { file: self.places.file.clone(), starts: Vec::new() };
        let kept = (0..self.rows).filter(|&row| keep.has(row)).enumerate();
        self.rows = kept.map(|(new, old)| places.note(new, self.places.number(old))).count();
        self.places = places;
    }

    /// The cells of a column of numbers or days, and none for any other.
    pub fn numbers(&self, column: usize) -> Box<dyn Iterator<Item = f64> + '_> {
        match &self.columns[column] {
            Cells::Singles(slot) => {
                Box::new(self.grid.chunks_exact(self.width).map(|row| row[*slot].into()))
            }
            Cells::Doubles(values) | Cells::Days(values) => Box::new(values.iter().copied()),
            Cells::Sparse(entries) => {
                let mut entries = entries.iter().peekable();
                Box::new((0..self.rows).map(move |row| {
                    entries.next_if(|entry| entry.0 == row).map_or(0.0, |entry| entry.1)
                }))
            }
            Cells::Absent | Cells::Words(_) => Box::new(std::iter::empty()),
        }
    }

    /// The rows in which a column has a gap.
    pub fn gaps(&self, column: usize) -> Vec<usize> {
        fn rows(gaps: impl Iterator<Item = bool>) -> Vec<usize> {
            gaps.enumerate().filter_map(|(row, gap)| gap.then_some(row)).collect()
        }
        match &self.columns[column] {
            Cells::Words(words) => rows(words.codes.iter().map(|&code| words.word(code).gap)),
            Cells::Doubles(values) | Cells::Days(values) => {
                rows(values.iter().map(|value| value.is_nan()))
            }
            Cells::Sparse(entries) => {
                entries.iter().filter(|entry| entry.1.is_nan()).map(|entry| entry.0).collect()
            }
            _ => rows(self.numbers(column).map(f64::is_nan)),
        }
    }

    /// Gives sparse cells their zeros.
    pub fn fill_out(&mut self, column: usize) {
        if matches!(self.columns[column], Cells::Sparse(_)) {
            self.columns[column] = Cells::Doubles(self.numbers(column).collect());
        }
    }

    /// Makes gaps of a row's cells.
    pub fn blank(&mut self, row: usize) {
        self.grid[row * self.width..][..self.width].fill(f32::NAN);
        for cells in &mut self.columns {
            match cells {
                Cells::Doubles(values) | Cells::Days(values) => values[row] = f64::NAN,
                Cells::Words(words) => words.codes[row] = words.code(Word::GAP),
                Cells::Absent | Cells::Singles(_) | Cells::Sparse(_) => {}
            }
        }
    }

    /// Makes gaps of the cells that are one of these words, or the number that one spells.
    pub fn mark_gaps(&mut self, marks: &[String]) {
        if marks.is_empty() {
            return;
        }
        let numbers = Vec::from_iter(marks.iter().filter_map(|mark| mark.parse::<f64>().ok()));
        // A file may have stored the number as `f32`.
        let is_gap = |value: f64| {
            numbers.iter().any(|&number| value == number || value == f64::from(number as f32))
        };
        let mark = |value: &mut f64| *value = if is_gap(*value) { f64::NAN } else { *value };
        self.grid
            .iter_mut()
            .filter(|value| is_gap(f64::from(**value)))
            .for_each(|value| *value = f32::NAN);
        for column in 0..self.columns.len() {
            if is_gap(0.0) {
                self.fill_out(column);
            }
            match &mut self.columns[column] {
                Cells::Doubles(values) => values.iter_mut().for_each(mark),
                Cells::Sparse(entries) => entries.iter_mut().for_each(|entry| mark(&mut entry.1)),
                Cells::Words(words) => {
                    let is_mark = |word: &Word<'_>| {
                        marks.iter().any(|mark| mark == word.text)
                            || word.text.parse().is_ok_and(is_gap)
                    };
                    let codes = std::mem::take(&mut words.codes);
                    **words = Words::from_codes(
                        codes,
                        words.spellings().map(|word| if is_mark(&word) { Word::GAP } else { word }),
                    );
                }
                Cells::Absent | Cells::Singles(_) | Cells::Days(_) => {}
            }
        }
    }

    /// A column as text.
    pub fn words(&self, column: usize) -> Words {
        match &self.columns[column] {
            Cells::Singles(_) | Cells::Sparse(_) => {
                Words::from_numbers(self.numbers(column), spell_number)
            }
            cells => cells.clone().into_words(),
        }
    }

    /// Takes a column out of the table, as text.
    pub fn take_words(&mut self, column: usize) -> Words {
        if matches!(self.columns[column], Cells::Singles(_) | Cells::Sparse(_)) {
            self.columns[column] = Cells::Words(self.words(column).into());
        }
        std::mem::take(&mut self.columns[column]).into_words()
    }

    pub fn make_words(&mut self, column: usize) {
        self.columns[column] = Cells::Words(self.take_words(column).into());
    }
}

/// A fraction that was stored in single precision is spelled as it was before that.
fn spell_number(number: f64) -> String {
    let was_single = f64::from(number as f32) == number && number.fract() != 0.0;
    if was_single { (number as f32).to_string() } else { number.to_string() }
}

/// Where each row stood in its source, for messages.
#[derive(Clone, Debug, Default)]
pub(crate) struct Places {
    /// The name of a text file, whose rows are told by their lines. Others are counted from 0.
    pub file: Option<String>,
    /// A row and its number, wherever that is not one more than the number before.
    starts: Vec<(usize, u64)>,
}

impl Places {
    pub fn in_text(file: &str) -> Self {
        Self { file: Some(file.into()), starts: Vec::new() }
    }

    /// Rows must be noted in order. Those that follow on from the last may be passed over.
    #[inline(always)]
    pub fn note(&mut self, row: usize, number: u64) {
        if self.starts.last().is_none_or(|&(first, start)| start + (row - first) as u64 != number) {
            self.starts.push((row, number));
        }
    }

    pub fn number(&self, row: usize) -> u64 {
        let before = &self.starts[..self.starts.partition_point(|&(first, _)| first <= row)];
        before.last().map_or(row as u64, |&(first, start)| start + (row - first) as u64)
    }

    pub fn describe(&self, row: usize) -> String {
        match &self.file {
            Some(_) => format!("line {}", self.number(row)),
            None => format!("row {} (counted from 0)", self.number(row)),
        }
    }

    pub fn fault(&self, row: usize, message: String) -> Error {
        match &self.file {
            Some(file) => Error::format(file, Some(self.number(row)), message),
            None => Error::Invalid(format!("{}: {message}", self.describe(row))),
        }
    }
}
