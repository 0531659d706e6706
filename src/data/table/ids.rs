//! Columns that tell rows apart and say nothing about them.

use std::hash::{BuildHasher, Hash};

use foldhash::quality::FixedState;

use super::cells::{Cells, Table};
use crate::Result;
use crate::data::origins::Span;
use crate::data::peers::Peers;

/// Whether a name is that of an id or a row number, in whatever case it is written.
pub(crate) fn names_an_id(name: &str) -> bool {
    const WHOLE: &str = "index idx row rownames rowname no nr num number key serial obs record";
    const COUNTED: &str = "row record case serial line order invoice account customer client \
        patient subject sample obs observation ticket policy loan transaction employee s sl sr";
    const COUNTERS: [&str; 7] = ["number", "num", "no", "nr", "index", "idx", "key"];
    const END_IN_ID: &str = "paid acid valid bid lipid fluid liquid solid humid rapid grid hybrid \
        covid void avoid thyroid steroid opioid centroid android pyramid";
    const START_WITH_ID: [&str; 6] = ["idl", "idea", "ideo", "idi", "idol", "idf"];

    let lower = name.to_lowercase();
    // The thousands of columns of a wide table are mostly numbered, and this is all they cost.
    if lower.ends_with(|c: char| c.is_ascii_digit()) && !lower.contains("id") {
        return false;
    }
    let words = Vec::from_iter(lower.split(|c: char| !c.is_alphanumeric()));
    let joined = words.concat();
    let listed = |list: &str, word: &str| list.split(' ').any(|known| known == word);
    let counts = |counter| joined.strip_suffix(counter).is_some_and(|what| listed(COUNTED, what));
    let is_english = END_IN_ID.split(' ').any(|word| joined.ends_with(word))
        || words.last().is_some_and(|word| listed("aid kid mid lid did said", word));
    lower == "#"
        || listed(WHOLE, &joined)
        || COUNTERS.into_iter().any(counts)
        || words.iter().any(|word| matches!(*word, "id" | "identifier"))
        || joined.ends_with("id") && !is_english
        || joined.starts_with("id") && !START_WITH_ID.iter().any(|word| joined.starts_with(word))
}

/// The number of distinct items among all processes, each of which gives its own distinct ones.
/// With several processes and very many items, it is estimated from a sample.
pub(super) fn count_distinct<T: Hash>(
    items: impl Iterator<Item = T> + Clone,
    peers: &impl Peers,
) -> Result<usize> {
    const SAMPLE: f64 = 1e5;
    let total = peers.total(items.clone().count())?;
    if peers.count() == 1 || total == 0 {
        return Ok(total);
    }
    // Choosing by hash makes every process sample the same items.
    let threshold = (SAMPLE / total as f64 * u64::MAX as f64) as u64;
    let hashes = items.map(|item| FixedState::default().hash_one(item));
    let mut sample =
        peers.gather(Vec::from_iter(hashes.filter(|&hash| hash <= threshold)))?.concat();
    let sampled = sample.len().max(1);
    sample.sort_unstable();
    sample.dedup();
    Ok((total as u128 * sample.len() as u128 / sampled as u128) as usize)
}

/// What a column of distinct whole numbers is like.
pub(super) struct Serial {
    /// Whether it counts the rows, from 0 or 1.
    pub counts_rows: bool,
}

/// `None` unless all the numbers of a column are whole and distinct.
pub(super) fn serial(table: &Table, column: usize, peers: &impl Peers) -> Result<Option<Serial>> {
    /// Above this, distinct ids may have been rounded to the same `f64`.
    const EXACT: f64 = (1u64 << 53) as f64;
    // A reader keeps a column in full precision if its first numbers are whole and distinct.
    let numbers =
        if let Cells::Doubles(numbers) = &table.columns[column] { &numbers[..] } else { &[] };
    let span = Span::of(numbers.iter().copied());
    let exact = numbers.iter().filter(|number| number.abs() < EXACT).map(|&number| number as i64);
    let mut sorted = Vec::from_iter(exact.take_while(|_| span.is_some_and(|span| span.whole)));
    let (count, ascends) = (sorted.len(), sorted.is_sorted_by(|a, b| a < b));
    if !ascends {
        sorted.sort_unstable();
        sorted.dedup();
    }

    let possible = numbers.len() == table.rows && sorted.len() == count;
    let parts = peers.gather((possible, ascends, span))?;
    let span = parts.iter().filter_map(|part| part.2).reduce(Span::join);
    let Some(span) = span.filter(|span| span.whole && parts.iter().all(|part| part.0)) else {
        return Ok(None);
    };
    if count_distinct(sorted.iter(), peers)? < peers.total(count)? {
        return Ok(None);
    }
    let rows = peers.total(table.rows)? as f64;
    let counts_rows = parts.iter().all(|part| part.1)
        && (span.low == 0.0 || span.low == 1.0)
        && span.high - span.low + 1.0 == rows;
    Ok(Some(Serial { counts_rows }))
}
