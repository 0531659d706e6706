//! Rows that sum up the others, such as a total or an average.

use crate::Result;
use crate::data::peers::Peers;
use crate::data::read::cells::number;
use crate::data::read::request::Listener;
use crate::data::read::rows::Sign;
use crate::data::table::amount::{self, Mark};
use crate::data::table::{Cells, Table};

/// The most columns whose numbers are compared.
const COLUMNS: usize = 16;
/// A name that more rows than this have is a level, such as `Total` beside `Men` and `Women`.
const NAMESAKES: usize = 2;
/// In a table of more rows, only those with a name are looked at: a pass over it would slow the reading.
const ROWS_TO_SEARCH: usize = 100_000;
/// A sum may be off by this share, since its terms were rounded after it was taken.
const ROUNDING: f64 = 2e-3;

/// Whether a cell names a total or an average.
#[inline]
pub fn is_name(cell: &[u8]) -> bool {
    const NAMES: &str = "total totals totale totaal sum summe gesamt insgesamt overall all average avg mean \
        mittelwert durchschnitt moyenne subtotal";
    if !(3..=40).contains(&cell.len())
        || !cell[0].is_ascii_alphabetic()
        || cell[cell.len() - 1].is_ascii_digit()
    {
        return false;
    }
    let cell = cell.strip_suffix(b":").unwrap_or(cell);
    let mut words = cell.split(|&byte| byte == b' ');
    let is_total =
        |word: Option<&[u8]>| word.is_some_and(|word| word.eq_ignore_ascii_case(b"total"));
    is_total(words.next())
        || is_total(words.next_back())
        || NAMES.split(' ').any(|name| name.as_bytes().eq_ignore_ascii_case(cell))
}

/// The rows to leave out, because both their names and their numbers say that they sum up the others. A row
/// whose numbers alone say so gets a warning. `columns` are those that are read.
pub fn find(
    table: &Table,
    (columns, mark): (&[usize], Mark),
    signs: &[(usize, Sign)],
    (listener, peers): (&dyn Listener, &impl Peers),
) -> Result<Vec<usize>> {
    let named = named_rows(table, signs);
    let (rows, with_names) = (peers.total(table.rows)?, peers.total(named.len())?);
    if with_names == 0 && rows > ROWS_TO_SEARCH {
        return Ok(Vec::new());
    }
    let chosen = columns.iter().step_by(columns.len().div_ceil(COLUMNS).max(1));
    let numbers = Vec::from_iter(chosen.map(|&column| numbers(table, column, mark)));
    let is_named = |row: usize| named.binary_search_by_key(&row, |one| one.0).is_ok();
    let of_others = |values: &Vec<f64>| {
        Sums::of((0..values.len()).filter(|&row| !is_named(row)).map(|row| values[row]))
    };
    let sums = peers.merge(numbers.iter().map(of_others).collect(), Sums::join)?;
    // Of the columns in which a row has a number that can tell: those that pass a test, and all.
    let votes = |row: usize, test: &dyn Fn(f64, &Sums) -> bool| {
        let cells =
            numbers.iter().zip(&sums).filter_map(|(values, sums)| Some((*values.get(row)?, sums)));
        let cells = cells.filter(|(value, sums)| value.is_finite() && sums.nonzero >= 2.0);
        cells.fold((0, 0), |(passed, all), (value, sums)| {
            (passed + usize::from(test(value, sums)), all + 1)
        })
    };
    let place = |row: usize| table.places.describe(row);

    let mut left_out = Vec::new();
    for &(row, sign) in &named {
        let is_near = |value: f64, other: f64, size: f64| (value - other).abs() <= ROUNDING * size;
        let (passed, all) = votes(row, &|value, sums| {
            let is_sum = is_near(value, sums.sum, sums.sum.abs()) && value != 0.0;
            is_sum || is_near(value, sums.sum / sums.count, sums.size / sums.count)
        });
        if sign == Sign::AmongNumbers || passed > 0 && 2 * passed >= all {
            listener.notice(format!(
                "{} was taken for a row of totals or averages, and left out",
                place(row)
            ));
            left_out.push(row);
        } else if row + 1 == table.rows && peers.count() == 1 {
            listener.notice(format!(
                "{} is named like a total, but its numbers are not the others' sums, so it stays; \
                 --skip-footer 1 leaves it out",
                place(row)
            ));
        }
    }
    // Such a row is half of the sum that it is a part of. In one column, or among few numbers, that may be chance.
    let is_half = |value: f64, sums: &Sums| {
        sums.nonzero >= 5.0
            && (2.0 * value - sums.sum).abs() <= ROUNDING * value.abs()
            && value.abs() > 1e-3 * sums.size
    };
    let sums_others = |&row: &usize| {
        let (passed, all) = votes(row, &is_half);
        2 * passed > all && (passed > 1 || rows > 20) || passed > 2
    };
    let unnamed =
        (0..table.rows).filter(|&row| rows <= ROWS_TO_SEARCH && !is_named(row)).find(sums_others);
    if let Some(warning) = peers.gather(unnamed.map(place))?.into_iter().flatten().next() {
        listener.warning(format!(
            "the numbers of {warning} are the sums of the other rows; if it is a total, remove it, or at the end \
             pass --skip-footer 1"
        ));
    }
    Ok(left_out)
}

/// In ascending order: the rows with the name of a summary among their first words, or that a reader has marked.
fn named_rows(table: &Table, signs: &[(usize, Sign)]) -> Vec<(usize, Sign)> {
    let is_level = signs.iter().filter(|one| one.1 == Sign::Name).count() > 2 * NAMESAKES;
    let mut named = Vec::from_iter(
        signs.iter().copied().filter(|one| one.1 == Sign::AmongNumbers || !is_level),
    );
    let texts = table
        .columns
        .iter()
        .take(3)
        .filter_map(|cells| if let Cells::Words(words) = cells { Some(words) } else { None });
    for words in texts {
        let mut codes = Vec::from_iter(words.spellings().map(|word| is_name(word.text.as_bytes())));
        if codes.contains(&true) {
            codes
                .iter_mut()
                .zip(words.counts())
                .for_each(|(is_name, count)| *is_name &= count as usize <= NAMESAKES);
            named.extend(words.rows_among(&codes).into_iter().map(|row| (row, Sign::Name)));
        }
    }
    named.sort_unstable();
    named.dedup_by_key(|one| one.0);
    named
}

/// The number in each row of a column, or NaN. It is empty for dates and for text.
fn numbers(table: &Table, column: usize, mark: Mark) -> Vec<f64> {
    let number = |text: &str| {
        let plain = number::double(text.as_bytes()).filter(|_| mark == Mark::Point);
        plain.or_else(|| amount::parse(text)?.value(mark)).unwrap_or(f64::NAN)
    };
    match &table.columns[column] {
        Cells::Words(words)
            if words.spellings().take(5).any(|word| !number(word.text).is_nan()) =>
        {
            let of_code = Vec::from_iter(words.spellings().map(|word| number(word.text)));
            words.codes.iter().map(|&code| of_code[code as usize]).collect()
        }
        Cells::Days(_) => Vec::new(),
        _ => table.numbers(column).collect(),
    }
}

#[derive(Clone, Copy, Default, serde::Serialize, serde::Deserialize)]
struct Sums {
    count: f64,
    nonzero: f64,
    sum: f64,
    /// That of the absolute values.
    size: f64,
}

impl Sums {
    fn of(values: impl Iterator<Item = f64>) -> Self {
        let one = |value: f64| Self {
            count: 1.0,
            nonzero: f64::from(value != 0.0),
            sum: value,
            size: value.abs(),
        };
        values.filter(|value| value.abs() < 1e100).map(one).fold(Self::default(), Self::join)
    }

    fn join(self, other: Self) -> Self {
        let (count, nonzero) = (self.count + other.count, self.nonzero + other.nonzero);
        Self { count, nonzero, sum: self.sum + other.sum, size: self.size + other.size }
    }
}
