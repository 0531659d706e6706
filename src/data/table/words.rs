//! A column of text, stored as one code per row and each spelling once.

use std::borrow::Cow;
use std::hash::{BuildHasher, Hasher};

use foldhash::quality::RandomState;
use hashbrown::HashTable;

/// The content of a cell.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Word<'a> {
    pub text: &'a str,
    /// Whether the cell has no value. `text` is then the mark that says so, such as `NA`.
    pub gap: bool,
}

impl<'a> Word<'a> {
    pub const GAP: Self = Self { text: "", gap: true };

    /// A cell that is known to be text, so that only an empty one is a gap.
    pub fn of_text(text: &'a str) -> Self {
        let text = text.trim_matches(|c: char| c.is_whitespace() || is_invisible(c));
        Self { text, gap: text.is_empty() }
    }
}

/// The zero-width characters that spreadsheets and web pages leave.
fn is_invisible(c: char) -> bool {
    matches!(c, '\u{200b}' | '\u{feff}')
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Words {
    pub codes: Vec<u32>,
    /// The spellings, end to end.
    text: String,
    /// Where each ends, and whether it is a gap.
    entries: Vec<(usize, bool)>,
    /// Codes with their hashes, so that neither a miss nor growth has to visit the spellings.
    index: HashTable<(u32, u32)>,
    hasher: RandomState,
    /// The codes of short spellings that were pushed lately, by their packed bytes. Most cells are
    /// short, and this finds them without hashing or comparing text.
    recent: Vec<(u64, u32)>,
}

/// The slots of [`Words::recent`], and the rows after which it pays to clear that many.
const RECENT: usize = 256;

/// The index takes its tags from the top bits of a hash, and its places from the bottom ones.
fn widened(hash: u32) -> u64 {
    u64::from(hash) * (1 << 32 | 1)
}

impl Words {
    /// Rows given as positions in `spellings`.
    pub fn from_codes<'a>(
        mut codes: Vec<u32>,
        spellings: impl IntoIterator<Item = Word<'a>>,
    ) -> Self {
        let mut words = Self::default();
        let known = Vec::from_iter(spellings.into_iter().map(|word| words.code(word)));
        if words.distinct() < known.len() {
            codes.iter_mut().for_each(|code| *code = known[*code as usize]);
        }
        Self { codes, ..words }
    }

    /// Each number as `spell` writes it. NaN is a gap.
    pub fn from_numbers(
        numbers: impl IntoIterator<Item = f64>,
        spell: impl Fn(f64) -> String,
    ) -> Self {
        let mut words = Self::default();
        let mut known = std::collections::HashMap::with_hasher(RandomState::default());
        // Labels and codes are mostly small whole numbers, which need no hashing.
        let mut small = [None; 256];
        let code = |number: f64| {
            let slot = match f64::from(number as u8) == number {
                true => &mut small[usize::from(number as u8)],
                false => known.entry(number.to_bits()).or_default(),
            };
            // Adding zero turns -0 into 0.
            *slot.get_or_insert_with(|| match number.is_nan() {
                true => words.code(Word::GAP),
                false => words.code(Word { text: &spell(number + 0.0), gap: false }),
            })
        };
        words.codes = numbers.into_iter().map(code).collect();
        words
    }

    /// The number of distinct spellings. Some may be in no row.
    pub fn distinct(&self) -> usize {
        self.entries.len()
    }

    #[inline(always)]
    pub fn word(&self, code: u32) -> Word<'_> {
        let start = code.checked_sub(1).map_or(0, |before| self.entries[before as usize].0);
        let (end, gap) = self.entries[code as usize];
        Word { text: &self.text[start..end], gap }
    }

    /// The spellings, in the order of their codes.
    pub fn spellings(&self) -> impl Iterator<Item = Word<'_>> + Clone {
        (0..self.distinct() as u32).map(|code| self.word(code))
    }

    /// The number of rows that have each code.
    pub fn counts(&self) -> Vec<u64> {
        // With very few codes, these vectorised passes beat a tally that waits on its own last store.
        if self.distinct() <= 4 {
            let count =
                |code: u32| self.codes.iter().fold(0, |count, &one| count + u32::from(one == code));
            return (0..self.distinct() as u32).map(|code| count(code).into()).collect();
        }
        let mut counts = vec![0; self.distinct()];
        self.codes.iter().for_each(|&code| counts[code as usize] += 1);
        counts
    }

    /// The rows whose code is marked in `codes`.
    pub fn rows_among(&self, codes: &[bool]) -> Vec<usize> {
        let rows = if codes.contains(&true) { self.codes.len() } else { 0 };
        (0..rows).filter(|&row| codes[self.codes[row] as usize]).collect()
    }

    /// The first row whose word passes a test.
    pub fn position(&self, test: impl Fn(Word<'_>) -> bool) -> Option<usize> {
        let passes = Vec::from_iter(self.spellings().map(test));
        passes.contains(&true).then(|| self.codes.iter().position(|&code| passes[code as usize]))?
    }

    /// The code of a spelling, or else its hash.
    #[inline(always)]
    fn find(&self, bytes: &[u8], gap: bool) -> Result<u32, u32> {
        let mut hasher = self.hasher.build_hasher();
        hasher.write(bytes);
        let hash = hasher.finish() as u32;
        let is_it = |known: Word<'_>| known.gap == gap && known.text.as_bytes() == bytes;
        let same = |&(code, its_hash): &(u32, u32)| its_hash == hash && is_it(self.word(code));
        self.index.find(widened(hash), same).map(|&(code, _)| code).ok_or(hash)
    }

    /// The code of a word, which gets the next one if it is new.
    pub fn code(&mut self, word: Word<'_>) -> u32 {
        self.find(word.text.as_bytes(), word.gap).unwrap_or_else(|hash| {
            let code = self.entries.len() as u32;
            self.text.push_str(word.text);
            self.entries.push((self.text.len(), word.gap));
            self.index.insert_unique(widened(hash), (code, hash), |&(_, hash)| widened(hash));
            code
        })
    }

    pub fn push(&mut self, word: Word<'_>) {
        let code = self.code(word);
        self.codes.push(code);
    }

    /// Adds a row of text. `decode` is called only if these bytes are not a known spelling.
    #[inline(always)]
    pub fn push_bytes<'a>(&mut self, bytes: &'a [u8], decode: fn(&'a [u8]) -> Cow<'a, str>) {
        let packed = match bytes.len() {
            ..8 => bytes.iter().fold(1, |packed, &byte| packed << 8 | u64::from(byte)),
            _ => u64::MAX,
        };
        let slot = (packed.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as usize % RECENT;
        let code = match self.recent.get(slot) {
            Some(&(known, code)) if known == packed => code,
            _ => {
                let code = self.code_of_bytes(bytes, decode);
                if bytes.len() < 8 && self.codes.len() >= RECENT {
                    self.recent.resize(RECENT, (0, 0));
                    self.recent[slot] = (packed, code);
                }
                code
            }
        };
        self.codes.push(code);
    }

    #[inline(never)]
    fn code_of_bytes<'a>(&mut self, bytes: &'a [u8], decode: fn(&'a [u8]) -> Cow<'a, str>) -> u32 {
        self.find(bytes, false).unwrap_or_else(|_| self.code(Word::of_text(&decode(bytes))))
    }

    pub fn append(&mut self, other: &Self) {
        let known = Vec::from_iter(other.spellings().map(|word| self.code(word)));
        self.codes.extend(other.codes.iter().map(|&code| known[code as usize]));
    }
}

/// Whether a cell without quotes is one of the usual ways to say that there is no value.
#[inline(always)]
pub(crate) fn is_missing(cell: &[u8]) -> bool {
    const MARKS: [&str; 18] = [
        "na", "n/a", "<na>", "nan", "-nan", "null", "?", "\\n", "#n/a", "#na", "#div/0!",
        "#value!", "#ref!", "#name?", "#num!", "#null!", "#spill!", "#calc!",
    ];
    match cell {
        [] | b"NaT" => true,
        // Sodium.
        b"Na" => false,
        [b'n' | b'N' | b'<' | b'?' | b'\\' | b'#', ..] | [b'-', b'n' | b'N', ..] => {
            MARKS.iter().any(|mark| mark.as_bytes().eq_ignore_ascii_case(cell))
        }
        _ => false,
    }
}

/// Whether a cell has no value if it stands among numbers or dates. Among words it may be a word.
pub(crate) fn is_filler(cell: &str) -> bool {
    const FILLERS: [&str; 14] =
        ["-", "--", "---", "–", "—", ".", "..", "...", "…", ":", "na", "n.a.", "none", "missing"];
    is_missing(cell.as_bytes()) || FILLERS.iter().any(|filler| filler.eq_ignore_ascii_case(cell))
}

/// Replaces typographic and full-width characters, and makes a space of any blank.
pub(super) fn plain_characters(text: &str) -> Cow<'_, str> {
    let plain = |c: char| match c {
        '−' => '-',
        '’' => '\'',
        '！'..='～' => char::from((c as u32 - '！' as u32) as u8 + b'!'),
        _ if c.is_whitespace() => ' ',
        _ => c,
    };
    match text.bytes().all(|byte| (b' '..=b'~').contains(&byte)) {
        true => text.into(),
        false => text.replace("\r\n", " ").chars().map(plain).collect(),
    }
}
