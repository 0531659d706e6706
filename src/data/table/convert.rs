//! Gives a column the kind of cells that its role needs, or names the cell that cannot have it.

use rayon::prelude::*;

use super::amount::is_currency;
use super::cells::{Cells, Table};
use super::kept::Kept;
use super::notation::{Census, Flaw, Notation};
use super::notices::describe;
use super::rules::{Caller, Gaps, Rules};
use crate::data::limits::NOT_FINITE;
use crate::{Error, Result};

/// A column at work.
#[derive(Clone, Copy)]
pub(super) struct Subject<'a> {
    pub column: usize,
    pub name: &'a str,
    pub rules: &'a Rules,
}

impl Subject<'_> {
    pub fn refuse(self, table: &Table, row: usize, flaw: Flaw, cell: &str) -> Error {
        table.places.fault(row, self.rules.caller.explain(flaw, cell, self.column, self.name))
    }

    /// Refuses the first cell that shows a doubt about the column. Another process may hold it.
    pub fn refuse_doubt(self, table: &Table, doubt: Flaw, census: &Census) -> Result<()> {
        let Cells::Words(words) = &table.columns[self.column] else { return Ok(()) };
        let row = words.position(|word| doubt.shows_in(word, census.mark()));
        row.map_or(Ok(()), |row| {
            Err(self.refuse(table, row, doubt, words.word(words.codes[row]).text))
        })
    }

    /// Makes finite numbers, or days, of the cells.
    pub fn make_numbers(self, table: &mut Table, notation: &Notation, dates: bool) -> Result<()> {
        self.parse(table, notation, dates)?;
        if let Cells::Doubles(values) | Cells::Days(values) = &table.columns[self.column]
            && let Some(row) = values.iter().position(|&value| (value as f32).is_infinite())
        {
            let place = describe(self.column, self.name);
            return Err(table
                .places
                .fault(row, format!("{:e} in {place} {NOT_FINITE}", values[row])));
        }
        Ok(())
    }

    fn parse(self, table: &mut Table, notation: &Notation, dates: bool) -> Result<()> {
        let stored_as_needed = match table.columns[self.column] {
            Cells::Days(_) => dates,
            Cells::Words(_) => false,
            _ => !dates && (notation.unit.is_empty() || is_currency(&notation.unit)),
        };
        if !stored_as_needed {
            let words = table.take_words(self.column);
            let read = |code| match words.word(code) {
                word if dates => notation.days(word),
                word => notation.number(word),
            };
            let codes = (0..words.distinct() as u32).into_par_iter().with_min_len(1024);
            let readings: Vec<_> = codes.map(read).collect();
            let mut values = Vec::with_capacity(table.rows);
            for (row, &code) in words.codes.iter().enumerate() {
                let refuse = |flaw| self.refuse(table, row, flaw, words.word(code).text);
                values.push(readings[code as usize].map_err(refuse)?);
            }
            table.columns[self.column] =
                if dates { Cells::Days(values) } else { Cells::Doubles(values) };
        }
        Ok(())
    }

    /// Refuses a gap, or marks its row to be left out, if the rules say so.
    pub fn mind_gaps(self, table: &Table, keep: &mut Kept) -> Result<()> {
        let gaps = || table.gaps(self.column).into_iter();
        match self.rules.gaps {
            Gaps::Impute => {}
            Gaps::Drop => gaps().for_each(|row| keep.leave_out(row)),
            Gaps::Refuse => {
                if let Some(row) = gaps().find(|&row| keep.has(row)) {
                    let message = format!(
                        "{} has no value; fill such gaps with --missing impute, or leave out their \
                         rows with --missing drop, or the column with --drop {}",
                        describe(self.column, self.name),
                        self.column + 1
                    );
                    return Err(table.places.fault(row, message));
                }
            }
        }
        Ok(())
    }
}

/// Takes a column that must hold numbers out of the table. NaN is a gap.
pub(crate) fn take_numbers(
    table: &mut Table,
    column: usize,
    name: &str,
    rules: &Rules,
) -> Result<Vec<f64>> {
    // The remedies that are offered for a feature do not apply.
    let rules = &Rules { caller: Caller::Predicting, ..*rules };
    let (subject, mut notation) = (Subject { column, name, rules }, Notation::default());
    if let Cells::Words(words) = &table.columns[column] {
        let census = Census::of(words);
        match census.number_notation(rules.mark, &notation) {
            Ok(found) => notation = found,
            Err(doubt) => subject.refuse_doubt(table, doubt, &census)?,
        }
    }
    subject.parse(table, &notation, false)?;
    let numbers = table.numbers(column).collect();
    table.columns[column] = Cells::Absent;
    Ok(numbers)
}
