//! How a table's text is cut into records and fields.

use std::borrow::Cow;

use memchr::{memchr, memchr_iter};

use crate::data::read::bytes::text::{decode, whole_lines};
use crate::data::table::{Word, Words, is_missing};

/// As a delimiter, a space stands for any run of spaces and tabs.
pub const BLANKS: u8 = b' ';

/// A cell's content, without its quotes and outer blanks.
#[derive(Clone, Debug, Default)]
pub struct Field<'a> {
    pub bytes: Cow<'a, [u8]>,
    pub quoted: bool,
}

impl Field<'_> {
    /// Quotes make text of a mark such as `NA`.
    #[inline(always)]
    pub fn is_gap(&self) -> bool {
        self.bytes.is_empty() || !self.quoted && is_missing(&self.bytes)
    }

    pub fn has_hash(&self) -> bool {
        !self.quoted && self.bytes.starts_with(b"#") && !self.is_gap()
    }

    #[inline(always)]
    pub fn push_to(&self, words: &mut Words) {
        match self.is_gap() {
            true => words.push(Word { text: &decode(&self.bytes), gap: true }),
            false => words.push_bytes(&self.bytes, decode),
        }
    }
}

pub struct Record<'a> {
    /// Where it starts and ends in the text.
    pub at: usize,
    pub end: usize,
    pub fields: Vec<Field<'a>>,
}

impl Record<'_> {
    pub fn filled(&self) -> usize {
        self.fields.iter().filter(|field| !field.bytes.is_empty()).count()
    }

    /// Whether it starts with a `#`. It may still be a header, or a row.
    pub fn has_hash(&self) -> bool {
        self.fields.first().is_some_and(Field::has_hash)
    }
}

#[derive(Clone, Copy)]
pub struct Dialect {
    pub delimiter: u8,
}

impl Dialect {
    #[inline(always)]
    pub fn delimits(self, byte: u8) -> bool {
        byte == self.delimiter || self.delimiter == BLANKS && byte == b'\t'
    }

    /// Whether a byte is padding around a field.
    pub fn pads(self, byte: u8) -> bool {
        matches!(byte, b' ' | b'\r') || byte == b'\t' && self.delimiter != b'\t'
    }

    /// Splits the record at `at` into trimmed fields, and returns where the next starts. `None` if a
    /// quote is not closed.
    pub fn split<'a>(
        self,
        text: &'a [u8],
        mut at: usize,
        fields: &mut Vec<Field<'a>>,
    ) -> Option<usize> {
        let skip = |at: usize, skips: &dyn Fn(u8) -> bool| {
            at + text[at..].iter().take_while(|&&byte| skips(byte)).count()
        };
        let in_field = |byte: u8| byte != b'\n' && !self.delimits(byte);
        fields.clear();
        loop {
            at = skip(at, &|byte| self.pads(byte));
            if self.delimiter == BLANKS && text.get(at).is_none_or(|&byte| byte == b'\n') {
                return Some(text.len().min(at + 1));
            }
            let quoted =
                if text.get(at) == Some(&b'"') { closing_quote(text, at)? + 1 } else { at };
            let end = skip(quoted, &in_field);
            fields.push(if quoted > at && text[quoted..end].trim_ascii().is_empty() {
                Field { bytes: unquote(&text[at + 1..quoted - 1]), quoted: true }
            } else if text[at..quoted].contains(&b'\n') {
                // Two stray quotes would make one cell of all the rows between them.
                return None;
            } else {
                Field { bytes: trim(&text[at..end]).into(), quoted: false }
            });
            if text.get(end).is_none_or(|&byte| byte == b'\n') {
                return Some(text.len().min(end + 1));
            }
            at = end + 1;
        }
    }

    /// Drops the empty fields of a record that lines up its cells with several tabs, and says whether it did.
    pub fn close_up(self, fields: &mut Vec<Field<'_>>, columns: usize) -> bool {
        let is_filled = |field: &Field<'_>| !field.bytes.is_empty();
        let is_open = self.delimiter == b'\t'
            && fields.iter().skip(columns).any(is_filled)
            && fields.iter().filter(|field| is_filled(field)).count() == columns;
        fields.retain(|field| !is_open || is_filled(field));
        is_open
    }

    /// The length of the longest prefix that ends with a line feed outside quotes, or 0.
    pub fn whole_records(self, text: &[u8]) -> usize {
        let (mut end, mut outside) = (0, 0);
        for quote in memchr_iter(b'"', text) {
            let before =
                text[..quote].iter().rfind(|&&byte| self.delimits(byte) || !self.pads(byte));
            if quote < outside || before.is_some_and(|&byte| byte != b'\n' && !self.delimits(byte))
            {
                continue;
            }
            end = Some(whole_lines(&text[outside..quote]))
                .filter(|&len| len > 0)
                .map_or(end, |len| outside + len);
            let Some(close) = closing_quote(text, quote) else { return end };
            outside = close + 1;
        }
        Some(whole_lines(&text[outside..])).filter(|&len| len > 0).map_or(end, |len| outside + len)
    }

    /// The first records that are not empty: at least ten, and about `fields` fields. Also whether
    /// they are all.
    pub fn records(self, text: &[u8], mut at: usize, fields: usize) -> (Vec<Record<'_>>, bool) {
        let (mut records, mut seen) = (Vec::new(), 0);
        while at < text.len() && (seen < fields || records.len() < 10) {
            let mut fields = Vec::new();
            let Some(end) = self.split(text, at, &mut fields) else { break };
            let record = Record { at, end, fields };
            if record.filled() > 0 {
                seen += record.fields.len();
                records.push(record);
            }
            at = end;
        }
        (records, at == text.len())
    }
}

/// The position of the quote that closes the one at `open`.
fn closing_quote(text: &[u8], open: usize) -> Option<usize> {
    let mut at = open + 1;
    loop {
        at += memchr(b'"', &text[at..])?;
        if text.get(at + 1) != Some(&b'"') {
            return Some(at);
        }
        at += 2;
    }
}

fn unquote(inner: &[u8]) -> Cow<'_, [u8]> {
    match trim(inner) {
        inner if memchr(b'"', inner).is_none() => inner.into(),
        inner => decode(inner).replace("\"\"", "\"").into_bytes().into(),
    }
}

/// Removes white space, with the no-break and zero-width kinds that spreadsheets leave.
fn trim(field: &[u8]) -> &[u8] {
    match str::from_utf8(field) {
        Ok(text) => text
            .trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{200b}' | '\u{feff}'))
            .as_bytes(),
        Err(_) => field.trim_ascii(),
    }
}
