//! From the labels as they were written to classes.

use crate::core::ensure;
use crate::data::labels::{Spellings, as_number, find_class};
use crate::data::origins::Span;
use crate::data::peers::Peers;
use crate::data::table::levels::{Finder, Levels};
use crate::data::table::{Word, Words, is_filler, is_missing, quote};
use crate::{Error, Labels, Result};

/// Refuses labels that are too many to be classes.
pub fn check_count(labels: &Words) -> Result<()> {
    as_classes(labels.spellings().filter(|word| !word.gap).map(|word| word.text)).map(drop)
}

/// Numbers the labels, or says which flags help if they cannot be classes.
fn as_classes<'a>(labels: impl Iterator<Item = &'a str>) -> Result<Spellings> {
    const ADVICE: &str = "choose another with --label, or pass --problem linear, \
                          with --na WORD for each word that stands for a gap";
    let mut spellings = Spellings::default();
    for label in labels {
        spellings.id(label).map_err(|refusal| Error::Invalid(format!("{refusal}; {ADVICE}")))?;
    }
    Ok(spellings)
}

/// For each spelling, whether it says that there is no label. Among numbers, a mark such as `NA` does
/// so even in quotes, and so does `None` or `-` unless it is one of just two classes.
pub fn gaps(labels: &Words, peers: &impl Peers) -> Result<Vec<bool>> {
    let values = || labels.spellings().filter(|word| !is_filler(word.text));
    let numeric = values().all(|word| as_number(word.text).is_some());
    let span = Span::of(values().filter_map(|word| as_number(word.text)));
    let parts = peers.gather((numeric, span))?;
    let numeric = parts.iter().all(|part| part.0);
    let span = parts.iter().filter_map(|part| part.1).reduce(Span::join);
    let is_gap = |word: Word<'_>| match span.filter(|_| numeric) {
        Some(span) if span.low < span.high => is_filler(word.text),
        Some(_) => is_missing(word.text.as_bytes()),
        None => word.gap,
    };
    Ok(labels.spellings().map(is_gap).collect())
}

pub struct Naming<'a> {
    /// The classes of the model that the rows are for.
    pub known: Option<&'a [String]>,
    pub decimal_comma: bool,
    pub exact: bool,
    /// Whether the rows are all that the file has.
    pub complete: bool,
    pub notices: &'a mut Vec<String>,
}

impl Naming<'_> {
    /// The classes of rows that all have a label.
    pub fn labels(mut self, mut words: Words, peers: &impl Peers) -> Result<Labels> {
        let counts = words.counts();
        let present = words.spellings().zip(&counts).filter(|(_, count)| **count > 0);
        let ours =
            Vec::from_iter(present.map(|(word, &count)| (self.with_point(word.text), count)));
        let all = peers.gather(ours.clone())?.concat();
        let mut spellings = as_classes(all.iter().map(|(label, _)| label.as_str()))?;
        if self.complete {
            check_slips(&all)?;
        }

        let names = match self.known {
            Some(classes) => self.conform(spellings.list.clone(), classes),
            None => self.merge(&spellings.list, all),
        };
        // A spelling that no row has gets the place of another, and is never looked at.
        let (mut ours, mut spelled) = (ours.iter(), Vec::new());
        for &count in counts.iter().filter(|_| !names.is_empty()) {
            let own = if count > 0 { ours.next() } else { None };
            let at = own.map_or(Ok(0), |(label, _)| spellings.id(label))?;
            spelled.push(names[at as usize].clone());
        }
        Labels::from_spellings(std::mem::take(&mut words.codes), &spelled, &names)
    }

    fn with_point(&self, label: &str) -> String {
        let number = self.decimal_comma.then(|| label.replace(',', "."));
        number.filter(|number| as_number(number).is_some()).unwrap_or_else(|| label.into())
    }

    /// Gives labels that are one word the same spelling.
    fn merge(&mut self, labels: &[String], counted: Vec<(String, u64)>) -> Vec<String> {
        if labels.iter().all(|label| as_number(label).is_some()) {
            return labels.into();
        }
        let levels = Levels::new(counted, self.exact);
        self.notices.extend(levels.dotted().map(|label| {
            format!(
                "the label {} differs from another only by its dot, and is a class",
                quote(label)
            )
        }));
        let Levels { names, merged } = levels;
        self.notices.extend(merged.map(|[a, b]| {
            format!(
                "labels that differ only in case, such as {} and {}, were taken for one; \
                 --exact-text keeps them apart",
                quote(&a),
                quote(&b)
            )
        }));
        let mut folded = std::collections::HashMap::new();
        let twin = |name| Some([folded.insert(str::to_lowercase(name), name)?, name]);
        if let Some([a, b]) =
            names.iter().map(String::as_str).find_map(twin).filter(|_| !self.exact)
        {
            let (a, b) = (quote(a), quote(b));
            self.notices
                .push(format!("the labels {a} and {b} differ only in case, and are two classes"));
        }
        if let Some(mark) = names.iter().find(|name| is_missing(name.as_bytes())) {
            self.notices
                .push(format!("the label {} is given as text, and is a class", quote(mark)));
        }
        let finder = Finder::new(&names, self.exact);
        labels
            .iter()
            .map(|label| finder.find(label).map_or(label, |at| &names[at]).clone())
            .collect()
    }

    /// Spells labels as the model does, where they differ in case or by a final dot.
    fn conform(&mut self, mut labels: Vec<String>, classes: &[String]) -> Vec<String> {
        let finder = Finder::new(classes, false);
        for label in labels.iter_mut().filter(|label| find_class(classes, label).is_none()) {
            let dotted = label.strip_suffix('.').map_or_else(|| format!("{label}."), String::from);
            let Some(class) = finder.find(label).or_else(|| finder.find(&dotted)) else { continue };
            if self.notices.iter().all(|notice| !notice.starts_with(CONFORMED)) {
                let (theirs, ours) = (quote(label), quote(&classes[class]));
                self.notices.push(format!("{CONFORMED}, such as {theirs} for {ours}"));
            }
            label.clone_from(&classes[class]);
        }
        labels
    }
}

const CONFORMED: &str = "labels that differ from the model's classes only in case or by a final dot were taken for them";

/// Refuses a lone word among numbers, which would otherwise become a class of its own.
fn check_slips(counted: &[(String, u64)]) -> Result<()> {
    let (numbers, words): (Vec<_>, Vec<_>) =
        counted.iter().partition(|(label, _)| as_number(label).is_some());
    if let [(word, 1)] = &words[..] {
        ensure!(
            numbers.iter().all(|(label, _)| as_number(label) == as_number(&numbers[0].0)),
            "all labels are numbers but one, {word:?}; remove that row if it is a total or a note, or pass --na {word:?} if it is a gap"
        );
    }
    Ok(())
}
