//! Decides what each column of a table is for: from the options, and from the model if there is one.

mod label;
mod matching;
pub mod plan;

use super::cells::preview::{Names, Preview};
use super::options::{Column, LabelKind, ReadOptions};
use super::request::{Like, Request};
use crate::data::schema::Reading;
use crate::data::table::{Census, Heading, Hint, Reason, Role, Wish};
use label::Guesser;
use plan::{Carried, Plan};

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

pub fn plan(preview: &Preview<'_>, request: &Request<'_>) -> Result<Plan, String> {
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
    let carried = roles.follow_options(options)?;
    let wants_label = options.label.is_none() && options.labels_file.is_none();
    let inputs = match request.like {
        Some(like) => roles.follow_model(like, wants_label)?,
        None if wants_label => roles.guess_label().map(|()| Vec::new())?,
        None => Vec::new(),
    };
    let Roles { wishes, question, .. } = roles;
    let [label, weight] = [LABEL, WEIGHT].map(|role| wishes.iter().position(|wish| *wish == role));
    let declared = |columns: &[usize]| label.is_some_and(|label| columns.contains(&label));
    let label_kind = match request.label_kind() {
        LabelKind::Either if declared(&preview.declared.factors) => LabelKind::Classes,
        kind => kind,
    };
    let heading = |(column, wish)| Heading { name: preview.name(column).into(), wish };
    let headings = wishes.into_iter().enumerate().map(heading).collect();
    Ok(Plan {
        headings,
        named: preview.names.is_some(),
        label,
        weight,
        carried,
        inputs,
        question,
        mark: Hint::None,
        label_kind,
        label_is_amount: declared(&preview.declared.amounts),
        reading: Reading {
            charset: options.encoding.clone(),
            gaps: request.gap_words(),
            ..Reading::default()
        },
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
            let is_factor = || {
                let words = cells(column);
                2 * words.distinct() <= rows && !Census::of(&words).holds_numbers()
            };
            // Rows for a model may have no more than gaps in one of its columns.
            let spare = names.is_some()
                || self.request.like.is_none_or(|like| {
                    let trained = like.schema.table.as_ref().map_or(0, |table| table.columns);
                    columns > input_count(like) && columns != trained
                });
            if name.is_empty() && (names.is_some() || at_edge) && spare && rows > 1 && is_empty() {
                self.wishes[column] = left_out(Reason::Empty);
            } else if column == 0
                && names.is_some()
                && matches!(name, "" | "Unnamed: 0")
                && !is_factor()
                || name.starts_with("__index_level_")
            {
                self.wishes[column] = left_out(Reason::RowNumbers);
            }
        }
    }

    fn follow_options(&mut self, options: &ReadOptions) -> Result<Carried, String> {
        let (preview, usable) = (self.preview, self.free());
        let all = |list: &[Column]| {
            let found = list.iter().map(|given| preview.find_all(given, &self.names, &usable));
            found.collect::<Result<Vec<_>, _>>().map(|found| found.concat())
        };
        let one = |given: &Option<Column>| -> Result<Vec<usize>, String> {
            given.iter().map(|given| preview.find(given, &self.names, &usable)).collect()
        };
        let (groups, cluster) = (one(&options.groups)?.pop(), one(&options.cluster)?.pop());
        let carried = Carried { groups, cluster, copied: all(self.request.copied)? };
        let given = [
            (Ok(groups.into_iter().chain(cluster).collect()), DROPPED),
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
        Ok(carried)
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
}

/// The number of columns that a model reads.
fn input_count(like: Like<'_>) -> usize {
    like.schema.encoding.as_ref().map_or(like.features, |encoding| encoding.inputs().count())
}
