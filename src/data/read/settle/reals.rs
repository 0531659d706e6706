//! From the labels as they were written to real targets, and which of the two they are.

use crate::Result;
use crate::data::Domain;
use crate::data::peers::Peers;
use crate::data::read::cells::number;
use crate::data::read::options::LabelKind;
use crate::data::read::request::Listener;
use crate::data::read::roles::plan::Plan;
use crate::data::table::{self, Cells, Kept, Places, Rules, Table, Words, amount, is_filler};

/// Up to this many distinct numbers are classes, whatever they look like.
const FEW: usize = 20;
/// More classes than this that are numbers deserve a warning.
const MANY: usize = 100;
/// Among many numbers, so few other words are slips or stand for gaps. More are codes, such as those of diseases.
const STRAY_WORDS: usize = 3;
/// Whole numbers are counted across processes up to this many. More are never classes.
const COUNTED: usize = crate::data::limits::CLASSES;

/// The number that each row's label spells, or NaN for a gap. Amounts such as `$1,200` are numbers.
pub fn parse(
    words: Words,
    plan: Option<&Plan>,
    places: &Places,
    rules: &Rules,
) -> Result<Vec<f64>> {
    let (column, name) = plan
        .and_then(|plan| Some((plan.label?, &plan.headings[plan.label?].name[..])))
        .unwrap_or((0, "label"));
    let mut table = Table {
        rows: words.codes.len(),
        places: places.clone(),
        columns: vec![Cells::Absent; column],
        ..Table::default()
    };
    table.columns.push(Cells::Words(words.into()));
    table::take_numbers(&mut table, column, name, rules)
}

/// Refuses the first target outside the domain, among the rows to keep.
pub fn check(reals: &[f64], domain: Domain, places: &Places, keep: &Kept) -> Result<()> {
    let faulty = (0..reals.len()).find(|&row| !domain.has(reals[row]) && keep.has(row));
    faulty.map_or(Ok(()), |row| {
        Err(places.fault(row, format!("the target is {}", domain.explain(reals[row]))))
    })
}

/// Whether labels that may be either are classes or real targets. `plan` is that of a table.
pub fn decide(
    words: &Words,
    plan: Option<&Plan>,
    rules: &Rules,
    (listener, peers): (&dyn Listener, &impl Peers),
) -> Result<LabelKind> {
    // Each spelling is parsed once.
    let (mut numbers, mut others) = (Vec::new(), Vec::new());
    for (word, count) in words
        .spellings()
        .zip(words.counts())
        .filter(|(word, count)| *count > 0 && !word.gap && !is_filler(word.text))
    {
        let spelled = || {
            amount::parse(word.text).filter(|own| {
                word.text.contains(|c: char| c.is_ascii_digit()) && !amount::is_measure(&own.unit)
            })
        };
        let value = number::double(word.text.as_bytes())
            .or_else(|| spelled()?.readings.into_iter().flatten().last().map(|own| own.value));
        match value.filter(|value| value.is_finite()) {
            Some(value) => numbers.push((value, count)),
            None => others.push((word.text.to_string(), count)),
        }
        if numbers.len().max(others.len()) > COUNTED {
            break;
        }
    }
    let (mut numbers, mut others) =
        (peers.gather(numbers)?.concat(), peers.gather(others)?.concat());
    // Words may all be numbers with a unit, such as `5 kg`.
    if !others.is_empty() {
        let spellings = Words::from_codes(
            (0..others.len() as u32).collect(),
            others.iter().map(|(text, _)| table::Word::of_text(text)),
        );
        if let Ok(values) = parse(spellings, None, &Places::default(), rules) {
            numbers.extend(
                values
                    .into_iter()
                    .zip(others.drain(..).map(|one| one.1))
                    .filter(|one| one.0.is_finite()),
            );
        }
    }
    numbers.sort_by(|a, b| a.0.total_cmp(&b.0));
    let same = numbers.chunk_by(|a, b| a.0 == b.0);
    let distinct = Vec::from_iter(
        same.map(|same| (same[0].0, same.iter().map(|one| one.1 as f64).sum::<f64>())),
    );
    others.sort();
    let rows_of_words = others.iter().map(|one| one.1 as f64).sum::<f64>();
    others.dedup_by(|a, b| a.0 == b.0);
    if distinct.len() <= 2 || rows_of_words > distinct.iter().map(|one| one.1).sum() {
        return Ok(LabelKind::Classes);
    }
    let (count, fractions) =
        (distinct.len(), distinct.iter().filter(|one| one.0.fract() != 0.0).count());
    let hardly_repeat = 2 * distinct.iter().filter(|one| one.1 <= 2.0).count() > count;
    let cause = match plan {
        Some(plan) if plan.label_is_amount => Some("is declared to be numeric".into()),
        _ if count <= FEW || others.len() > STRAY_WORDS => None,
        _ if fractions > FEW => Some("holds many fractions".into()),
        Some(_) if look_like_codes(&distinct) => None,
        Some(_) => Some(format!(
            "holds {}{count} distinct numbers",
            if count > COUNTED { "over " } else { "" }
        )),
        // The sets of many classes that are published as LIBSVM text or as arrays have uneven ones too.
        None => (count > COUNTED || hardly_repeat)
            .then(|| "holds many numbers that hardly repeat".into()),
    };
    Ok(match cause {
        Some(cause) => {
            let notice = format!(
                "the label {cause}, so this is a regression; --problem chooses its loss, or softmax for classes"
            );
            listener.notice(notice);
            LabelKind::Numbers
        }
        None => {
            let notice = format!(
                "the label's {count} distinct numbers were taken for classes; if they are amounts or counts, pass --problem linear or poisson"
            );
            if count > MANY {
                listener.warning(notice)
            } else {
                listener.notice(notice)
            }
            LabelKind::Classes
        }
    })
}

/// Whether ascending numbers, each with its count, are an unbroken run in which all are about as common.
fn look_like_codes(distinct: &[(f64, f64)]) -> bool {
    let len = distinct.len() as f64;
    let mean = distinct.iter().map(|one| one.1).sum::<f64>() / len;
    let variance = distinct.iter().map(|one| (one.1 - mean).powi(2)).sum::<f64>() / len;
    // Even classes vary by chance, as a Poisson count does, and real ones by a little more.
    let is_even = variance <= (0.2 * mean).powi(2) + mean * (1.0 + 3.0 * (2.0 / len).sqrt());
    let is_run = distinct.windows(2).all(|pair| pair[1].0 == pair[0].0 + 1.0);
    is_run && is_even && mean >= 2.0 && distinct.len() <= COUNTED
}
