//! The lines under a table's last row, such as its source.

use crate::data::read::bytes::text::{decode, show, whole_lines};
use crate::data::read::cells::dialect::{Dialect, Field};
use crate::data::table::{amount, is_filler};

/// The most notes that are looked for.
const NOTES: usize = 12;

#[derive(Clone)]
pub struct Footer {
    pub dialect: Dialect,
    /// For each column, whether it holds numbers.
    pub is_numeric: Vec<bool>,
    /// The lines to skip whatever they hold, and those to skip unless they could be rows.
    pub given: usize,
    pub remembered: usize,
}

impl Footer {
    /// The most lines that it can have. Very wide rows are too long to keep many waiting.
    pub fn lines(&self) -> usize {
        self.given
            .saturating_add(self.remembered.max(NOTES.min(100_000 / self.is_numeric.len().max(1))))
    }

    /// The length of the text that a file ends with, without the footer. Also a notice, if that was a guess.
    pub fn cut(&self, text: &[u8]) -> (usize, Option<String>) {
        let (mut end, mut notice, mut fields) = (text.len(), None, Vec::new());
        let mut rest = text.trim_ascii_end().len();
        for line in 0..self.lines() {
            let start = whole_lines(&text[..rest]);
            let is_whole = text[start..rest].iter().filter(|&&byte| byte == b'"').count() % 2 == 0
                && self.dialect.split(&text[..rest], start, &mut fields).is_some();
            let is_blank = is_whole && fields.iter().all(|field| field.bytes.is_empty());
            if line < self.given {
                end = start;
            } else if is_whole
                && !is_blank
                && (self.is_note(&fields) || line < self.remembered && !self.is_row(&fields))
            {
                let from = show(text[start..rest].trim_ascii());
                (end, notice) =
                    (start, Some(format!("the text under the table was skipped, from {from}")));
            } else if !is_blank {
                break;
            }
            let Some(before) = start.checked_sub(1) else { break };
            rest = before;
        }
        (end, notice)
    }

    fn is_row(&self, fields: &[Field<'_>]) -> bool {
        let suits = |(field, &is_numeric): (&Field<'_>, &bool)| {
            let text = decode(&field.bytes);
            !is_numeric || is_filler(&text) || amount::parse(&text).is_some()
        };
        fields.len() == self.is_numeric.len() && fields.iter().zip(&self.is_numeric).all(suits)
    }

    /// A note is prose in the first column that could be no row. A row that was cut off is none.
    fn is_note(&self, fields: &[Field<'_>]) -> bool {
        let (first, columns) = (decode(&fields[0].bytes), self.is_numeric.len());
        let is_alone = fields[1..].iter().all(|field| field.bytes.is_empty());
        let has_caption = first.starts_with(['*', '`', '©', '†'])
            || first.split_once(':').is_some_and(|(caption, rest)| {
                caption.ends_with(char::is_alphabetic) && (rest.is_empty() || rest.starts_with(' '))
            });
        let is_prose =
            first.split(' ').filter(|word| word.contains(char::is_alphabetic)).count() > 2;
        columns > 1
            && (has_caption && (is_alone || !self.is_row(fields))
                || is_prose && is_alone && !self.is_row(fields))
    }
}
