//! LIBSVM text: `label index:value index:value ... # comment`.

use super::number::{self, NOT_FINITE};
use super::raw::Block;
use super::text::{Fault, Parser, line_end, show};
use crate::data::limits;

pub(super) struct Libsvm {
    pub labelled: bool,
    /// The lowest index allowed.
    pub least_index: u32,
}

fn is_pair(token: &[u8]) -> bool {
    let index = token.split(|&byte| byte == b':').next().unwrap_or_default();
    index.len() < token.len() && (index == b"qid" || number::whole(index).is_some())
}

/// The first two tokens of each line that has any.
fn openings(head: &[u8]) -> impl Iterator<Item = (&[u8], Option<&[u8]>)> {
    head.split(|&byte| byte == b'\n').filter_map(|line| {
        let line = line.split(|&byte| byte == b'#').next()?;
        let mut tokens = line.split(u8::is_ascii_whitespace).filter(|token| !token.is_empty());
        Some((tokens.next()?, tokens.next()))
    })
}

/// Whether the text is LIBSVM; `None` if it has only lone numbers, as a table may too.
pub(super) fn recognise(head: &[u8]) -> Option<bool> {
    let is_delimiter = |byte: &u8| b",;|".contains(byte);
    let (mut votes, mut lead) = (0, 0i32);
    for (first, second) in openings(head)
        .filter(|(first, second)| second.is_some() || number::whole(first).is_none())
        .take(50)
    {
        // A table's time of day follows a date, or has a delimiter after it.
        let label_like = !first.iter().any(is_delimiter)
            || first.split(is_delimiter).all(|part| number::whole(part).is_some());
        let pair = if is_pair(first) {
            Some(first)
        } else {
            second.filter(|second| label_like && is_pair(second))
        };
        let plain = |pair: &[u8]| {
            pair.iter().filter(|byte| is_delimiter(byte)).count() == 0
                || second.is_some_and(is_pair) && !first.contains(&b',')
        };
        lead += if pair.is_some_and(plain) { 1 } else { -1 };
        votes += 1;
    }
    (votes > 0).then_some(lead >= 0)
}

/// Whether the first line starts with a label.
pub(super) fn has_labels(head: &[u8]) -> bool {
    openings(head).next().is_none_or(|(first, _)| !is_pair(first))
}

#[inline(always)]
fn ends_token(byte: u8) -> bool {
    matches!(byte, b' ' | b'\n' | b'\t' | b'\r' | b'#')
}

fn token_at(text: &[u8], at: usize) -> &[u8] {
    text[at..].split(|&byte| ends_token(byte)).next().unwrap_or_default()
}

/// The position of the next token, or of the end of the line.
#[inline(always)]
fn skip_blanks(text: &[u8], mut at: usize) -> usize {
    loop {
        match text.get(at) {
            Some(b' ' | b'\t' | b'\r') => at += 1,
            Some(b'#') => return line_end(text, at),
            _ => return at,
        }
    }
}

impl Parser for Libsvm {
    fn parse(&self, text: &[u8]) -> Result<Block, Fault> {
        let mut block = Block::default();
        block.values.reserve(text.len() / 4);
        block.indices.reserve(text.len() / 4);
        let mut at = skip_blanks(text, 0);
        while at < text.len() {
            if text[at] != b'\n' {
                let start = at;
                at = self
                    .row(text, at, &mut block)
                    .map_err(|message| Fault { at: start, message })?;
            }
            at = skip_blanks(text, text.len().min(at + 1));
        }
        Ok(block)
    }
}

impl Libsvm {
    /// Reads the line that starts at `at`, and returns the position of its end.
    #[inline(always)]
    fn row(&self, text: &[u8], mut at: usize, block: &mut Block) -> Result<usize, String> {
        if self.labelled {
            let label = token_at(text, at);
            block.push_label(label, || check_label(label))?;
            at = skip_blanks(text, at + label.len());
        }
        let (first, mut ascends, mut next) = (block.indices.len(), true, self.least_index);
        while at < text.len() && text[at] != b'\n' {
            if let Some((index, value, len)) = pair(&text[at..]) {
                ascends &= index >= next;
                next = index + 1;
                block.indices.push(index);
                block.values.push(value);
                at += len;
            } else {
                let token = token_at(text, at);
                excuse(token, block.indices.len() == first)?;
                at += token.len();
            }
            at = skip_blanks(text, at);
        }
        if !ascends {
            self.sort(&mut block.indices[first..], &mut block.values[first..])?;
        }
        block.end_sparse_row(first);
        Ok(at)
    }

    #[cold]
    fn sort(&self, indices: &mut [u32], values: &mut [f32]) -> Result<(), String> {
        let mut entries: Vec<_> = indices.iter().copied().zip(values.iter().copied()).collect();
        entries.sort_by_key(|&(index, _)| index);
        if let Some(pair) = entries.windows(2).find(|pair| pair[0].0 == pair[1].0) {
            return Err(format!("\"{}:{}\" repeats an index", pair[1].0, pair[1].1));
        }
        if entries[0].0 < self.least_index {
            return Err("there is an index 0, but the model was trained on indices from 1".into());
        }
        for (at, entry) in entries.into_iter().enumerate() {
            (indices[at], values[at]) = entry;
        }
        Ok(())
    }
}

/// The index and value that `text` starts with, and their length, if all is well with them.
#[inline(always)]
fn pair(text: &[u8]) -> Option<(u32, f32, usize)> {
    let (mut index, mut digits) = (0, 0);
    while let digit @ b'0'..=b'9' = *text.get(digits)? {
        index = 10 * index + usize::from(digit - b'0');
        digits += 1;
        if index > limits::FEATURES {
            return None;
        }
    }
    if digits == 0 || text[digits] != b':' {
        return None;
    }
    let (value, len) = number::finite_prefix(&text[digits + 1..])?;
    let end = digits + 1 + len;
    text.get(end).is_none_or(|&byte| ends_token(byte)).then_some((index as u32, value, end))
}

/// Passes over a query id, and explains what is wrong with any other token that is not a pair.
#[cold]
fn excuse(token: &[u8], opens_row: bool) -> Result<(), String> {
    let digits = |text: &[u8]| !text.is_empty() && text.iter().all(u8::is_ascii_digit);
    let parts: Vec<_> = token.split(|&byte| byte == b':').collect();
    let problem = match parts[..] {
        [b"qid", id] if opens_row && digits(id) => return Ok(()),
        [index, value] if digits(index) => match number::whole(value) {
            Some(value) if value.is_finite() => {
                format!("has an index over the limit of {} features", limits::FEATURES)
            }
            Some(_) => format!("has a value that {NOT_FINITE}"),
            None => "has a value that is not a number".into(),
        },
        _ => "is not of the form index:value, with a whole index from 0 or 1".into(),
    };
    Err(format!("{} {problem}", show(token)))
}

fn check_label(label: &[u8]) -> Result<(), String> {
    let problem = match number::whole(label) {
        Some(value) if value.is_finite() => return Ok(()),
        _ if label.contains(&b':') => "stands where the label should",
        _ if label.contains(&b',') => "is several labels; each row must have one",
        _ => "is not a label: those of LIBSVM text are numbers",
    };
    Err(format!("{} {problem}", show(label)))
}
