//! Whether a column of text holds numbers or dates, and how it writes them.

use std::collections::BTreeMap;

use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::amount::{self, Amount, Mark, is_currency, is_measure};
use super::date::{self, Order};
use super::style::Style;
use super::words::{Word, Words, is_filler};

/// Text with no more levels than this is a factor, whatever else it might be.
pub(super) const FEW_LEVELS: u64 = 20;
/// Numbers with more kinds of words after them are phrases, such as addresses.
const FEW_UNITS: usize = 3;

/// What is known of a file's decimal mark from outside a column.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Hint {
    #[default]
    None,
    /// It settles cells that could be read either way.
    Likely(Mark),
    Given(Mark),
}

impl Hint {
    pub fn or_point(self) -> Mark {
        match self {
            Self::None => Mark::Point,
            Self::Likely(mark) | Self::Given(mark) => mark,
        }
    }
}

/// How a column writes its numbers or dates. What it has given no sign of is `None`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Notation {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub decimal: Option<Mark>,
    /// Whether it has marks between thousands.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub grouped: bool,
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub unit: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub first: Option<Order>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub style: Option<Style>,
}

/// Why a cell has no number.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Flaw {
    NoNumber,
    NoDate,
    OtherMark,
    OtherOrder,
    OtherUnit,
    /// As in `1,200`.
    DoubtfulMark,
    /// As in `03/04/2024`.
    DoubtfulOrder,
}

impl Notation {
    /// How it differs from bare numbers, for a list of columns.
    pub fn remark(&self) -> String {
        match &self.unit[..] {
            "" => self.style.map_or("", Style::remark).into(),
            unit => format!(" (in {unit})"),
        }
    }

    /// NaN for a gap.
    pub(super) fn number(&self, word: Word<'_>) -> Result<f64, Flaw> {
        if word.gap || is_filler(word.text) {
            return Ok(f64::NAN);
        }
        if let Some(value) = self.style.and_then(|style| style.value(word.text)) {
            return Ok(value);
        }
        let amount = amount::parse(word.text).ok_or(Flaw::NoNumber)?;
        let value = amount.value(self.decimal.unwrap_or(Mark::Point)).ok_or(Flaw::OtherMark)?;
        // A bare number among percentages may or may not be a hundred times smaller.
        let fits = match (&amount.unit[..], &self.unit[..]) {
            ("", ours) => ours.is_empty() || is_currency(ours) || value == 0.0,
            (theirs, "") => is_currency(theirs),
            (theirs, ours) => theirs == ours,
        };
        if fits { Ok(value) } else { Err(Flaw::OtherUnit) }
    }

    /// NaN for a gap.
    pub(super) fn days(&self, word: Word<'_>) -> Result<f64, Flaw> {
        if word.gap || is_filler(word.text) {
            return Ok(f64::NAN);
        }
        let days = date::parse(word.text).ok_or(Flaw::NoDate)?;
        days[self.first.unwrap_or(Order::Day) as usize].ok_or(Flaw::OtherOrder)
    }
}

/// Counts of the cells of a column, by what they can be read as. Those of its parts add up.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Census {
    /// Cells with a value, and their distinct spellings.
    pub filled: u64,
    distinct: u64,
    /// Numbers of any sort, by their unit. There is room for a few units only.
    units: BTreeMap<String, u64>,
    /// Those with a unit that could be a word, and those in money or percent.
    measures: u64,
    amounts: u64,
    marks: [MarkCensus; 2],
    /// For each of [`Style::ALL`].
    styled: [u64; 2],
    dates: u64,
    pub(super) has_short_years: bool,
    by_order: [u64; 3],
    /// For each order, whether the two others read some cell differently.
    others_differ: [bool; 3],
}

/// The cells that are numbers with one decimal mark.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
struct MarkCensus {
    cells: u64,
    decimals: bool,
    /// Whether there are marks between thousands that could be decimal marks, and ones that could not.
    doubtful_groups: bool,
    sure_groups: bool,
}

impl Census {
    pub fn of(words: &Words) -> Self {
        const PART: usize = 4096;
        let part = |(part, counts): (usize, &[u64])| {
            let mut census = Self::default();
            for (at, &count) in counts.iter().enumerate().filter(|(_, count)| **count > 0) {
                census.add(words.word((part * PART + at) as u32), count);
            }
            census
        };
        let parts: Vec<_> = words.counts().par_chunks(PART).enumerate().map(part).collect();
        parts.into_iter().fold(Self::default(), Self::join)
    }

    /// Of cells that were stored as numbers, or as dates.
    pub(super) fn of_stored(cells: u64, dates: bool) -> Self {
        let (numbers, dates) = if dates { (0, cells) } else { (cells, 0) };
        Self {
            filled: cells,
            units: [(String::new(), numbers)].into(),
            marks: [MarkCensus { cells: numbers, ..MarkCensus::default() }; 2],
            dates,
            by_order: [dates; 3],
            ..Self::default()
        }
    }

    fn add(&mut self, word: Word<'_>, count: u64) {
        if word.gap || is_filler(word.text) {
            return;
        }
        self.filled += count;
        self.distinct += 1;
        if let Some(amount) = amount::parse(word.text) {
            return self.add_number(amount, count);
        }
        for (cells, style) in self.styled.iter_mut().zip(Style::ALL) {
            *cells += style.value(word.text).map_or(0, |_| count);
        }
        if let Some(days) = date::parse(word.text) {
            self.dates += count;
            self.has_short_years |= date::has_short_year(word.text);
            for order in 0..3 {
                self.by_order[order] += days[order].map_or(0, |_| count);
                let others = days[(order + 1) % 3].zip(days[(order + 2) % 3]);
                self.others_differ[order] |= others.is_some_and(|(a, b)| a != b);
            }
        }
    }

    fn add_number(&mut self, amount: Amount, count: u64) {
        for (mark, reading) in self.marks.iter_mut().zip(amount.readings) {
            let Some(reading) = reading else { continue };
            mark.cells += count;
            mark.decimals |= reading.has_decimals;
            mark.doubtful_groups |= reading.grouped && amount.is_ambiguous();
            mark.sure_groups |= reading.grouped && !amount.is_ambiguous();
        }
        if is_measure(&amount.unit) {
            self.measures += count;
        } else if !amount.unit.is_empty() {
            self.amounts += count;
        }
        self.add_unit(amount.unit, count);
    }

    fn add_unit(&mut self, unit: String, count: u64) {
        if unit.is_empty() || self.units.len() <= 2 * FEW_UNITS || self.units.contains_key(&unit) {
            *self.units.entry(unit).or_default() += count;
        }
    }

    pub(super) fn join(mut self, other: Self) -> Self {
        self.filled += other.filled;
        self.distinct = self.distinct.max(other.distinct);
        self.measures += other.measures;
        self.amounts += other.amounts;
        self.dates += other.dates;
        self.has_short_years |= other.has_short_years;
        self.styled = [0, 1].map(|style| self.styled[style] + other.styled[style]);
        for (ours, theirs) in self.marks.iter_mut().zip(other.marks) {
            ours.cells += theirs.cells;
            ours.decimals |= theirs.decimals;
            ours.doubtful_groups |= theirs.doubtful_groups;
            ours.sure_groups |= theirs.sure_groups;
        }
        for order in 0..3 {
            self.by_order[order] += other.by_order[order];
            self.others_differ[order] |= other.others_differ[order];
        }
        other.units.into_iter().for_each(|(unit, count)| self.add_unit(unit, count));
        self
    }

    fn bare(&self) -> u64 {
        self.units.get("").copied().unwrap_or(0)
    }

    /// Whether the cells that are not among `count` are so few that they must be slips.
    fn nearly_all(&self, count: u64) -> bool {
        let odd = self.filled - count;
        20 * odd <= self.filled || odd == 1 && count > 1
    }

    /// Whether the column is meant to hold numbers. One without values is.
    pub fn holds_numbers(&self) -> bool {
        let measured = self.distinct > FEW_LEVELS && self.units.len() <= FEW_UNITS;
        let numbers = self.bare() + self.amounts;
        self.nearly_all(numbers + if measured { self.measures } else { 0 })
            || self.amounts > 0 && 2 * numbers > self.filled
    }

    pub(super) fn holds_dates(&self) -> bool {
        self.dates > 0 && self.nearly_all(self.dates)
    }

    pub(super) fn has_only_dates(&self) -> bool {
        self.dates == self.filled
    }

    /// The style of a column that holds neither plain numbers nor dates. A few values may well be codes.
    pub(super) fn style(&self) -> Option<Style> {
        let [scaled, clock] = self.styled;
        let scaled = (scaled > 2 && self.nearly_all(scaled + self.bare())).then_some(Style::Scaled);
        scaled
            .or(self.nearly_all(clock).then_some(Style::Clock))
            .filter(|_| self.distinct > FEW_LEVELS)
    }

    /// Whether text that is no column of numbers still is numbers for the most part.
    pub(super) fn is_mostly_numbers(&self) -> bool {
        2 * self.bare() > self.filled
    }

    pub(super) fn has_decimals(&self) -> bool {
        self.marks.iter().any(|mark| mark.decimals)
    }

    /// The decimal mark, if the column's own cells show it.
    pub fn mark(&self) -> Option<Mark> {
        let [point, comma] = self.marks.map(|mark| mark.cells);
        (point != comma).then_some(if point > comma { Mark::Point } else { Mark::Comma })
    }

    /// Whether there is a cell such as `1,200`.
    pub fn has_doubtful_commas(&self) -> bool {
        self.marks[Mark::Point as usize].doubtful_groups
    }

    /// How the numbers are written. `earlier` is what the training data did.
    pub(super) fn number_notation(&self, hint: Hint, earlier: &Notation) -> Result<Notation, Flaw> {
        let units = self.units.iter().filter(|(unit, _)| !unit.is_empty());
        let unit = units
            .max_by_key(|(_, count)| **count)
            .filter(|(unit, count)| is_currency(unit) || **count >= self.bare())
            .map_or("", |(unit, _)| unit);
        let doubtful_points = self.marks[Mark::Comma as usize].doubtful_groups;
        let decimal = match (hint, self.mark()) {
            (Hint::Given(mark), _) => Some(mark),
            (_, Some(mark)) => {
                let own = self.marks[mark as usize];
                // Beside `1,5`, a cell `1.250` may have either kind of mark.
                if own.doubtful_groups && own.decimals && !own.sure_groups && !is_currency(unit) {
                    return Err(Flaw::DoubtfulMark);
                }
                Some(mark)
            }
            _ if !doubtful_points && !self.has_doubtful_commas() => None,
            _ if matches!(unit, "$" | "£" | "¥" | "₹" | "US$") => Some(Mark::Point),
            (Hint::Likely(mark), _) => Some(mark),
            _ if self.has_doubtful_commas() => {
                let known = earlier.grouped || earlier.decimal == Some(Mark::Comma);
                Some(earlier.decimal.filter(|_| known).ok_or(Flaw::DoubtfulMark)?)
            }
            _ if earlier.grouped => earlier.decimal,
            _ if is_currency(unit) => return Err(Flaw::DoubtfulMark),
            _ => Some(Mark::Point),
        };
        let chosen = self.marks[decimal.unwrap_or(Mark::Point) as usize];
        let grouped = chosen.doubtful_groups || chosen.sure_groups;
        Ok(Notation { decimal, grouped, unit: unit.into(), ..Notation::default() })
    }

    /// How the dates are written. `earlier` is what the training data did.
    pub(super) fn date_notation(&self, earlier: &Notation) -> Result<Notation, Flaw> {
        let most = self.by_order.into_iter().max().unwrap_or(0);
        let fits = |order: Order| self.by_order[order as usize] == most;
        let doubt = (0..3).any(|order| {
            self.others_differ[order] && [1, 2].iter().all(|k| fits(Order::ALL[(order + k) % 3]))
        });
        let first = match doubt {
            true => Some(earlier.first.filter(|&order| fits(order)).ok_or(Flaw::DoubtfulOrder)?),
            false if Order::ALL.into_iter().all(fits) => None,
            false => Order::ALL.into_iter().find(|&order| fits(order)),
        };
        Ok(Notation { first, ..Notation::default() })
    }
}

impl Flaw {
    /// Whether a cell is an example of a doubt about its whole column.
    pub(super) fn shows_in(self, word: Word<'_>, mark: Option<Mark>) -> bool {
        let grouped = |amount: &Amount| {
            mark.is_none_or(|mark| amount.readings[mark as usize].is_some_and(|one| one.grouped))
        };
        match self {
            Self::DoubtfulMark => {
                amount::parse(word.text).is_some_and(|one| one.is_ambiguous() && grouped(&one))
            }
            _ => date::parse(word.text).is_some_and(|days| {
                let mut days = days.into_iter().flatten();
                days.next().is_some_and(|first| days.any(|other| other != first))
            }),
        }
    }
}
