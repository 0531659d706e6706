//! Labels and weights that come in files of their own.

use std::collections::HashSet;
use std::ops::Range;
use std::path::Path;

use super::array::{Array, Vector};
use crate::core::ensure;
use crate::data::labels::as_number;
use crate::data::read::bytes::input::Input;
use crate::data::read::bytes::text::Head;
use crate::data::read::cells::dialect::{Dialect, Field};
use crate::data::read::cells::number;
use crate::data::read::cells::preview::LABEL_NAMES;
use crate::data::read::request::{Request, name_of};
use crate::data::read::rows::Rows;
use crate::data::table::{Word, Words, is_filler};
use crate::{Error, Result};

#[derive(Default)]
pub struct Sidecars {
    labels: Option<Words>,
    /// NaN is a gap.
    weights: Option<Vec<f64>>,
}

impl Sidecars {
    pub fn read(request: &Request<'_>) -> Result<Self> {
        let labels = |vector| match vector {
            Vector::Words(words) => Ok(words),
            Vector::Numbers(numbers) => {
                let infinite = numbers.iter().position(|number: &f64| number.is_infinite());
                ensure!(
                    infinite.is_none(),
                    "the label of row {} (counted from 0) is infinite",
                    infinite.unwrap_or(0)
                );
                Ok(Words::from_numbers(numbers, |number| number.to_string()))
            }
        };
        let weights = |vector| match vector {
            Vector::Numbers(numbers) => Ok(numbers),
            Vector::Words(words) => {
                let parse = |word: Word<'_>| match word.text.parse() {
                    _ if is_filler(word.text) => Ok(f64::NAN),
                    parsed => parsed.map_err(|_| {
                        Error::Invalid(format!("the weight {:?} is not a number", word.text))
                    }),
                };
                words.codes.iter().map(|&code| parse(words.word(code))).collect()
            }
        };
        fn from<T>(
            path: Option<&Path>,
            request: &Request<'_>,
            convert: fn(Vector) -> Result<T>,
        ) -> Result<Option<T>> {
            let read = |path| {
                vector(path, request)
                    .and_then(convert)
                    .map_err(|error| error.in_file(&name_of(path)))
            };
            path.map(read).transpose()
        }
        Ok(Self {
            labels: from(request.options.labels_file.as_deref(), request, labels)?,
            weights: from(request.options.weights_file.as_deref(), request, weights)?,
        })
    }

    pub fn is_empty(&self) -> bool {
        self.labels.is_none() && self.weights.is_none()
    }

    fn lengths(&self) -> impl Iterator<Item = (&str, usize)> {
        let labels = self.labels.iter().map(|labels| ("labels", labels.codes.len()));
        labels.chain(self.weights.iter().map(|weights| ("weights", weights.len())))
    }

    /// Checks that there is a value for each of the rows. If there is one label more, and the first
    /// is a word that is not repeated, that one is a header.
    pub fn fit_to(&mut self, rows: usize) -> Result<()> {
        if let Some(labels) = self.labels.as_mut().filter(|labels| labels.codes.len() == rows + 1) {
            let (first, rest) = (labels.codes[0], &labels.codes[1..]);
            let is_word = |code: u32| as_number(labels.word(code).text).is_none();
            if !rest.contains(&first) && (is_word(first) || rest.iter().all(|&code| is_word(code)))
            {
                labels.codes.remove(0);
            }
        }
        self.check_len(rows)
    }

    pub fn check_len(&self, rows: usize) -> Result<()> {
        for (what, len) in self.lengths() {
            let hint = if len == rows + 1 { "; if the first is a header, remove it" } else { "" };
            ensure!(len == rows, "there are {len} {what} for {rows} rows{hint}");
        }
        Ok(())
    }

    /// Gives `rows`, which are this range of their file, their labels and weights.
    pub fn attach(&self, rows: &mut Rows, range: Range<usize>) -> Result<()> {
        for (what, len) in self.lengths() {
            ensure!(range.end <= len, "there are only {len} {what}, but more rows");
        }
        if let Some(labels) = &self.labels {
            rows.labels =
                Some(Words::from_codes(labels.codes[range.clone()].into(), labels.spellings()));
        }
        if let Some(weights) = &self.weights {
            rows.weights = Some(weights[range].into());
        }
        Ok(())
    }
}

/// An array, or text with one value per line.
fn vector(path: &Path, request: &Request<'_>) -> Result<Vector> {
    let mut input = Input::open(path)?;
    if Array::recognise(&input.peek(8)?) {
        return Array::open(input)?.into_vector(request);
    }
    Head::of(&mut input, request)?;
    let text = input.read_all()?;
    let lines = Vec::from_iter(text.trim_ascii_end().split(|&byte| byte == b'\n'));
    let indexed =
        [b',', b';', b'\t'].into_iter().find_map(|delimiter| after_index(&lines, delimiter));
    let words = indexed.unwrap_or_else(|| {
        let (mut words, mut fields) = (Words::default(), Vec::new());
        for line in &lines {
            // With this delimiter, a line is one field.
            if (Dialect { delimiter: b'\n' }).split(line, 0, &mut fields).is_none() {
                fields = vec![Field { bytes: line.trim_ascii().into(), quoted: false }];
            }
            fields[0].push_to(&mut words);
        }
        without_name(words)
    });
    Ok(Vector::Words(words))
}

/// Removes a first value that names the others: a word above numbers, or a label's usual name.
fn without_name(words: Words) -> Words {
    let Some((&first, rest @ [_, ..])) = words.codes.split_first() else { return words };
    let is_value = |word: Word<'_>| is_filler(word.text) || as_number(word.text).is_some();
    let name = words.word(first);
    let names = words.spellings().filter(|&word| !is_value(word)).count() == 1 && !is_value(name)
        || LABEL_NAMES[..3].iter().any(|label| label.eq_ignore_ascii_case(name.text));
    match names && !rest.contains(&first) {
        // The first row has the first code.
        true => {
            Words::from_codes(rest.iter().map(|code| code - 1).collect(), words.spellings().skip(1))
        }
        false => words,
    }
}

/// The values of lines that each start with their own index, as pandas and R write them.
fn after_index(lines: &[&[u8]], delimiter: u8) -> Option<Words> {
    let (mut words, mut fields, mut seen) = (Words::default(), Vec::new(), HashSet::new());
    let (mut header, mut counts) = (None, true);
    for (at, line) in lines.iter().enumerate() {
        Dialect { delimiter }.split(line, 0, &mut fields)?;
        let [index, value] = &fields[..] else { return None };
        match number::double(&index.bytes) {
            None if at == 0 => header = Some(index.bytes.is_empty()),
            number => {
                // Under a header any names may stand for the rows; a first line alone shows nothing.
                seen.insert(index.bytes.clone()).then_some(())?;
                counts &= number.is_some_and(|n| n == at as f64 || n == at as f64 + 1.0);
                value.push_to(&mut words);
            }
        }
    }
    let numbered = || seen.iter().all(|index| number::double(index).is_some());
    let indexed = header.map_or(counts && lines.len() > 2, |unnamed| {
        unnamed || numbered() || words.distinct() < seen.len()
    });
    indexed.then_some(words)
}
