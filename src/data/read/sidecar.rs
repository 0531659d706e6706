//! Labels and weights that come in files of their own.

use std::io::{BufRead, BufReader};
use std::ops::Range;
use std::path::Path;

use super::Request;
use super::array::{Array, Vector};
use super::input::Input;
use super::raw::Raw;
use super::text::{Head, decode};
use crate::core::ensure;
use crate::data::labels::{Spellings, as_number};
use crate::{Error, Result};

pub(super) struct Sidecars {
    labels: Option<(Vec<u32>, Spellings)>,
    weights: Option<Vec<f32>>,
}

impl Sidecars {
    pub fn read(request: &Request<'_>) -> Result<Self> {
        let options = request.options;
        let any = options.labels_file.is_some() || options.weights_file.is_some();
        ensure!(
            !any || !options.drop_missing,
            "rows cannot be dropped when labels or weights are in another file"
        );
        let labels = |path: &Path| match vector(path, request)? {
            Vector::Numbers(numbers) => Spellings::of_numbers(numbers),
            Vector::Words(words) => {
                let mut spellings = Spellings::default();
                Ok((words.iter().map(|word| spellings.id(word)).collect::<Result<_>>()?, spellings))
            }
        };
        let weights = |path: &Path| match vector(path, request)? {
            Vector::Numbers(numbers) => {
                Ok(numbers.into_iter().map(|weight| weight as f32).collect())
            }
            Vector::Words(words) => {
                let parse = |word: &String| {
                    word.parse()
                        .map_err(|_| Error::Invalid(format!("the weight {word:?} is not a number")))
                };
                words.iter().map(parse).collect()
            }
        };
        fn from<T>(path: Option<&Path>, read: impl Fn(&Path) -> Result<T>) -> Result<Option<T>> {
            path.map(|path| read(path).map_err(|error| error.in_file(&path.display().to_string())))
                .transpose()
        }
        Ok(Self {
            labels: from(options.labels_file.as_deref(), labels)?,
            weights: from(options.weights_file.as_deref(), weights)?,
        })
    }

    pub fn is_empty(&self) -> bool {
        self.labels.is_none() && self.weights.is_none()
    }

    fn lengths(&self) -> impl Iterator<Item = (&str, usize)> {
        let labels = self.labels.iter().map(|(ids, _)| ("labels", ids.len()));
        labels.chain(self.weights.iter().map(|weights| ("weights", weights.len())))
    }

    pub fn check_len(&self, rows: usize) -> Result<()> {
        for (what, len) in self.lengths() {
            ensure!(len == rows, "there are {len} {what} for {rows} rows");
        }
        Ok(())
    }

    /// Gives `raw`, which holds these rows of its file, their labels and weights.
    pub fn attach(&self, raw: &mut Raw, rows: Range<usize>) -> Result<()> {
        for (what, len) in self.lengths() {
            ensure!(rows.end <= len, "there are only {len} {what}, but more rows");
        }
        if let Some((ids, spellings)) = &self.labels {
            raw.labels = Some((ids[rows.clone()].into(), spellings.list.clone()));
        }
        if let Some(weights) = &self.weights {
            raw.weights = Some(weights[rows].into());
        }
        Ok(())
    }
}

/// An array, or text with one value per line and perhaps a word above numbers.
fn vector(path: &Path, request: &Request<'_>) -> Result<Vector> {
    let mut input = Input::open(path)?;
    if Array::recognise(&input.peek(8)?) {
        return Array::open(input)?.into_vector(request);
    }
    Head::of(&mut input)?;
    let lines: std::io::Result<Vec<_>> = BufReader::new(&mut input).split(b'\n').collect();
    let lines = lines.map_err(|error| input.unreadable(&error))?;
    let mut words: Vec<String> =
        lines.iter().map(|line| decode(line).trim().trim_matches('"').into()).collect();
    words.truncate(words.iter().rposition(|word| !word.is_empty()).map_or(0, |last| last + 1));
    if let Some(line) = words.iter().position(String::is_empty) {
        return Err(Error::format(&input.name, Some(line as u64 + 1), "the line has no value"));
    }
    if words.len() > 1
        && as_number(&words[0]).is_none()
        && words[1..].iter().all(|word| as_number(word).is_some())
    {
        words.remove(0);
    }
    Ok(Vector::Words(words))
}
