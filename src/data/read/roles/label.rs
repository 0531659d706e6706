//! Which column of a table is the label, if nobody said.

use crate::data::read::cells::preview::{LABEL_NAMES, Names, Preview};
use crate::data::read::options::LabelKind;
use crate::data::table::{Word, amount, date};

/// More distinct values than this make a column an unlikely label, unless it is named as one.
const LIKELY_CLASSES: usize = 100;
/// Up to this many classes are a few, and more are many.
const FEW_CLASSES: usize = 10;
/// The candidates that a question lists.
const LISTED: usize = 12;

const QUESTION_OF_REALS: &str = "which column is the label? in a regression it could be any column of numbers; \
    say so with --label NAME|NUMBER|first|last";

pub struct Guess {
    pub column: usize,
    pub reason: String,
    /// If only its place speaks for it, what to ask should it turn out to have gaps.
    pub question: Option<String>,
}

/// The values of a column that may be classes.
struct Classes {
    count: usize,
    words: bool,
}

pub struct Guesser<'a> {
    pub preview: &'a Preview<'a>,
    pub names: &'a Names<'a>,
    /// The columns that have no use yet, in ascending order.
    pub free: &'a [usize],
}

impl Guesser<'_> {
    /// The error is a question that lists the candidates.
    pub fn guess(&self, test_columns: Option<&[String]>, kind: LabelKind) -> Result<Guess, String> {
        let sure =
            |column, reason: &str| Ok(Guess { column, reason: reason.into(), question: None });
        let [label, target, class, y] = LABEL_NAMES.map(|name| self.named(name));
        match [label, target, class].concat()[..] {
            [] => {}
            [column] => return sure(column, "by its name"),
            _ => return Err(self.question("several columns are named as one")),
        }
        if let [y] = y[..]
            && (kind == LabelKind::Numbers && self.free.len() == 2 || self.may_be_y(y))
        {
            return sure(y, "by its name");
        }
        if let Some(column) = test_columns.and_then(|names| self.lacked_by(names)) {
            return sure(column, "because it is the only column that the test file lacks");
        }
        if let Some(&last) = self.free.last().filter(|_| self.preview.declared.label_last) {
            return sure(last, "because ARFF files usually have it last");
        }
        match y[..] {
            [] if kind == LabelKind::Numbers => Err(QUESTION_OF_REALS.into()),
            [] => self.by_place(),
            [y] if self.named("x").is_empty() => sure(y, "by its name"),
            [_] => Err(self.question("y stands beside x, and may be a coordinate")),
            _ => Err(self.question("several columns are named y")),
        }
    }

    fn named(&self, name: &str) -> Vec<usize> {
        self.names.find(name, |column| self.free.binary_search(&column).is_ok())
    }

    /// The one column that another header lacks.
    fn lacked_by(&self, names: &[String]) -> Option<usize> {
        let theirs = Names::new(names);
        let lacked =
            |column: &&usize| theirs.find(self.preview.name(**column), |_| true).is_empty();
        let lacked = Vec::from_iter(self.free.iter().filter(lacked));
        (self.preview.names.is_some() && lacked.len() == 1).then(|| *lacked[0])
    }

    fn by_place(&self) -> Result<Guess, String> {
        let has_values = |column: &usize| {
            !self.preview.complete
                || (self.preview.cells)(*column).spellings().any(|word| !word.gap)
        };
        let ends = [
            self.free.iter().copied().find(has_values),
            self.free.iter().copied().rfind(has_values),
        ];
        let [first, last] = ends.map(|end| Some((end?, self.classes(end?)?)));
        let (end, (column, classes)) = match (first, last) {
            (Some(first), None) => ("first", first),
            (None, Some(last)) => ("last", last),
            (Some(first), Some(last)) if first.0 == last.0 => ("last", last),
            (Some((_, first)), Some(last))
                if last.1.words && last.1.count <= FEW_CLASSES && first.count > FEW_CLASSES =>
            {
                ("last", last)
            }
            (Some(_), Some(_)) => {
                return Err(self.question("both the first and the last column hold a few classes"));
            }
            (None, None) => {
                return Err(self.question(
                    "neither the first nor the last column looks like classes (a regression target does not)",
                ));
            }
        };
        let at_least = if self.preview.complete { "" } else { "in its first rows " };
        let reason = format!(
            "because it is the {end} column and {at_least}has {} distinct values",
            classes.count
        );
        let doubt = format!("{} might be, but it has gaps", self.preview.describe(column));
        Ok(Guess { column, reason, question: Some(self.question(&doubt)) })
    }

    /// A `y` holds classes if they are few, or if they are words.
    fn may_be_y(&self, column: usize) -> bool {
        let cells = (self.preview.cells)(column);
        let values = || cells.spellings().filter(|word| !word.gap);
        let is_class =
            |word: Word<'_>| word.text.parse().ok().is_none_or(|n: f64| n.fract() == 0.0);
        values().count() <= 2
            || values().count() <= FEW_CLASSES && values().all(is_class)
            || values().all(|word| amount::parse(word.text).is_none())
            || self.classes(column).is_some()
    }

    fn classes(&self, column: usize) -> Option<Classes> {
        let Preview { rows, complete, cells, .. } = self.preview;
        let cells = cells(column);
        let values =
            Vec::from_iter(cells.spellings().filter(|word| !word.gap).take(LIKELY_CLASSES + 1));
        let least = if *complete { 2 } else { 1 };
        (least..=(rows / 2).clamp(2, LIKELY_CLASSES)).contains(&values.len()).then_some(())?;
        let numbers = Vec::from_iter(values.iter().filter_map(|word| amount::parse(word.text)));
        let whole = |number: &amount::Amount| {
            number.readings.iter().flatten().all(|reading| reading.value.fract() == 0.0)
        };
        let words = !values.iter().any(|word| word.text.parse::<f64>().is_ok());
        let dates = values.iter().all(|word| date::parse(word.text).is_some());
        (!dates && numbers.iter().all(whole)).then_some(Classes { count: values.len(), words })
    }

    fn question(&self, doubt: &str) -> String {
        // In a very wide table, the label is still likely near an end.
        let ends =
            self.free.iter().enumerate().filter(|(at, _)| (*at).min(self.free.len() - at) < 100);
        let candidates =
            ends.filter_map(|(_, &column)| Some((self.classes(column)?.count, column)));
        let mut candidates = Vec::from_iter(candidates);
        candidates.sort_unstable();
        candidates.truncate(LISTED);
        candidates.sort_unstable_by_key(|&(_, column)| column);
        let listed = Vec::from_iter(candidates.iter().map(|&(_, j)| self.preview.describe(j)));
        let listed = match listed.join(" or ") {
            listed if listed.is_empty() => listed,
            listed => format!("; it could be {listed}"),
        };
        format!(
            "which column is the label? {doubt}{listed}; say so with --label NAME|NUMBER|first|last"
        )
    }
}
