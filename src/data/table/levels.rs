//! Which spellings are one level of a factor, or one class.

use std::borrow::Cow;
use std::collections::HashMap;
use std::collections::hash_map::Entry;

use foldhash::fast::RandomState;
use unicode_normalization::UnicodeNormalization;

use super::words::plain_characters;

/// Whether the case of a text says nothing. In a code such as `a`, `Aa` or `AaBb`, it may.
fn is_word(lower: &str) -> bool {
    const SHORT: [&str; 8] = ["no", "ok", "on", "up", "si", "sí", "ja", "да"];
    let word = |run: &str| {
        let letters = Vec::from_iter(run.chars());
        let alleles = letters.chunks(2).all(|pair| pair.first() == pair.last());
        let spoken = letters.iter().any(|&c| !c.is_ascii() || "aeiouy".contains(c));
        letters.len() >= 3 && spoken && !alleles
    };
    SHORT.contains(&lower) || lower.split(|c: char| !c.is_alphabetic()).any(word)
}

/// What all spellings of a level have in common.
pub(crate) fn key(text: &str) -> Cow<'_, str> {
    // A column of whole numbers gains `.0` when a gap makes pandas hold it as floats.
    let is_whole = |text: &str| text.parse::<i128>().is_ok();
    if let Some((whole, zeros)) = text.split_once('.')
        && is_whole(whole)
        && zeros == "0"
    {
        return whole.into();
    }
    let plain = plain_characters(text);
    let tidy = if plain.is_ascii() { plain } else { plain.nfc().collect() };
    let lower = tidy.chars().any(char::is_uppercase).then(|| tidy.to_lowercase());
    lower.filter(|lower| is_word(lower)).map_or(tidy, Cow::Owned)
}

/// Spellings, gathered into levels.
pub(crate) struct Levels {
    /// The commonest spelling of each level, sorted: as numbers if all are numbers.
    pub names: Vec<String>,
    /// Two spellings of one level that differ in case, if there are any.
    pub merged: Option<[String; 2]>,
}

impl Levels {
    /// From spellings, which may repeat, and their numbers of rows.
    pub fn new(mut counted: Vec<(String, u64)>, exact: bool) -> Self {
        counted.sort_unstable();
        counted.dedup_by(|later, first| {
            let same = later.0 == first.0;
            first.1 += if same { later.1 } else { 0 };
            same
        });
        let mut commonest: HashMap<Cow<'_, str>, &(String, u64), RandomState> = HashMap::default();
        let mut merged = None;
        for spelling in &counted {
            match commonest.entry(if exact { (&spelling.0).into() } else { key(&spelling.0) }) {
                Entry::Vacant(place) => _ = place.insert(spelling),
                Entry::Occupied(mut place) => {
                    let (ours, theirs) = (&spelling.0, &place.get().0);
                    if merged.is_none() && ours.to_lowercase() == theirs.to_lowercase() {
                        merged = Some([theirs.clone(), ours.clone()]);
                    }
                    if spelling.1 > place.get().1 {
                        place.insert(spelling);
                    }
                }
            }
        }
        let mut names = Vec::from_iter(commonest.into_values().map(|(name, _)| name.clone()));
        names.sort_unstable();
        if names.iter().all(|name| number(name).is_some()) {
            // This maps floats to integers in the same order.
            let rank = |bits: i64| bits ^ ((bits >> 63) & i64::MAX);
            names.sort_by_cached_key(|name| number(name).map(|bits| rank(bits as i64)));
        }
        Self { names, merged }
    }

    /// A level that is another but for a final dot, and so is likely a slip.
    pub fn dotted(&self) -> Option<&str> {
        let has_twin = |name: &&String| {
            name.strip_suffix('.')
                .is_some_and(|bare| self.names.binary_search(&bare.into()).is_ok())
        };
        self.names.iter().find(has_twin).map(String::as_str)
    }
}

/// The bits of the finite number that a text spells.
fn number(text: &str) -> Option<u64> {
    text.parse::<f64>().ok().filter(|value| value.is_finite()).map(|value| (value + 0.0).to_bits())
}

/// Finds the level of a spelling.
pub(crate) struct Finder<'a> {
    by_key: HashMap<Cow<'a, str>, usize, RandomState>,
    /// For `7` to find `007`. `None` where several levels spell one number.
    by_number: HashMap<u64, Option<usize>, RandomState>,
    exact: bool,
}

impl<'a> Finder<'a> {
    pub fn new(names: &'a [String], exact: bool) -> Self {
        let mut finder = Self { by_key: HashMap::default(), by_number: HashMap::default(), exact };
        for (level, name) in names.iter().enumerate() {
            finder.by_key.insert(if exact { name.into() } else { key(name) }, level);
            // Longer codes may differ in digits that a float lacks.
            if let Some(bits) = number(name).filter(|_| !exact && name.len() < 16) {
                finder.by_number.entry(bits).and_modify(|one| *one = None).or_insert(Some(level));
            }
        }
        finder
    }

    pub fn find(&self, text: &str) -> Option<usize> {
        let key = if self.exact { text.into() } else { key(text) };
        self.by_key.get(&*key).copied().or_else(|| *self.by_number.get(&number(text)?)?)
    }
}
