//! Decides what each column of a table is for: from the options, and from the model if there is one.

use super::label::Guesser;
use super::options::{Column, LabelKind, ReadOptions};
use super::plan::Plan;
use super::preview::{LABEL_NAMES, Names, Preview};
use super::request::{Like, Request};
use crate::data::table::{Heading, Hint, Reason, Role, Wish};

const LABEL: Wish = Wish::Settled(Role::Label);
const WEIGHT: Wish = Wish::Settled(Role::Weight);
const OFFSET: Wish = Wish::Settled(Role::Offset);
const EXPOSURE: Wish = Wish::Settled(Role::Exposure);
const DROPPED: Wish = left_out(Reason::Asked);

const fn left_out(reason: Reason) -> Wish {
    Wish::Settled(Role::LeftOut { reason })
}

struct Roles<'a> {
    preview: &'a Preview<'a>,
    names: Names<'a>,
    request: &'a Request<'a>,
    wishes: Vec<Wish>,
    question: Option<String>,
}

pub(super) fn plan(preview: &Preview<'_>, request: &Request<'_>) -> Result<Plan, String> {
    let mut roles = Roles {
        preview,
        names: Names::new(preview.names.unwrap_or_default()),
        request,
        wishes: vec![Wish::Any; preview.columns],
        question: None,
    };
    preview.declared.factors.iter().for_each(|&column| roles.wishes[column] = Wish::Factor);
    roles.set_aside_unnamed();
    let options = request.options;
    roles.follow_options(options)?;
    let wants_label = options.label.is_none() && options.labels_file.is_none();
    let inputs = match request.like {
        Some(like) => roles.follow_model(like, wants_label)?,
        None if wants_label => roles.guess_label().map(|()| Vec::new())?,
        None => Vec::new(),
    };
    let Roles { wishes, question, .. } = roles;
    let [label, weight] = [LABEL, WEIGHT].map(|role| wishes.iter().position(|wish| *wish == role));
    let heading = |(column, wish)| Heading { name: preview.name(column).into(), wish };
    let headings = wishes.into_iter().enumerate().map(heading).collect();
    Ok(Plan {
        headings,
        named: preview.names.is_some(),
        label,
        weight,
        inputs,
        question,
        mark: Hint::None,
        real_label: request.label_kind() == LabelKind::Numbers,
        doubles: options.double_precision,
        singles: Vec::new(),
    })
}

impl Roles<'_> {
    fn is_free(&self, column: usize) -> bool {
        !matches!(self.wishes[column], Wish::Settled(_))
    }

    fn free(&self) -> Vec<usize> {
        (0..self.wishes.len()).filter(|&column| self.is_free(column)).collect()
    }

    /// Leaves out the row names that pandas and R write, and what follows a delimiter that ends each
    /// line.
    fn set_aside_unnamed(&mut self) {
        let Preview { names, columns, rows, cells, .. } = *self.preview;
        for column in 0..columns {
            let name = self.preview.name(column);
            let at_edge = column == 0 || column + 1 == columns;
            let is_empty = || cells(column).spellings().all(|word| word.text.is_empty());
            // Rows for a model may have no more than gaps in one of its columns.
            let spare = names.is_some()
                || self.request.like.is_none_or(|like| {
                    let trained = like.schema.table.as_ref().map_or(0, |table| table.columns);
                    columns > input_count(like) && columns != trained
                });
            if name.is_empty() && (names.is_some() || at_edge) && spare && rows > 1 && is_empty() {
                self.wishes[column] = left_out(Reason::Empty);
            } else if column == 0 && names.is_some() && matches!(name, "" | "Unnamed: 0")
                || name.starts_with("__index_level_")
            {
                self.wishes[column] = left_out(Reason::RowNumbers);
            }
        }
    }

    fn follow_options(&mut self, options: &ReadOptions) -> Result<(), String> {
        let (preview, usable) = (self.preview, self.free());
        let all = |list: &[Column]| {
            let found = list.iter().map(|given| preview.find_all(given, &self.names, &usable));
            found.collect::<Result<Vec<_>, _>>().map(|found| found.concat())
        };
        let one = |given: &Option<Column>| {
            given.iter().map(|given| preview.find(given, &self.names, &usable)).collect()
        };
        let given: [(Result<Vec<usize>, String>, Wish); 6] = [
            (all(&options.keep), Wish::Keep),
            (all(&options.drop), DROPPED),
            (one(&options.label), LABEL),
            (one(&options.weight), WEIGHT),
            (one(&options.offset), OFFSET),
            (one(&options.exposure), EXPOSURE),
        ];
        let factors = all(&options.categorical)?;
        let mut uses = vec![None; preview.columns];
        for (columns, wish) in given {
            for column in columns? {
                if uses[column].replace(wish.clone()).is_some_and(|other| other != wish) {
                    return Err(format!("{} was given two uses", preview.describe(column)));
                }
                if (&self.wishes[column], &wish) != (&Wish::Factor, &Wish::Keep) {
                    self.wishes[column] = wish.clone();
                }
            }
        }
        // A range may well take in the label, or a column that is dropped.
        for column in factors.into_iter().filter(|&j| matches!(uses[j], None | Some(Wish::Keep))) {
            self.wishes[column] = Wish::Factor;
        }
        Ok(())
    }

    fn guess_label(&mut self) -> Result<(), String> {
        let guesser = Guesser { preview: self.preview, names: &self.names, free: &self.free() };
        let guess = guesser.guess(self.request.test_columns, self.request.label_kind())?;
        let has_gaps = || (self.preview.cells)(guess.column).position(|word| word.gap).is_some();
        let minds_gaps = !self.request.options.drop_missing && !self.request.every_row;
        if let Some(question) = guess.question.clone().filter(|_| minds_gaps && has_gaps()) {
            return Err(question);
        }
        let place = self.preview.describe(guess.column);
        self.request.listener.notice(format!("the label is {place}, {}", guess.reason));
        (self.wishes[guess.column], self.question) = (LABEL, guess.question);
        Ok(())
    }

    /// Finds a model's inputs by name if both have names, and else by position.
    fn follow_model(&mut self, like: Like<'_>, wants_label: bool) -> Result<Vec<usize>, String> {
        self.follow_offsets(like)?;
        match like.schema.input_names().filter(|_| self.preview.names.is_some()) {
            Some(wanted) => self.follow_names(like, &wanted, wants_label),
            None => self.follow_positions(like, wants_label),
        }
    }

    /// Finds the columns that the model adds to its score, unless the options named them.
    fn follow_offsets(&mut self, like: Like<'_>) -> Result<(), String> {
        let (Some(encoding), Some(table)) = (&like.schema.encoding, &like.schema.table) else {
            return Ok(());
        };
        for (wish, flag) in [(OFFSET, "offset"), (EXPOSURE, "exposure")] {
            let trained =
                encoding.0.iter().position(|field| Wish::Settled(field.role.clone()) == wish);
            let Some(at) = trained.filter(|_| !self.wishes.contains(&wish)) else { continue };
            let name = &encoding.0[at].name;
            let found = match table.columns.checked_sub(self.wishes.len()) {
                _ if self.preview.names.is_some() && like.schema.column_names.is_some() => {
                    self.names.find(name, |column| self.is_free(column)).first().copied()
                }
                Some(0) => Some(at),
                Some(1) => table.label.map(|label| at - usize::from(label < at)),
                _ => None,
            };
            let lacking = || {
                format!(
                    "the model needs the column {name:?} as its {flag}; --{flag}-column names another"
                )
            };
            self.wishes[found.ok_or_else(lacking)?] = wish;
        }
        Ok(())
    }

    fn follow_names(
        &mut self,
        like: Like<'_>,
        wanted: &[&str],
        wants_label: bool,
    ) -> Result<Vec<usize>, String> {
        // A column that was set aside unasked is still there for a model that needs it.
        let mut taken = Vec::from_iter(
            self.wishes
                .iter()
                .map(|wish| [LABEL, WEIGHT, OFFSET, EXPOSURE, DROPPED].contains(wish)),
        );
        let mut inputs = vec![None; wanted.len()];
        // A name that repeats is matched in order, and exact names come before near ones.
        for exact in [true, false] {
            for (input, name) in inputs.iter_mut().zip(wanted).filter(|(input, _)| input.is_none())
            {
                let free = |column: usize| !taken[column];
                let found = if exact {
                    self.names.exactly(name, free)
                } else {
                    self.names.find(name, free)
                };
                *input = found.first().copied().inspect(|&column| taken[column] = true);
            }
        }
        let inputs = inputs.into_iter().zip(wanted).map(|(input, name)| {
            input.ok_or_else(|| format!("the model needs a column named {name:?}"))
        });
        let inputs: Vec<usize> = inputs.collect::<Result<_, _>>()?;

        let known = like.schema.encoding.iter().flat_map(|encoding| &encoding.0);
        let known = Vec::from_iter(known.map(|field| field.name.clone()));
        let known = Names::new(&known);
        let is_new = |column: usize| known.find(self.preview.name(column), |_| true).is_empty();
        let own_name = like.schema.table.as_ref().and_then(|table| table.label_name.as_deref());
        let by_name = |name, new: bool| {
            self.names
                .find(name, |column| !taken[column] && (!new || is_new(column)))
                .first()
                .copied()
        };
        let label = own_name.and_then(|name| by_name(name, false));
        let label = label.or_else(|| LABEL_NAMES.iter().find_map(|name| by_name(name, true)));
        label.filter(|_| wants_label).inspect(|&column| self.wishes[column] = LABEL);

        let unused = Vec::from_iter(self.free().into_iter().filter(|&column| !taken[column]));
        let extra = Vec::from_iter(unused.iter().filter(|&&column| is_new(column)));
        if let Some(&&first) = extra.first() {
            self.request.listener.notice(format!(
                "{} column(s) that the model does not use were ignored, from {}",
                extra.len(),
                self.preview.describe(first)
            ));
        }
        unused.into_iter().for_each(|column| self.wishes[column] = DROPPED);
        inputs.iter().for_each(|&column| self.wishes[column] = Wish::Any);
        Ok(inputs)
    }

    /// Expects the training file's own layout, with its label column or without, or the inputs alone.
    fn follow_positions(
        &mut self,
        like: Like<'_>,
        wants_label: bool,
    ) -> Result<Vec<usize>, String> {
        let (columns, wanted, free) = (self.wishes.len(), input_count(like), self.free().len());
        if let Some(table) = like.schema.table.as_ref().filter(|_| free > wanted) {
            let added = self.wishes.iter().filter(|wish| [OFFSET, EXPOSURE].contains(wish)).count();
            let absent =
                table.label.filter(|_| columns + 1 == table.columns && free + added == columns);
            if columns == table.columns || absent.is_some() {
                let here = |j: usize| j - usize::from(absent.is_some_and(|label| j > label));
                let label =
                    table.label.filter(|_| absent.is_none() && !self.wishes.contains(&LABEL));
                let label = label.map(|j| (j, if wants_label { LABEL } else { DROPPED }));
                for (column, wish) in table.ignored.iter().map(|&j| (here(j), DROPPED)).chain(label)
                {
                    if column < columns && self.is_free(column) {
                        self.wishes[column] = wish;
                    }
                }
            }
        }
        if wants_label && self.free().len() == wanted + 1 && !self.wishes.contains(&LABEL) {
            self.guess_label()?;
        }
        match self.free() {
            found if found.len() == wanted => Ok(found),
            found => Err(format!(
                "the table has {} columns that could be features, but the model has {wanted}",
                found.len()
            )),
        }
    }
}

/// The number of columns that a model reads.
fn input_count(like: Like<'_>) -> usize {
    like.schema.encoding.as_ref().map_or(like.features, |encoding| encoding.inputs().count())
}
