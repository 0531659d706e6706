//! How a table spells its records and its numbers.

use std::borrow::Cow;

use memchr::{memchr, memchr_iter};

use crate::data::read::number;
use crate::data::read::text::{decode, whole_lines};

/// As a delimiter, a space stands for any run of spaces and tabs.
pub(super) const BLANKS: u8 = b' ';

pub(super) type Field<'a> = Cow<'a, [u8]>;

#[derive(Clone, Copy)]
pub(super) struct Dialect {
    pub delimiter: u8,
    pub decimal_comma: bool,
}

impl Dialect {
    fn delimits(self, byte: u8) -> bool {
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
                unquote(&text[at + 1..quoted - 1])
            } else {
                trim(&text[at..end]).into()
            });
            if text.get(end).is_none_or(|&byte| byte == b'\n') {
                return Some(text.len().min(end + 1));
            }
            at = end + 1;
        }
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

    /// A field as a number, which may be infinite or NaN.
    pub fn number(self, field: &[u8]) -> Option<f32> {
        if self.decimal_comma && memchr(b'.', field).is_some() {
            return None;
        }
        number::whole(field).or_else(|| match decode(field).to_ascii_lowercase().as_str() {
            "true" => Some(1.0),
            "false" => Some(0.0),
            text if self.decimal_comma => {
                number::whole(text.replace(',', ".").replace('−', "-").as_bytes())
            }
            text => number::whole(text.replace('−', "-").as_bytes()),
        })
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

fn unquote(inner: &[u8]) -> Field<'_> {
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

/// Whether a field is one of the usual ways to say that there is no value.
pub(super) fn is_missing(field: &[u8]) -> bool {
    const MARKS: [&str; 9] = ["", "na", "n/a", "#n/a", "<na>", "nan", "null", "?", "\\n"];
    MARKS.iter().any(|mark| mark.as_bytes().eq_ignore_ascii_case(field))
}
