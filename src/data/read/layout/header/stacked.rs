//! A header of several records, such as names over units: which records it takes up, and which has the names.

use std::collections::HashSet;
use std::ops::Range;

use super::{Evidence, Judge, Kind, kind, opening};
use crate::data::read::bytes::text::decode;
use crate::data::read::cells::dialect::Field;
use crate::data::read::cells::preview::loose;

impl Judge<'_> {
    /// Whether the record above a header is a part of it: one that names the columns which the header does not,
    /// as where a question stands over its choices.
    pub(super) fn has_row_above(&self, at: usize) -> bool {
        let Some(above) = at.checked_sub(1).map(|above| &self.records[above]) else { return false };
        let is_blank = |field: &Field<'_>| field.bytes.is_empty();
        let mut blanks = self.records[at]
            .fields
            .iter()
            .zip(&above.fields)
            .filter(|pair| is_blank(pair.0))
            .peekable();
        above.fields.len() == self.columns
            && above.fields.iter().skip(self.columns.div_ceil(2)).any(|field| !is_blank(field))
            && blanks.peek().is_some()
            && blanks.all(|pair| !is_blank(pair.1))
    }

    /// Whether a record has the choices to the questions above it. Rows repeat those, so it looks like one of them.
    pub(super) fn has_choices(&self, at: usize) -> bool {
        let has_no_value = |at: usize| self.evidence(at).is_some_and(|own| own.values == 0);
        self.has_row_above(at) && has_no_value(at) && has_no_value(at - 1) && self.is_header(at - 1)
    }

    /// The records of a header that starts at `at`.
    pub(super) fn rows_from(&self, at: usize) -> Range<usize> {
        let is_second = |next: usize| {
            next < self.records.len() && self.has_choices(next) || self.is_subheading(next)
        };
        let is_more =
            |&next: &usize| self.is_more_header(next) || next == at + 1 && is_second(next);
        at..at + 1 + (at + 1..at + 3).take_while(is_more).count()
    }

    /// Whether a record has further words for the names above it, such as `Response`, and no number of a row.
    fn is_subheading(&self, at: usize) -> bool {
        // Among rows to score, it may as well have gaps and new levels, unless the training file had one too.
        let layout = self.request.reading().and_then(|reading| reading.text);
        let is_expected =
            self.request.like.is_none() || layout.is_some_and(|own| own.header[1] > own.header[0]);
        let Some(record) =
            self.records.get(at).filter(|_| is_expected && at + 2 < self.records.len())
        else {
            return false;
        };
        let Some(Evidence { values: 0, words, gaps, repeated, novel, .. }) = self.evidence(at)
        else {
            return false;
        };
        let names = Vec::from_iter(
            record.fields.iter().map(|field| &field.bytes).filter(|name| !name.is_empty()),
        );
        let has_twins = names.iter().collect::<HashSet<_>>().len() < names.len();
        let fills_blanks = self.records[at - 1]
            .fields
            .iter()
            .zip(&record.fields)
            .skip(1)
            .any(|(above, own)| above.bytes.is_empty() && !own.bytes.is_empty());
        repeated == 0 && novel >= 2 && (gaps + words > 0 || has_twins)
            || fills_blanks && gaps + words > 0 && novel > 0
    }

    /// The names of a header's record. Its other records may name the columns that this one leaves blank.
    fn names_of(&self, at: usize, rows: &Range<usize>) -> Option<Vec<String>> {
        let spelled = |at: usize| {
            let fields = self.aligned(at)?;
            Some(Vec::from_iter(fields.iter().map(|field| decode(&field.bytes).into_owned())))
        };
        let mut names = spelled(at)?;
        for other in rows.clone().filter(|_| !self.request.is_for_old_model()) {
            // The unnamed first column of pandas stays so.
            let pairs = names.iter_mut().zip(spelled(other).unwrap_or_default()).skip(1);
            pairs.filter(|(name, _)| name.is_empty()).for_each(|(name, more)| *name = more);
        }
        Some(names)
    }

    /// Those of the header's record that has the best.
    pub(super) fn names(
        &self,
        rows: &Range<usize>,
        notices: &mut Vec<String>,
    ) -> Option<Vec<String>> {
        let trained = self.request.like.and_then(|like| like.schema.encoding.as_ref());
        let merit = |at: usize| {
            let cells = self.records[at].fields.iter().filter(|field| kind(field) != Kind::Gap);
            let distinct = cells.map(|field| &field.bytes).collect::<HashSet<_>>().len();
            let is_over_choices = at + 1 < rows.end && self.has_row_above(at + 1);
            let names = self.names_of(at, rows).unwrap_or_default();
            let are_trained =
                trained.is_some_and(|own| own.0.iter().map(|field| &field.name).eq(&names));
            let has_inputs = !self.inputs.is_empty()
                && self.inputs.is_subset(&names.iter().map(|name| loose(name)).collect());
            let expected = self.evidence(at).map(|evidence| evidence.expected);
            (are_trained, has_inputs, is_over_choices, expected, distinct)
        };
        let best = rows.clone().rev().max_by_key(|&at| merit(at))?;
        let names = self.names_of(best, rows)?;
        for other in rows.clone().filter(|&other| other != best) {
            let what = if other < best {
                "above the header"
            } else {
                "of units or further names under the header"
            };
            notices.push(format!(
                "the row {what} was skipped, from {}",
                opening(&self.records[other])
            ));
        }
        Some(names)
    }

    /// Whether a record under the header has units or further names, rather than slips in a row.
    fn is_more_header(&self, at: usize) -> bool {
        let Some(record) = self.records.get(at).filter(|_| at + 1 < self.records.len()) else {
            return false;
        };
        let mistyped = |field: &Field<'_>| {
            field.bytes.first().is_some_and(u8::is_ascii_digit) && !field.bytes.starts_with(b"1/")
        };
        let filled = record.fields.iter().filter(|field| kind(field) != Kind::Gap).count();
        let only_words = |Evidence { values, words, repeated, .. }| {
            values + repeated == 0 && (words > 1 || words == 1 && filled == 1 && self.columns > 1)
        };
        // Dashes say that there are no units. Among rows to score, they may as well be gaps.
        let is_dash = |field: &Field<'_>| field.bytes.iter().all(|&byte| byte == b'-');
        if record.fields.iter().all(is_dash) && !self.request.every_row {
            return true;
        }
        !record.has_hash()
            && !record.fields.iter().any(mistyped)
            && self.evidence(at).is_some_and(only_words)
    }
}
