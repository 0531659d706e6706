//! LIBSVM text: `label index:value index:value ... # comment`.

use crate::data::limits::{self, NOT_FINITE};
use crate::data::origins::Span;
use crate::data::read::bytes::blocks::Parser;
use crate::data::read::bytes::text::{Fault, decode, line_end, show};
use crate::data::read::cells::number;
use crate::data::read::request::Request;
use crate::data::read::rows::{Features, Rows, Sparse};
use crate::data::table::Words;

pub struct Libsvm {
    labelled: bool,
    /// The index of the first feature, if it does not depend on the rows.
    pub base: Option<u32>,
    /// The indices that may get an origin, whose values are kept in full precision too.
    exact: Vec<usize>,
    /// Whether the double of every value is wanted.
    doubles: bool,
}

fn is_pair(token: &[u8]) -> bool {
    let index = token.split(|&byte| byte == b':').next().unwrap_or_default();
    index.len() < token.len() && (index == b"qid" || number::whole(index).is_some())
}

/// The tokens of each line that has any.
fn lines(text: &[u8]) -> impl Iterator<Item = Vec<&[u8]>> {
    let lines = text.split(|&byte| byte == b'\n').filter_map(|line| {
        let line = line.split(|&byte| byte == b'#').next()?;
        Some(Vec::from_iter(line.split(|&byte| ends_token(byte)).filter(|token| !token.is_empty())))
    });
    lines.filter(|tokens| !tokens.is_empty())
}

fn is_time_of_day(token: &[u8]) -> bool {
    let minutes = |part: &[u8]| matches!(part, [b'0'..=b'5', b'0'..=b'9']);
    let mut parts = token.splitn(3, |&byte| byte == b':');
    matches!(parts.next(), Some([b'0'..=b'9'] | [b'0'..=b'2', b'0'..=b'9']))
        && parts.next().is_some_and(minutes)
        && parts.next().is_none_or(|seconds| seconds.get(..2).is_some_and(minutes))
}

/// Whether the text is LIBSVM; `None` if it has only lone numbers, as a table may too.
pub fn recognise(head: &[u8]) -> Option<bool> {
    // Rows may all start with a #, as colours and ticket numbers do.
    let mut all = head.trim_ascii().split(|&byte| byte == b'\n');
    let has_cells = |line: &[u8]| line.iter().any(|byte| b",;|\t".contains(byte));
    if lines(head).next().is_none() && all.clone().count() > 1 && all.all(has_cells) {
        return Some(false);
    }
    let telling = |tokens: &Vec<&[u8]>| tokens.len() > 1 || number::whole(tokens[0]).is_none();
    let lines = Vec::from_iter(lines(head).filter(telling).take(50));
    // `12:30` is a pair too. It is a time if all pairs could be, and anything else speaks of a table.
    let pairs = || lines.iter().flatten().filter(|token| is_pair(token));
    let as_a_clock = |pair: &&[u8]| {
        matches!(
            pair,
            [b'0', b'0'..=b'9', ..] | [.., b':', b'0', b'0'..=b'9'] | [.., b':', _, _, b':', _, _]
        )
    };
    let has_others = |tokens: &Vec<&[u8]>| tokens[1..].iter().any(|token| !is_pair(token));
    let times = pairs().all(|pair| is_time_of_day(pair))
        && (pairs().any(as_a_clock) || lines.iter().any(has_others));

    let is_delimiter = |byte: &u8| b",;|".contains(byte);
    let is_row = |tokens: &&Vec<&[u8]>| {
        let label = tokens[0];
        let label_like = !label.iter().any(is_delimiter)
            || label.split(is_delimiter).all(|part| number::whole(part).is_some());
        let plain = |token: &&&[u8]| is_pair(token) && !token.iter().any(is_delimiter);
        // A slip in one token must not make a table of the file.
        let plain = tokens.iter().filter(plain).count();
        let with_commas = tokens.len() > 1 && !has_others(tokens) && !label.contains(&b',');
        label_like && (plain > 0 && 2 * plain + 1 >= tokens.len() || with_commas)
    };
    (!lines.is_empty()).then(|| !times && 2 * lines.iter().filter(is_row).count() >= lines.len())
}

/// The base that a comment above the rows states, as scikit-learn writes it.
fn stated_base(head: &[u8]) -> Option<u32> {
    let lines = head.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii);
    let comments = lines.take_while(|line| line.is_empty() || line.starts_with(b"#"));
    comments.map(|line| decode(line).to_lowercase()).find_map(|comment| {
        let states = |ways: [&str; 2]| ways.iter().any(|way| comment.contains(way));
        let base =
            [["zero-based", " 0-based"], ["one-based", " 1-based"]].into_iter().position(states);
        base.filter(|_| comment.contains("ind")).map(|base| base as u32)
    })
}

/// The values in full precision that a line gives some ascending indices.
fn values_at(tokens: &[&[u8]], indices: &[usize]) -> Vec<f64> {
    let entry = |token: &&[u8]| {
        let at = indices.binary_search(&(pair(token)?.0 as usize)).ok()?;
        Some((at, number::double(token.rsplit(|&byte| byte == b':').next()?)?))
    };
    let mut values = vec![0.0; indices.len()];
    tokens.iter().filter_map(entry).for_each(|(at, value)| values[at] = value);
    values
}

/// The indices of the first rows' features that may need an origin.
fn crowded_indices(head: &[u8]) -> Vec<usize> {
    /// Following an index slows the reader down. Below this, `f32` still tells thousandths apart.
    const LARGE: f32 = 1e4;
    let Some(first) = lines(head).next() else { return Vec::new() };
    let large = first.iter().filter_map(|token| pair(token)).filter(|pair| pair.1.abs() >= LARGE);
    let mut spans = Vec::from_iter(large.map(|pair| (pair.0 as usize, Span::at(pair.1.into()))));
    for tokens in lines(head).take(if spans.is_empty() { 0 } else { 100 }) {
        spans.retain_mut(|(index, span)| {
            *span = span.join(Span::at(values_at(&tokens, &[*index])[0]));
            span.needs_precision()
        });
    }
    spans.sort_by_key(|&(index, _)| index);
    spans.into_iter().map(|(index, _)| index).collect()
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
    fn parse(&self, text: &[u8], _: u64) -> Result<Rows, Fault> {
        let (mut block, mut labels) = (Sparse::default(), Words::default());
        block.values.reserve(text.len() / 4);
        block.indices.reserve(text.len() / 4);
        let mut at = skip_blanks(text, 0);
        while at < text.len() {
            if text[at] != b'\n' {
                let start = at;
                at = self
                    .row(text, at, &mut block, &mut labels)
                    .map_err(|message| Fault { at: start, message })?;
            }
            at = skip_blanks(text, text.len().min(at + 1));
        }
        let mut rows = Rows::new(block.ends.len(), Features::Sparse(block));
        rows.labels = self.labelled.then_some(labels);
        rows.exact = self.exact.iter().map(|&index| (index, Vec::new())).collect();
        for tokens in lines(if self.exact.is_empty() { &[] } else { text }) {
            let values = rows.exact.iter_mut().zip(values_at(&tokens, &self.exact));
            values.for_each(|((_, exact), value)| exact.push(value));
        }
        Ok(rows)
    }
}

impl Libsvm {
    pub fn new(head: &[u8], request: &Request<'_>) -> Self {
        let Request { options, like, listener, .. } = *request;
        let has_labels = || lines(head).next().is_none_or(|tokens| !is_pair(tokens[0]));
        let labelled = like.is_none() && options.labels_file.is_none() || has_labels();
        let (stated, doubles) = (stated_base(head), options.double_precision);
        let Some(like) = like else {
            let (base, exact) = (options.index_base.or(stated), crowded_indices(head));
            return Self { labelled, base, exact, doubles };
        };
        // A model's base of 0 is certain. One of 1 may have been a guess, which its weights follow.
        let base = match (options.index_base, like.schema.index_base, stated) {
            (Some(given), ..) => given,
            (None, Some(1), Some(0)) => {
                listener.notice(
                    "the file says that its indices start at 0, but they were read from 1, as in \
                     training; --index-base 0 follows the file"
                        .into(),
                );
                1
            }
            (None, of_model, _) => stated.or(of_model).unwrap_or(1),
        };
        let exact = like.schema.origins.0.iter().map(|(feature, _)| feature + base as usize);
        Self { labelled, base: Some(base), exact: exact.collect(), doubles }
    }

    /// Reads the line that starts at `at`, and returns the position of its end.
    #[inline(always)]
    fn row(
        &self,
        text: &[u8],
        mut at: usize,
        block: &mut Sparse,
        labels: &mut Words,
    ) -> Result<usize, String> {
        if self.labelled {
            let (label, known) = (token_at(text, at), labels.distinct());
            labels.push_bytes(label, decode);
            if labels.distinct() > known {
                check_label(label)?;
            }
            at = skip_blanks(text, at + label.len());
        }
        let (first, mut ascends, mut next) = (block.indices.len(), true, self.base.unwrap_or(0));
        while at < text.len() && text[at] != b'\n' {
            if let Some((index, value, len)) = pair(&text[at..]) {
                ascends &= index >= next;
                next = index + 1;
                block.indices.push(index);
                block.values.push(value);
                if self.doubles {
                    note_rounding(block, &text[at..at + len], index, value);
                }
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
        block.end_row(first);
        Ok(at)
    }

    #[cold]
    fn sort(&self, indices: &mut [u32], values: &mut [f32]) -> Result<(), String> {
        let mut entries: Vec<_> = indices.iter().copied().zip(values.iter().copied()).collect();
        entries.sort_by_key(|&(index, _)| index);
        if let Some(pair) = entries.windows(2).find(|pair| pair[0].0 == pair[1].0) {
            return Err(format!("\"{}:{}\" repeats an index", pair[1].0, pair[1].1));
        }
        if entries[0].0 < self.base.unwrap_or(0) {
            return Err(
                "there is an index 0, but the indices were taken to start at 1; see --index-base"
                    .into(),
            );
        }
        for (at, entry) in entries.into_iter().enumerate() {
            (indices[at], values[at]) = entry;
        }
        Ok(())
    }
}

/// Keeps the double of a `pair` whose value is not exactly `single`.
#[inline(never)]
fn note_rounding(block: &mut Sparse, pair: &[u8], index: u32, single: f32) {
    let double = pair.rsplit(|&byte| byte == b':').next().and_then(number::double);
    if let Some(double) = double.filter(|&double| double != f64::from(single)) {
        block.rounded.push((block.ends.len() as u32, index, double));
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
