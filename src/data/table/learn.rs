//! Decides from the training rows what each column becomes.
//!
//! Every decision rests on what all processes gathered, so they all make the same ones.

use rayon::prelude::*;

use super::amount;
use super::cells::{Cells, Table};
use super::convert::Subject;
use super::encoder::Encoder;
use super::encoding::{Encoding, Factor, Field, Quantity, Reason, Role};
use super::ids::{count_distinct, names_an_id, serial};
use super::kept::Kept;
use super::levels::Levels;
use super::means::{self, Sums};
use super::notation::{Census, FEW_LEVELS, Flaw, Notation};
use super::notices::{describe, list, quote, summary};
use super::rules::{Baseline, Caller, Heading, Rules, Wish};
use super::words::{Word, Words, is_filler};
use crate::core::ensure;
use crate::data::limits;
use crate::data::origins::Origins;
use crate::data::peers::Peers;
use crate::{Matrix, Result};

/// Without a header, a first column that counts more rows than this is no feature by chance.
const COUNTED_ROWS: usize = 50;
/// So few kinds of words among numbers stand for gaps or bounds, such as `n.d.` and `<5`.
const ODD_KINDS: usize = 5;

pub(crate) struct Learned {
    pub features: Matrix<'static>,
    pub encoding: Encoding,
    pub notices: Vec<String>,
}

/// Encodes the rows to `keep`. The rules may add to those that are left out.
pub(crate) fn learn(
    table: Table,
    headings: &[Heading],
    weights: Option<&[f64]>,
    keep: &mut Kept,
    rules: &Rules,
    peers: &impl Peers,
) -> Result<Learned> {
    let mut learner = Learner { table, headings, rules, peers, notices: Vec::new() };
    let mut roles = learner.choose_roles()?;

    let inputs = |roles: &[Role]| Vec::from_iter((0..roles.len()).filter(|&j| roles[j].is_input()));
    let mind_gaps = |column| learner.subject(column).mind_gaps(&learner.table, keep);
    peers.agree(inputs(&roles).into_iter().try_for_each(mind_gaps))?;
    learner.table.retain(keep);
    ensure!(peers.total(learner.table.rows)? > 0, "every row has a missing value");
    let mut weights = weights.map(Vec::from);
    weights.iter_mut().for_each(|weights| keep.retain(weights, 1));

    learner.learn_levels(&mut roles, weights.as_deref())?;
    let sums = peers.merge(means::of_columns(&learner.table, weights.as_deref()), Sums::join)?;
    learner.learn_means(&mut roles, &sums);

    let columns = inputs(&roles);
    let field = |(column, role)| Field { name: learner.name(column), role };
    let encoding = Encoding(roles.into_iter().enumerate().map(field).collect());
    let summary = summary(&encoding, rules.caller);
    let features = encoding.features();
    let cause = summary.as_ref().map(|summary| format!(" ({summary})")).unwrap_or_default();
    ensure!(features > 0, "the table has no column of features{cause}");
    ensure!(
        features <= limits::FEATURES,
        "{features} features are over the limit of {}",
        limits::FEATURES
    );

    let origins = encoding.inputs().zip(&columns).filter_map(|((_, feature), &column)| {
        Some((feature, sums[column].span.filter(|_| !sums[column].rounded)?.origin()?))
    });
    let origins = Origins(origins.collect());
    let Learner { table, notices, .. } = learner;
    let features = Encoder::new(&encoding, &origins, columns, *rules).assemble(table, peers)?;
    Ok(Learned { features, encoding, notices: summary.into_iter().chain(notices).collect() })
}

struct Learner<'a, P> {
    table: Table,
    headings: &'a [Heading],
    rules: &'a Rules,
    peers: &'a P,
    notices: Vec<String>,
}

impl<'a, P: Peers> Learner<'a, P> {
    fn subject(&self, column: usize) -> Subject<'a> {
        Subject { column, name: &self.headings[column].name, rules: self.rules }
    }

    fn name(&self, column: usize) -> String {
        if self.rules.named { self.headings[column].name.clone() } else { (column + 1).to_string() }
    }

    fn describe(&self, column: usize) -> String {
        describe(column, &self.headings[column].name)
    }

    /// Gives each column a role, whose details are still to be learned, and cells that suit it.
    fn choose_roles(&mut self) -> Result<Vec<Role>> {
        let table = &self.table;
        let census = |(cells, heading): (&Cells, &Heading)| match cells {
            _ if matches!(heading.wish, Wish::Factor | Wish::Settled(_)) => Census::default(),
            Cells::Words(words) => Census::of(words),
            Cells::Doubles(values) | Cells::Days(values) => {
                let filled = values.iter().filter(|value| !value.is_nan()).count();
                Census::of_stored(filled as u64, matches!(cells, Cells::Days(_)))
            }
            Cells::Absent | Cells::Singles(_) | Cells::Sparse(_) => {
                Census::of_stored(table.rows as u64, false)
            }
        };
        let censuses = table.columns.par_iter().zip(self.headings).map(census).collect();
        let censuses = self.peers.merge(censuses, Census::join)?;

        // One round of agreement serves all the columns, which may be many thousands.
        let roles =
            censuses.iter().enumerate().map(|(column, census)| self.convert(column, census));
        let roles = roles.collect();
        let mut roles: Vec<Role> = self.peers.agree(roles)?;
        for (column, role) in roles.iter_mut().enumerate() {
            if self.headings[column].wish == Wish::Any
                && let Some(reason) = self.reason_to_leave_out(column, role, &censuses[column])?
            {
                *role = Role::LeftOut { reason };
                self.table.columns[column] = Cells::Absent;
            }
        }
        Ok(roles)
    }

    fn convert(&mut self, column: usize, census: &Census) -> Result<Role> {
        let (wish, none) = (&self.headings[column].wish, Notation::default());
        let (notation, dates) = match wish {
            Wish::Settled(role) => return Ok(role.clone()),
            Wish::Any | Wish::Keep if census.holds_numbers() => {
                (census.number_notation(self.rules.mark, &none), false)
            }
            Wish::Any | Wish::Keep
                if census.holds_dates()
                    && census.style().is_none_or(|_| census.has_only_dates()) =>
            {
                (census.date_notation(&none), true)
            }
            Wish::Any | Wish::Keep if census.style().is_some() => (
                census
                    .number_notation(self.rules.mark, &none)
                    .map(|own| Notation { style: census.style(), ..own }),
                false,
            ),
            _ => {
                self.table.make_words(column);
                return Ok(Role::Factor(Factor::default()));
            }
        };
        let subject = self.subject(column);
        match &notation {
            Ok(notation) => subject.make_numbers(&mut self.table, notation, dates)?,
            Err(doubt) => subject.refuse_doubt(&self.table, *doubt, census)?,
        }
        if dates && census.has_short_years {
            let place = self.describe(column);
            self.notices.push(format!(
                "the two-digit years in {place} were taken for 1969 to 2068; if that is wrong, write them with four digits"
            ));
        }
        let quantity = Quantity { notation: notation.unwrap_or(none), ..Quantity::default() };
        Ok(if dates { Role::Date(quantity) } else { Role::Number(quantity) })
    }

    fn reason_to_leave_out(
        &mut self,
        column: usize,
        role: &Role,
        census: &Census,
    ) -> Result<Option<Reason>> {
        let named_as_id = names_an_id(&self.headings[column].name);
        match (role, &self.table.columns[column]) {
            _ if census.filled == 0 => Ok(Some(Reason::Empty)),
            (Role::Factor(_), Cells::Words(words)) => {
                let spellings = Vec::from_iter(words.spellings().filter(|word| !word.gap));
                let levels = count_distinct(spellings.iter().map(|word| word.text), self.peers)?;
                let distinct =
                    levels as u64 > FEW_LEVELS && 2 * levels > self.peers.total(self.table.rows)?;
                if census.is_mostly_numbers() {
                    let notice = self.mind_odd_cells(column, words, distinct, census)?;
                    self.notices.extend(notice);
                }
                Ok(distinct.then_some(Reason::Distinct))
            }
            (Role::Number(number), _)
                if (column == 0 || named_as_id) && number.notation.unit.is_empty() =>
            {
                let Some(serial) = serial(&self.table, column, self.peers)? else {
                    return Ok(None);
                };
                let rows = self.peers.total(self.table.rows)?;
                if named_as_id {
                    return Ok(Some(Reason::Id));
                }
                if serial.counts_rows && rows > COUNTED_ROWS && !self.rules.named {
                    return Ok(Some(Reason::RowNumbers));
                }
                let remedy =
                    if self.rules.caller == Caller::Python { "drop it" } else { "--drop 1" };
                self.notices.push(format!(
                    "{} holds distinct whole numbers, and may be an id; if so, {remedy}",
                    self.describe(column)
                ));
                Ok(None)
            }
            _ => Ok(None),
        }
    }

    /// Names the first odd cell of a column of text that is mostly numbers. If its cells are `distinct`, it would be
    /// left out, which is right only for codes, such as those of tickets: many kinds of text, and no fractions.
    fn mind_odd_cells(
        &self,
        column: usize,
        words: &Words,
        distinct: bool,
        census: &Census,
    ) -> Result<Option<String>> {
        let is_odd = |word: Word<'_>| {
            !word.gap
                && !is_filler(word.text)
                && amount::parse(word.text).is_none_or(|own| !own.unit.is_empty())
        };
        let kinds = count_distinct(
            Vec::from_iter(words.spellings().filter(|&word| is_odd(word)).map(|word| word.text))
                .iter(),
            self.peers,
        )?;
        let first = words.position(is_odd).map(|row| (row, words.word(words.codes[row]).text));
        if distinct && (census.has_decimals() || kinds <= ODD_KINDS) {
            let refusal = first.map(|(row, cell)| {
                self.subject(column).refuse(&self.table, row, Flaw::NoNumber, cell)
            });
            self.peers.agree(refusal.map_or(Ok(()), Err))?;
        }
        Ok(first.map(|(_, cell)| {
            let place = self.describe(column);
            format!(
                "{place} is mostly numbers, but was read as text because of cells such as {}; if those stand for gaps, \
                 empty them{}",
                quote(cell),
                if self.rules.caller == Caller::Python { "" } else { ", or name them with --na" }
            )
        }))
    }

    fn learn_levels(&mut self, roles: &mut [Role], weights: Option<&[f64]>) -> Result<()> {
        let (exact, mut merged) = (self.rules.exact_text, Vec::new());
        let mut baseline = self.rules.baseline == Baseline::Each;
        for (column, role) in roles.iter_mut().enumerate() {
            let (Role::Factor(factor), Cells::Words(words)) = (role, &self.table.columns[column])
            else {
                continue;
            };
            let mut counts = words.counts();
            for (&code, _) in
                words.codes.iter().zip(weights.unwrap_or_default()).filter(|row| *row.1 == 0.0)
            {
                counts[code as usize] -= 1;
            }
            let present = || words.spellings().zip(&counts).filter(|(_, count)| **count > 0);
            let spellings = present().filter(|(word, _)| !word.gap);
            let (count, missing) = (spellings.clone().count(), present().any(|(word, _)| word.gap));
            let parts = self.peers.gather((count, missing))?;
            self.check_levels(column, parts.iter().map(|part| part.0).max().unwrap_or(0))?;

            let spellings = spellings.map(|(word, &count)| (word.text.to_string(), count));
            let all = self.peers.gather(Vec::from_iter(spellings))?.into_iter().flatten();
            let levels = Levels::new(all.collect(), exact);
            self.check_levels(column, levels.names.len())?;
            if let Some(level) = levels.dotted() {
                let (level, place) = (quote(level), self.describe(column));
                self.notices.push(format!(
                    "{level} in {place} differs from another level only by its dot, and stays apart"
                ));
            }
            merged.extend(levels.merged.map(|[a, b]| {
                format!("{} and {} in {}", quote(&a), quote(&b), quote(&self.name(column)))
            }));
            let missing = parts.iter().any(|part| part.1);
            *factor = Factor { levels: levels.names, missing, baseline, exact };
            baseline = self.rules.baseline != Baseline::None;
        }
        let remedy = match self.rules.caller {
            Caller::Python => "",
            _ => "; --exact-text keeps them apart",
        };
        self.notices.extend(list(merged).map(|merged| {
            format!("levels that differ only in case were taken for one: {merged}{remedy}")
        }));
        Ok(())
    }

    fn check_levels(&self, column: usize, levels: usize) -> Result<()> {
        ensure!(levels <= limits::LEVELS, "{}", too_many_levels(&self.describe(column)));
        Ok(())
    }

    fn learn_means(&mut self, roles: &mut [Role], sums: &[Sums]) {
        let mut filled = Vec::new();
        for (column, (role, sums)) in roles.iter_mut().zip(sums).enumerate() {
            if let Role::Number(quantity) | Role::Date(quantity) = role {
                (quantity.mean, quantity.missing) = (sums.mean().or(Some(0.0)), sums.gaps > 0);
                filled.extend(quantity.missing.then_some((column, sums.gaps)));
            }
        }
        let filled = filled.iter().map(|&(j, gaps)| format!("{gaps} in {}", quote(&self.name(j))));
        self.notices.extend(list(filled).map(|filled| {
            format!("missing numbers took their column's mean, and a feature marks them: {filled}")
        }));
    }
}

pub(crate) fn too_many_levels(column: &str) -> String {
    format!(
        "{column} has more than the limit of {} levels; group its rare levels, or leave it out",
        limits::LEVELS
    )
}
