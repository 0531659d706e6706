//! The attributes that an ARFF file declares, and the syntax of its lists.

use std::borrow::Cow;
use std::collections::HashSet;

use super::dates::DateFormat;
use crate::data::read::bytes::input::Input;
use crate::data::read::bytes::text::{Head, decode};
use crate::data::read::request::Request;
use crate::data::table::quote;
use crate::{Error, Result};

pub struct Header {
    pub names: Vec<String>,
    pub kinds: Vec<Kind>,
    /// Where in the head the rows start.
    pub start: usize,
}

pub enum Kind {
    Numeric,
    /// With the first value, which a sparse row leaves out, and all the values.
    Nominal(String, HashSet<String>),
    Date(DateFormat),
    Text,
}

/// One value of a list.
pub struct Token<'a> {
    pub text: Cow<'a, str>,
    pub quoted: bool,
}

impl Header {
    /// Makes the head longer until it has some rows too.
    pub fn read(input: &mut Input, head: &mut Head, request: &Request<'_>) -> Result<Self> {
        let (mut header, mut line) = (Self { names: Vec::new(), kinds: Vec::new(), start: 0 }, 0);
        loop {
            if head.text.len() - header.start < 1 << 18 {
                head.grow(input)?;
            }
            let Some(bytes) =
                head.text[header.start..].split_inclusive(|&byte| byte == b'\n').next()
            else {
                return Err(input.fault("the file is cut off: it has no @data line"));
            };
            (header.start, line) = (header.start + bytes.len(), line + 1);
            let text = decode(bytes);
            if let Some(declaration) = after(text.trim(), "@attribute") {
                let (name, kind) = attribute(declaration)
                    .map_err(|fault| Error::format(&input.name, Some(line), fault))?;
                // An older model has learned what such cells looked like.
                let is_text = matches!(kind, Kind::Date(_)) && request.is_for_old_model();
                header.names.push(name);
                header.kinds.push(if is_text { Kind::Text } else { kind });
            } else if after(text.trim(), "@data").is_some() {
                return Ok(header);
            }
        }
    }
}

pub fn is_skipped(line: &str) -> bool {
    line.is_empty() || line.starts_with('%')
}

/// What follows a keyword that a line starts with, in any case.
fn after<'a>(line: &'a str, keyword: &str) -> Option<&'a str> {
    let (start, rest) = line.split_at_checked(keyword.len())?;
    start.eq_ignore_ascii_case(keyword).then(|| rest.trim_start())
}

pub fn recognise(head: &[u8]) -> bool {
    let mut lines = head.split(|&byte| byte == b'\n').map(|line| decode(line.trim_ascii()));
    lines.find(|line| !is_skipped(line)).is_some_and(|line| after(&line, "@relation").is_some())
}

/// Takes a value off the front of `text`. One without quotes ends at any of `ends`.
pub fn token<'a>(text: &mut &'a str, ends: &[u8]) -> Result<Token<'a>, String> {
    let rest = text.trim_start();
    let Some(open) = rest.chars().next().filter(|c| matches!(c, '\'' | '"')) else {
        let (value, rest) =
            rest.split_at(rest.bytes().position(|byte| ends.contains(&byte)).unwrap_or(rest.len()));
        *text = rest;
        return Ok(Token { text: value.trim_end().into(), quoted: false });
    };
    let (mut value, mut chars) = (String::new(), rest[1..].chars());
    loop {
        match chars.next().ok_or("a quote is not closed; close it")? {
            c if c == open => break,
            // A line feed counts as a blank in a level anyway.
            '\\' => value.extend(chars.next().map(|c| if "nrt".contains(c) { ' ' } else { c })),
            c => value.push(c),
        }
    }
    *text = chars.as_str();
    Ok(Token { text: value.into(), quoted: true })
}

/// Calls `item` to take each item off the front of a list, and returns what follows the last.
pub fn list<'a>(
    mut text: &'a str,
    mut item: impl FnMut(&mut &'a str) -> Result<(), String>,
) -> Result<&'a str, String> {
    while !text.trim_start().starts_with('}') {
        item(&mut text)?;
        let rest = text.trim_start();
        match rest.strip_prefix(',') {
            Some(rest) => text = rest,
            None if rest.len() < text.len() && !is_skipped(rest) => text = rest,
            None => break,
        }
    }
    Ok(text.trim_start())
}

fn attribute(mut text: &str) -> Result<(String, Kind), String> {
    let name = token(&mut text, b" \t{")?.text.trim().to_string();
    let is = |kinds: &[&str]| kinds.iter().find_map(|kind| after(text.trim_start(), kind));
    let kind = if let Some(items) = is(&["{"]) {
        // Blanks part the values only where no commas do.
        let (ends, mut values) =
            (if items.contains(',') { &b",}"[..] } else { b" \t}" }, Vec::new());
        list(items, |text| token(text, ends).map(|value| values.push(value.text.into_owned())))?;
        // Without quotes, a lone value of several words looks the same.
        values.extend(
            items.split_once('}').filter(|_| ends.len() > 2).map(|whole| whole.0.trim().into()),
        );
        Kind::Nominal(values.first().cloned().unwrap_or_default(), values.into_iter().collect())
    } else if is(&["numeric", "real", "integer"]).is_some() {
        Kind::Numeric
    } else if let Some(mut format) = is(&["date"]) {
        DateFormat::new(&token(&mut format, b"%")?.text).map_or(Kind::Text, Kind::Date)
    } else if is(&["string"]).is_some() {
        Kind::Text
    } else {
        return Err(format!(
            "the attribute {} has the type {}, which is not read; flatten it to one row for each example",
            quote(&name),
            quote(text.trim())
        ));
    };
    Ok((name, kind))
}
