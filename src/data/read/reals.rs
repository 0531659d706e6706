//! From the labels as they were written to real targets, and which of the two they are.

use crate::Result;
use crate::data::Domain;
use crate::data::peers::Peers;
use crate::data::table::{self, Cells, Kept, Places, Rules, Table, Words};

/// Up to this many distinct numbers are classes, whatever they look like.
const FEW: usize = 20;
/// Whole numbers are counted across processes up to this many. More are never classes.
const COUNTED: usize = crate::data::limits::CLASSES;

/// The number that each row's label spells, or NaN for a gap. Amounts such as `$1,200` are numbers.
pub(super) fn parse(words: Words, places: &Places, rules: &Rules) -> Result<Vec<f64>> {
    let (rows, places) = (words.codes.len(), places.clone());
    let mut table =
        Table { rows, places, columns: vec![Cells::Words(words.into())], ..Table::default() };
    table::take_numbers(&mut table, 0, "label", rules)
}

/// Refuses the first target outside the domain, among the rows to keep.
pub(super) fn check(reals: &[f64], domain: Domain, places: &Places, keep: &Kept) -> Result<()> {
    let faulty = (0..reals.len()).find(|&row| !domain.has(reals[row]) && keep.has(row));
    faulty.map_or(Ok(()), |row| {
        Err(places.fault(row, format!("the target is {}", domain.explain(reals[row]))))
    })
}

/// If labels that may be either are real targets, a notice that says why. They are if
/// they are many numbers that have fractions, or that hardly repeat.
pub(super) fn reason(words: &Words, rules: &Rules, peers: &impl Peers) -> Result<Option<String>> {
    // Each spelling is parsed once.
    let counts = words.counts();
    let spellings = Words::from_codes((0..words.distinct() as u32).collect(), words.spellings());
    let numbers = parse(spellings, &Places::default(), rules).ok().map(|numbers| {
        let counted = numbers.into_iter().zip(counts);
        Vec::from_iter(
            counted.filter(|(number, count)| !number.is_nan() && *count > 0).take(COUNTED + 1),
        )
    });
    let Some(parts) = peers.gather(numbers)?.into_iter().collect::<Option<Vec<_>>>() else {
        return Ok(None);
    };
    let mut counted = parts.concat();
    counted.sort_by(|a, b| a.0.total_cmp(&b.0));
    let distinct = Vec::from_iter(counted.chunk_by(|a, b| a.0 == b.0));
    let rare = distinct.iter().filter(|same| same.iter().map(|one| one.1).sum::<u64>() <= 2);
    let cause = if distinct.iter().filter(|same| same[0].0.fract() != 0.0).count() > FEW {
        "many fractions"
    } else if distinct.len() > COUNTED || distinct.len() > FEW && 2 * rare.count() > distinct.len()
    {
        "many numbers that hardly repeat"
    } else {
        return Ok(None);
    };
    Ok(Some(format!(
        "the label holds {cause}, so this is a regression; --problem chooses its loss, or softmax for classes"
    )))
}
