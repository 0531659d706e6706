//! Weka's ARFF, rewritten as CSV line for line, so that messages can name its lines.

use std::collections::HashSet;
use std::io::{self, BufRead, BufReader, Cursor, Read};

use super::csv::Converted;
use super::input::Input;
use super::preview::Declared;
use super::text::decode;
use super::unpack::Stream;
use crate::data::table::{describe, quote};
use crate::{Error, Result};

struct Attribute {
    name: String,
    kind: Kind,
}

enum Kind {
    Numeric,
    /// With the first value, which a sparse row leaves out, and all the values.
    Nominal(String, HashSet<String>),
    Text,
}

/// One value of a list.
struct Token {
    text: String,
    quoted: bool,
}

fn is_skipped(line: &str) -> bool {
    line.is_empty() || line.starts_with('%')
}

/// What follows a keyword that a line starts with, in any case.
fn after<'a>(line: &'a str, keyword: &str) -> Option<&'a str> {
    let (start, rest) = line.split_at_checked(keyword.len())?;
    start.eq_ignore_ascii_case(keyword).then(|| rest.trim_start())
}

pub(super) fn recognise(head: &[u8]) -> bool {
    let mut lines = head.split(|&byte| byte == b'\n').map(|line| decode(line.trim_ascii()));
    lines.find(|line| !is_skipped(line)).is_some_and(|line| after(&line, "@relation").is_some())
}

/// Takes a value off the front of `text`. One without quotes ends at any of `ends`.
fn token(text: &mut &str, ends: &[char]) -> Result<Token, String> {
    let rest = text.trim_start();
    let Some(open) = rest.chars().next().filter(|c| matches!(c, '\'' | '"')) else {
        let (value, rest) = rest.split_at(rest.find(ends).unwrap_or(rest.len()));
        *text = rest;
        return Ok(Token { text: value.trim_end().into(), quoted: false });
    };
    let (mut value, mut chars) = (String::new(), rest[1..].chars());
    loop {
        match chars.next().ok_or("a quote is not closed")? {
            c if c == open => break,
            // A line feed would put the lines out of step, and counts as a blank in a level anyway.
            '\\' => value.extend(chars.next().map(|c| if "nrt".contains(c) { ' ' } else { c })),
            c => value.push(c),
        }
    }
    *text = chars.as_str();
    Ok(Token { text: value, quoted: true })
}

/// The items of a list, each read by `item`. Also what follows it.
fn list<T>(
    mut text: &str,
    mut item: impl FnMut(&mut &str) -> Result<T, String>,
) -> Result<(Vec<T>, &str), String> {
    let mut items = Vec::new();
    while !text.trim_start().starts_with('}') {
        items.push(item(&mut text)?);
        let rest = text.trim_start();
        match rest.strip_prefix(',') {
            Some(rest) => text = rest,
            None if text.starts_with('\t') && !is_skipped(rest) => text = rest,
            None => break,
        }
    }
    Ok((items, text.trim_start()))
}

fn attribute(mut text: &str) -> Result<Attribute, String> {
    let name = token(&mut text, &[' ', '\t', '{'])?.text;
    let is = |kinds: &[&str]| kinds.iter().find_map(|kind| after(text.trim_start(), kind));
    let kind = if let Some(values) = is(&["{"]) {
        let values = list(values, |text| Ok(token(text, &[',', '}'])?.text))?.0;
        Kind::Nominal(values.first().cloned().unwrap_or_default(), values.into_iter().collect())
    } else if is(&["numeric", "real", "integer"]).is_some() {
        Kind::Numeric
    } else if is(&["date"]).is_some_and(|format| {
        format.contains("yM") || format.contains("Md") || format.contains("dM")
    }) {
        return Err(format!(
            "the dates of {} have no separators; write them as 2024-12-31",
            quote(&name)
        ));
    } else if is(&["string", "date"]).is_some() {
        Kind::Text
    } else {
        return Err(format!(
            "the attribute {} has the type {}, which is not read; flatten it to one row for each example",
            quote(&name),
            quote(text.trim())
        ));
    };
    Ok(Attribute { name, kind })
}

fn push_quoted(csv: &mut String, text: &str) {
    csv.extend(["\"", &text.replace('"', "\"\""), "\""]);
}

/// The rows of the data section.
struct Rewriter {
    source: BufReader<Stream>,
    attributes: Vec<Attribute>,
    line: u64,
    ready: Cursor<Vec<u8>>,
}

impl Rewriter {
    /// The value of each attribute; `None` where a sparse row has none.
    fn values(&self, line: &str) -> Result<Vec<Option<Token>>, String> {
        let count = self.attributes.len();
        let (values, rest) = if let Some(pairs) = line.strip_prefix('{') {
            let mut values = Vec::from_iter((0..count).map(|_| None));
            let (_, rest) = list(pairs, |text| {
                let index = token(text, &[' ', '\t'])?.text;
                let place = index.parse().ok().and_then(|index: usize| values.get_mut(index));
                let place = place.filter(|place| place.is_none());
                let place = place.ok_or(format!(
                    "the index {} is repeated, or names no attribute",
                    quote(&index)
                ))?;
                token(text, &[',', '}']).map(|value| *place = Some(value))
            })?;
            (values, rest.strip_prefix('}').ok_or("the row has no closing brace")?.trim_start())
        } else {
            list(line, |text| token(text, &[',', '\t', '%']).map(Some))?
        };
        let is_weight = |value: &Token| !value.quoted && value.text.starts_with('{');
        if rest.starts_with(',')
            || values.get(count).is_some_and(|extra| extra.as_ref().is_some_and(is_weight))
        {
            return Err("a row's weight in braces is not read; make it an attribute, and pass --weight-column".into());
        }
        match (values.len(), is_skipped(rest)) {
            (len, true) if len == count => Ok(values),
            (len, true) => Err(format!("the row has {len} values, not {count}")),
            (_, false) => Err(format!("{} follows a value without a comma", quote(rest))),
        }
    }

    fn rewrite(&self, line: &str) -> Result<String, String> {
        let mut csv = String::new();
        for (column, (value, attribute)) in
            self.values(line)?.iter().zip(&self.attributes).enumerate()
        {
            let refuse = |text: &str, problem: &str| {
                Err(format!("{} in {} {problem}", quote(text), describe(column, &attribute.name)))
            };
            csv.push_str(if column > 0 { "," } else { "" });
            match (value, &attribute.kind) {
                (Some(Token { text, quoted: false }), _) if text == "?" => csv.push('?'),
                (None, Kind::Numeric) => csv.push('0'),
                (None, Kind::Nominal(first, _)) => push_quoted(&mut csv, first),
                (None, Kind::Text) => csv.push('?'),
                (Some(Token { text, .. }), Kind::Numeric) if text.parse::<f64>().is_err() => {
                    return refuse(text, "is not a number");
                }
                (Some(Token { text, .. }), Kind::Numeric) => csv.push_str(text),
                (Some(Token { text, .. }), Kind::Nominal(_, all)) if !all.contains(text) => {
                    return refuse(text, "is not one of its declared values");
                }
                (Some(Token { text, .. }), _) => push_quoted(&mut csv, text),
            }
        }
        Ok(csv)
    }
}

impl Read for Rewriter {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.ready.fill_buf()?.is_empty() {
            let mut line = Vec::new();
            if self.source.read_until(b'\n', &mut line)? == 0 {
                return Ok(0);
            }
            self.line += 1;
            let csv = match decode(&line).trim() {
                line if is_skipped(line) => Ok(String::new()),
                line => self.rewrite(line),
            };
            let csv =
                csv.map_err(|fault| io::Error::other(Error::format("", Some(self.line), fault)))?;
            self.ready = Cursor::new((csv + "\n").into());
        }
        self.ready.read(buffer)
    }
}

/// Makes `input` give CSV.
pub(super) fn convert(input: &mut Input) -> Result<Converted> {
    let (mut source, mut attributes) = (BufReader::new(input.take_stream()), Vec::new());
    let mut line = 0;
    loop {
        let mut bytes = Vec::new();
        if source.read_until(b'\n', &mut bytes).map_err(|error| input.unreadable(&error))? == 0 {
            return Err(input.fault("the file is cut off: it has no @data line"));
        }
        line += 1;
        let fault = |message| Error::format(&input.name, Some(line), message);
        let text = decode(&bytes);
        if let Some(declaration) = after(text.trim(), "@attribute") {
            attributes.push(attribute(declaration).map_err(fault)?);
        } else if after(text.trim(), "@data").is_some() {
            break;
        }
    }
    let mut header = "\n".repeat(line as usize - 1);
    for (column, attribute) in attributes.iter().enumerate() {
        header.push_str(if column > 0 { "," } else { "" });
        push_quoted(&mut header, &attribute.name);
    }
    let is_nominal = |column: &usize| matches!(attributes[*column].kind, Kind::Nominal(..));
    let declared =
        Declared { label_last: true, factors: (0..attributes.len()).filter(is_nominal).collect() };
    input.wrap(|_| Rewriter {
        source,
        attributes,
        line,
        ready: Cursor::new((header + "\n").into()),
    });
    Ok(Converted { header: Some(true), declared })
}
