//! Decides what each column of a table is for.

use std::collections::{HashMap, HashSet};

use super::LABEL_NAMES;
use super::dialect::is_missing;
use super::survey::Survey;
use crate::data::Schema;
use crate::data::dataset::TableSchema;
use crate::data::read::{Column, Like, ReadOptions};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Role {
    /// With its position among the features.
    Feature(usize),
    Label,
    Weight,
    Ignored,
    /// Has no name and no values, as after a delimiter that ends each line.
    Empty,
}

/// More distinct values than this make a column an unlikely label, unless it is named as one.
const LIKELY_CLASSES: usize = 100;

pub(super) struct Roles<'a> {
    survey: &'a Survey<'a>,
    /// `None` while undecided.
    roles: Vec<Option<Role>>,
    pub notices: Vec<String>,
}

impl<'a> Roles<'a> {
    pub fn assign(
        survey: &'a Survey<'a>,
        options: &ReadOptions,
        like: Option<Like<'_>>,
    ) -> Result<Self, String> {
        let mut this = Self { survey, roles: vec![None; survey.columns], notices: Vec::new() };
        this.set_aside_unnamed();
        let given = (options.drop.iter().map(|column| (column, Role::Ignored)))
            .chain(options.label.iter().map(|column| (column, Role::Label)))
            .chain(options.weight.iter().map(|column| (column, Role::Weight)));
        let given = given
            .map(|(column, role)| Ok((this.find(column)?, role)))
            .collect::<Result<Vec<_>, String>>()?;
        for &(column, role) in &given {
            if given.iter().any(|&(other, other_role)| other == column && other_role != role) {
                return Err(format!("{} was given two uses", this.describe(column)));
            }
            this.roles[column] = Some(role);
        }
        let wants_label = options.label.is_none() && options.labels_file.is_none();
        match like {
            Some(like) => this.follow(like, wants_label)?,
            None if wants_label => this.guess_label()?,
            None => {}
        }
        for (feature, column) in this.undecided().into_iter().enumerate() {
            this.roles[column] = Some(Role::Feature(feature));
        }
        if !this.list().iter().any(|role| matches!(role, Role::Feature(_))) {
            return Err("the table has no column of features".into());
        }
        Ok(this)
    }

    pub fn list(&self) -> Vec<Role> {
        self.roles.iter().flatten().copied().collect()
    }

    pub fn schema(&self) -> Schema {
        let having = |wanted: fn(Role) -> bool| {
            (0..self.roles.len()).filter(move |&j| self.roles[j].is_some_and(wanted))
        };
        let label = having(|role| role == Role::Label).next();
        let features = having(|role| matches!(role, Role::Feature(_)));
        let table = TableSchema {
            columns: self.roles.len(),
            label,
            label_name: label.and_then(|j| self.name(j)).map(String::from),
            ignored: having(|role| !matches!(role, Role::Feature(_) | Role::Label)).collect(),
        };
        let column_names =
            self.survey.names.as_ref().map(|names| features.map(|j| names[j].clone()).collect());
        Schema { index_base: None, column_names, table: Some(table) }
    }

    fn name(&self, column: usize) -> Option<&'a str> {
        self.survey.names.as_ref().map(|names| names[column].as_str())
    }

    fn describe(&self, column: usize) -> String {
        super::describe(self.survey.names.as_deref(), column)
    }

    fn undecided(&self) -> Vec<usize> {
        (0..self.roles.len()).filter(|&j| self.roles[j].is_none()).collect()
    }

    fn set_aside_unnamed(&mut self) {
        let records = &self.survey.records;
        for j in 0..self.roles.len() {
            let at_edge = self.name(j).map_or(j == 0 || j + 1 == self.roles.len(), str::is_empty);
            if at_edge
                && records.len() > 1
                && records.iter().all(|record| record.fields[j].is_empty())
            {
                self.roles[j] = Some(Role::Empty);
            } else if j == 0 && matches!(self.name(j), Some("" | "Unnamed: 0")) {
                self.roles[j] = Some(Role::Ignored);
                self.notices.push(
                    "the unnamed first column was taken for row numbers, and left out".into(),
                );
            }
        }
    }

    /// The undecided columns with this name, or else with this name in another case.
    fn named(&self, wanted: &str) -> Vec<usize> {
        let matching = |same: &dyn Fn(&str) -> bool| {
            Vec::from_iter(self.undecided().into_iter().filter(|&j| self.name(j).is_some_and(same)))
        };
        let exact = matching(&|name| name == wanted);
        if exact.is_empty() {
            matching(&|name| name.to_lowercase() == wanted.to_lowercase())
        } else {
            exact
        }
    }

    fn find(&self, column: &Column) -> Result<usize, String> {
        let (undecided, count) = (self.undecided(), self.roles.len());
        let none = || "the table has no columns with values".to_string();
        match column {
            Column::First => undecided.first().copied().ok_or_else(none),
            Column::Last => undecided.last().copied().ok_or_else(none),
            Column::Number(number @ 1..) if *number <= count => Ok(number - 1),
            Column::Number(number) => {
                Err(format!("there is no column {number}: they count from 1 to {count}"))
            }
            Column::Name(name) => match (&self.named(name)[..], &self.survey.names) {
                ([column], _) => Ok(*column),
                ([], None) => {
                    Err(format!("the table has no header, so give column {name:?} by its number"))
                }
                ([], Some(names)) => Err(format!(
                    "no column is named {name:?}; the first are {:?}",
                    &names[..count.min(12)]
                )),
                _ => Err(format!("several columns are named {name:?}; give one by its number")),
            },
        }
    }

    fn could_be_label(&self, column: usize) -> bool {
        let Survey { records, dialect, complete, .. } = self.survey;
        let fields = records
            .iter()
            .map(|record| &record.fields[column][..])
            .filter(|field| !is_missing(field));
        let distinct: HashSet<&[u8]> = fields.collect();
        distinct
            .iter()
            .all(|field| dialect.number(field).is_none_or(|number| number.fract() == 0.0))
            && distinct.len() <= (records.len() / 2).clamp(2, LIKELY_CLASSES)
            && (distinct.len() > 1 || !complete)
    }

    fn guess_label(&mut self) -> Result<(), String> {
        // A y may be a coordinate, so it yields to the other names.
        let by_name =
            |names: &[&str]| Vec::from_iter(names.iter().flat_map(|name| self.named(name)));
        let (mut candidates, mut reason) = (by_name(&LABEL_NAMES[..3]), "by its name");
        if candidates.is_empty() {
            candidates = by_name(&LABEL_NAMES[3..]);
        }
        if candidates.is_empty() {
            let undecided = self.undecided();
            candidates.extend(
                [undecided.first(), undecided.last()]
                    .into_iter()
                    .flatten()
                    .filter(|&&j| self.could_be_label(j)),
            );
            candidates.dedup();
            reason = "as only it, of the first and the last, holds a few classes";
        }
        let [label] = candidates[..] else {
            let found = Vec::from_iter(candidates.iter().map(|&j| self.describe(j))).join(" or ");
            let found = if found.is_empty() {
                "neither the first nor the last column looks like classes (a regression target does not)".into()
            } else {
                format!("it could be {found}")
            };
            return Err(format!(
                "which column is the label? {found}; say so with --label NAME|NUMBER|first|last"
            ));
        };
        self.roles[label] = Some(Role::Label);
        self.notices.push(format!("the label is {}, {reason}", self.describe(label)));
        Ok(())
    }

    /// Finds a model's features by name if both have names, and else by position.
    fn follow(&mut self, like: Like<'_>, wants_label: bool) -> Result<(), String> {
        let table = like.schema.table.as_ref();
        if let (Some(wanted), Some(_)) = (&like.schema.column_names, &self.survey.names) {
            self.match_names(wanted)?;
            let names =
                table.and_then(|table| table.label_name.as_deref()).into_iter().chain(LABEL_NAMES);
            if let Some(label) =
                names.filter(|_| wants_label).find_map(|name| self.named(name).first().copied())
            {
                self.roles[label] = Some(Role::Label);
            }
            let extra = self.undecided();
            if let Some(&first) = extra.first() {
                self.notices.push(format!(
                    "{} column(s) that the model does not use were ignored, from {}",
                    extra.len(),
                    self.describe(first)
                ));
            }
            extra.into_iter().for_each(|j| self.roles[j] = Some(Role::Ignored));
            return Ok(());
        }

        // The training file's own layout, with its label column or without.
        let columns = self.roles.len();
        if let Some(table) = table.filter(|_| self.undecided().len() > like.features) {
            let absent = table
                .label
                .filter(|_| columns + 1 == table.columns && self.undecided().len() == columns);
            if columns == table.columns || absent.is_some() {
                let here = |j: usize| j - usize::from(absent.is_some_and(|label| j > label));
                let label = table
                    .label
                    .filter(|_| absent.is_none() && !self.roles.contains(&Some(Role::Label)));
                let unused = table.ignored.iter().map(|&j| (here(j), Role::Ignored));
                for (j, role) in unused.chain(
                    label.map(|j| (j, if wants_label { Role::Label } else { Role::Ignored })),
                ) {
                    if let Some(slot) = self.roles.get_mut(j) {
                        slot.get_or_insert(role);
                    }
                }
            }
        }
        if wants_label
            && self.undecided().len() == like.features + 1
            && !self.roles.contains(&Some(Role::Label))
        {
            self.guess_label()?;
        }
        match self.undecided().len() {
            found if found == like.features => Ok(()),
            found => Err(format!(
                "the table has {found} columns that could be features, but the model has {}",
                like.features
            )),
        }
    }

    /// A name that repeats is matched in order.
    fn match_names(&mut self, wanted: &[String]) -> Result<(), String> {
        let mut columns: HashMap<&str, Vec<usize>> = HashMap::new();
        for j in self.undecided().into_iter().rev() {
            columns.entry(self.name(j).unwrap_or_default()).or_default().push(j);
        }
        let exact: Vec<_> =
            wanted.iter().map(|name| columns.get_mut(name.as_str()).and_then(Vec::pop)).collect();
        for (feature, column) in exact.iter().enumerate() {
            column.inspect(|&j| self.roles[j] = Some(Role::Feature(feature)));
        }
        for (feature, name) in
            wanted.iter().enumerate().filter(|&(feature, _)| exact[feature].is_none())
        {
            let column = self
                .named(name)
                .first()
                .copied()
                .ok_or_else(|| format!("the model needs a column named {name:?}"))?;
            self.roles[column] = Some(Role::Feature(feature));
        }
        Ok(())
    }
}
