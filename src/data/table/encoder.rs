//! Follows an encoding, for rows that may come in batches.

use super::assemble::{self, Entries, NO_FEATURE, Values};
use super::cells::{Cells, Table};
use super::convert::Subject;
use super::encoding::{Encoding, Factor, Field, Role};
use super::kept::Kept;
use super::levels::Finder;
use super::notation::{Census, Hint, Notation};
use super::notices::{describe, list, quote};
use super::rules::Rules;
use super::words::{Word, Words, is_missing};
use crate::data::Layout;
use crate::data::origins::Origins;
use crate::data::peers::{NoPeers, Peers};
use crate::{Matrix, Result};

pub(crate) struct Encoder<'a> {
    inputs: Vec<Follower<'a>>,
    features: usize,
    origins: &'a Origins,
    rules: Rules,
}

/// Follows one column that the model reads through the batches.
struct Follower<'a> {
    field: &'a Field,
    /// Its position in the tables, and that of its first feature.
    column: usize,
    feature: usize,
    /// For a factor.
    finder: Option<Finder<'a>>,
    /// What earlier batches showed of its notation, which later ones must keep to.
    seen: Notation,
    /// Cells that training did not foresee, and the first such level.
    surprises: u64,
    example: Option<String>,
}

impl<'a> Encoder<'a> {
    /// `columns` says where the tables have each of the encoding's inputs.
    pub fn new(
        encoding: &'a Encoding,
        origins: &'a Origins,
        columns: impl IntoIterator<Item = usize>,
        rules: Rules,
    ) -> Self {
        let input = |((field, feature), column): ((&'a Field, usize), usize)| {
            let finder = match &field.role {
                Role::Factor(factor) => Some(Finder::new(&factor.levels, factor.exact)),
                _ => None,
            };
            let seen = Notation::default();
            Follower { field, column, feature, finder, seen, surprises: 0, example: None }
        };
        let inputs = encoding.inputs().zip(columns).map(input).collect();
        Self { inputs, features: encoding.features(), origins, rules }
    }

    /// The features of the rows to `keep`. The rules may add to those that are left out.
    pub fn encode(&mut self, mut table: Table, keep: &mut Kept) -> Result<Matrix<'static>> {
        for input in &mut self.inputs {
            if self.origins.of(input.feature) != 0.0 {
                table.fill_out(input.column);
            }
            input.convert(&mut table, &self.rules)?;
            input.subject(&self.rules).mind_gaps(&table, keep)?;
        }
        table.retain(keep);
        self.assemble(table, &NoPeers)
    }

    /// The features of a table whose cells are of the kinds that the encoding needs.
    pub(super) fn assemble(&mut self, table: Table, peers: &impl Peers) -> Result<Matrix<'static>> {
        let (counts, features) = (assemble::count_cells(&table.grid), self.features);
        let entries = |input: &mut Follower<'_>| {
            let may_have_gaps =
                counts.has_gaps || !matches!(table.columns[input.column], Cells::Singles(_));
            input.entries(&table, self.origins, may_have_gaps, &self.rules)
        };
        let inputs: Vec<_> = peers.agree(self.inputs.iter_mut().map(entries).collect())?;
        let is_dense = assemble::is_dense(&table, &inputs, &counts, features, peers)?;
        let is_grid =
            !counts.has_gaps && !self.rules.doubles && assemble::is_grid(&table, &inputs, features);
        let matrix = if !is_grid {
            if is_dense {
                assemble::dense(&table, &inputs, features)
            } else {
                assemble::sparse(&table, &inputs, features)
            }
        } else if !is_dense {
            Matrix::compressed(&table.grid, features)
        } else {
            let matrix = Matrix::new(table.rows, features, Layout::Dense(table.grid.into()));
            return Ok(peers.agree(matrix)?.with_origins(self.origins.clone()));
        };
        let matrix = peers.agree(matrix)?.with_origins(self.origins.clone());
        Ok(if self.rules.doubles { assemble::with_doubles(matrix, &inputs) } else { matrix })
    }

    /// What training did not foresee in all the rows so far.
    pub fn notices(&self) -> Vec<String> {
        let notice = |levels: bool, what: &str| {
            let inputs = self.inputs.iter();
            let inputs = inputs.filter(|one| one.surprises > 0 && one.finder.is_some() == levels);
            let places = list(inputs.clone().map(|input| {
                let example = input.example.as_ref().map(|level| format!(", such as {level}"));
                let (count, name) = (input.surprises, quote(&input.field.name));
                format!("{count} in {name}{}", example.unwrap_or_default())
            }))?;
            let total: u64 = inputs.map(|input| input.surprises).sum();
            Some(format!("{total} {what}: {places}"))
        };
        let levels =
            notice(true, "cell(s) with a level unseen in training added nothing to a score");
        let gaps = notice(false, "missing number(s) took the training mean");
        levels.into_iter().chain(gaps).collect()
    }
}

impl<'a> Follower<'a> {
    fn subject<'b>(&self, rules: &'b Rules) -> Subject<'b>
    where
        'a: 'b,
    {
        Subject {
            column: self.column,
            name: if rules.named { &self.field.name } else { "" },
            rules,
        }
    }

    fn convert(&mut self, table: &mut Table, rules: &Rules) -> Result<()> {
        let Some(quantity) = self.field.role.quantity() else {
            table.make_words(self.column);
            return Ok(());
        };
        let (subject, dates) = (self.subject(rules), matches!(self.field.role, Role::Date(_)));
        let (unit, style) = (quantity.notation.unit.clone(), quantity.notation.style);
        let Cells::Words(words) = &table.columns[self.column] else {
            return subject.make_numbers(table, &Notation { unit, ..Notation::default() }, dates);
        };
        // A new file may be written another way than the training file, which only settles doubts.
        let census = Census::of(words);
        let notation = match (dates, self.seen.first) {
            (true, Some(_)) => Ok(self.seen.clone()),
            (true, None) => census.date_notation(&quantity.notation),
            (false, _) => {
                let hint = self.seen.decimal.map_or(rules.mark, Hint::Given);
                census.number_notation(hint, &quantity.notation)
            }
        };
        match notation {
            Ok(notation) => self.seen = Notation { unit, style, ..notation },
            Err(doubt) => subject.refuse_doubt(table, doubt, &census)?,
        }
        subject.make_numbers(table, &self.seen, dates)
    }

    fn entries<'t>(
        &mut self,
        table: &'t Table,
        origins: &Origins,
        may_have_gaps: bool,
        rules: &Rules,
    ) -> Result<Entries<'t>> {
        let values = match (&table.columns[self.column], &self.field.role) {
            (Cells::Words(words), Role::Factor(factor)) => return Ok(self.levels(words, factor)),
            (Cells::Singles(slot), _) => Values::Singles(*slot),
            (Cells::Doubles(values) | Cells::Days(values), _) => Values::Doubles(values),
            (Cells::Sparse(entries), _) => Values::Sparse(entries),
            _ => unreachable!("the cells were converted to suit their role"),
        };
        let quantity = self.field.role.quantity();
        let (mean, marked) = quantity.map_or((None, false), |one| (one.mean, one.missing));
        if may_have_gaps && !marked {
            let gaps = table.gaps(self.column);
            if mean.is_none()
                && let Some(&row) = gaps.first()
            {
                let message = format!(
                    "{} has no value, and the model holds no mean to put in its place; \
                     fill the gap, or train the model again from a table",
                    describe(self.column, self.subject(rules).name)
                );
                return Err(table.places.fault(row, message));
            }
            self.surprises += gaps.len() as u64;
        }
        let origin = origins.of(self.feature);
        let fill = mean.unwrap_or(origin) - origin;
        Ok(Entries::Number { values, feature: self.feature as u32, origin, fill, marked })
    }

    fn levels<'t>(&mut self, words: &'t Words, factor: &Factor) -> Entries<'t> {
        let of_gaps = factor.missing.then_some(factor.levels.len());
        // One file may have quotes around `NA` where another has none.
        let level = |word: Word<'_>| {
            let spelled = || self.finder.as_ref()?.find(word.text);
            match word.gap {
                true => of_gaps.or_else(spelled),
                false => spelled().or(of_gaps.filter(|_| is_missing(word.text.as_bytes()))),
            }
        };
        let levels = Vec::from_iter(words.spellings().map(level));
        if levels.contains(&None) {
            let unseen = |code: &&u32| levels[**code as usize].is_none();
            let mut unseen = words.codes.iter().filter(unseen).peekable();
            let first = unseen.peek().map(|&&code| quote(words.word(code).text));
            self.example = self.example.take().or(first);
            self.surprises += unseen.count() as u64;
        }
        let skipped = factor.levels.len() - factor.featured().len();
        let feature = |level: Option<usize>| {
            let among_featured = level.and_then(|level| level.checked_sub(skipped));
            among_featured.map_or(NO_FEATURE, |at| (self.feature + at) as u32)
        };
        Entries::Level { codes: &words.codes, features: levels.into_iter().map(feature).collect() }
    }
}
