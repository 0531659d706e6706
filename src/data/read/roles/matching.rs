//! Finds the columns of a model's training file in another table.

use std::collections::BTreeMap;

use super::{DROPPED, EXPOSURE, LABEL, OFFSET, Roles, WEIGHT, input_count};
use crate::data::Schema;
use crate::data::read::cells::preview::{LABEL_NAMES, Names};
use crate::data::read::request::Like;
use crate::data::table::{Role, Wish};

/// A column of the training file.
struct Trained<'a> {
    /// A model of version 1 does not know those of the columns that it left out.
    name: Option<&'a str>,
    /// [`Wish::Any`] for an input.
    wish: Wish,
}

fn trained(schema: &Schema) -> Vec<Trained<'_>> {
    if let Some(encoding) = &schema.encoding {
        let wish =
            |role: &Role| if role.is_input() { Wish::Any } else { Wish::Settled(role.clone()) };
        return encoding
            .0
            .iter()
            .map(|field| Trained { name: Some(&field.name), wish: wish(&field.role) })
            .collect();
    }
    let mut inputs = schema
        .column_names
        .iter()
        .flatten()
        .map(|name| Trained { name: Some(name), wish: Wish::Any });
    let Some(table) = &schema.table else { return inputs.collect() };
    let column = |at: usize| match table.label == Some(at) {
        true => Some(Trained { name: table.label_name.as_deref(), wish: LABEL }),
        false if table.ignored.contains(&at) => Some(Trained { name: None, wish: DROPPED }),
        false => inputs.next(),
    };
    (0..table.columns).filter_map(column).collect()
}

impl Roles<'_> {
    /// Finds a model's inputs by name if both have names, and else by position.
    pub(super) fn follow_model(
        &mut self,
        like: Like<'_>,
        wants_label: bool,
    ) -> Result<Vec<usize>, String> {
        let trained = trained(like.schema);
        if like.schema.column_names.is_none() || self.preview.names.is_none() {
            let label = like.schema.table.as_ref().and_then(|table| table.label);
            let place = |at: usize| match trained.len().checked_sub(self.wishes.len())? {
                0 => Some(at),
                1 => label.map(|label| at - usize::from(label < at)),
                _ => None,
            };
            self.follow_offsets(&trained, &Vec::from_iter((0..trained.len()).map(place)))?;
            return self.follow_positions(like, wants_label);
        }
        let places = self.places_by_name(&trained)?;
        self.follow_offsets(&trained, &places)?;
        self.follow_names(&trained, &places, wants_label)
    }

    /// Whether the options have given a column a use, so that it is none of the model's.
    fn is_taken(&self, column: usize) -> bool {
        [LABEL, WEIGHT, OFFSET, EXPOSURE, DROPPED].contains(&self.wishes[column])
    }

    /// Whether the table must have a column of the training file.
    fn needs(&self, column: &Trained<'_>) -> bool {
        column.wish == Wish::Any
            || [OFFSET, EXPOSURE].contains(&column.wish) && !self.wishes.contains(&column.wish)
    }

    /// Where the table has each column of the training file. Exact names come before near ones.
    fn places_by_name(&self, trained: &[Trained<'_>]) -> Result<Vec<Option<usize>>, String> {
        let stands = |(at, own): (usize, &Trained<'_>)| {
            own.name.is_none_or(|name| name == self.preview.name(at))
                && !(self.needs(own) && self.is_taken(at))
        };
        if trained.len() == self.wishes.len() && trained.iter().enumerate().all(stands) {
            return Ok((0..trained.len()).map(Some).collect());
        }
        let mut namesakes = BTreeMap::<_, Vec<_>>::new();
        for (at, own) in trained.iter().enumerate() {
            own.name.inspect(|&name| namesakes.entry(name).or_default().push(at));
        }
        let (mut places, mut is_used) = (vec![None; trained.len()], vec![false; self.wishes.len()]);
        // A near name goes to a column that the model needs before it goes to another.
        for (exact, needed) in [(true, true), (true, false), (false, true), (false, false)] {
            for (name, ours) in &namesakes {
                if ours.iter().any(|&at| self.needs(&trained[at])) != needed
                    || ours.iter().any(|&at| places[at].is_some())
                {
                    continue;
                }
                let free = |column: usize| !is_used[column];
                let theirs = if exact {
                    self.names.exactly(name, free)
                } else {
                    self.names.find(name, free)
                };
                for (at, column) in self.pair_up(trained, ours, &theirs)? {
                    (places[at], is_used[column]) = (Some(column), true);
                }
            }
        }
        Ok(places)
    }

    /// Pairs the columns of one name by their order. The table may lack the label, or all that the model does not
    /// need. If it lacks others, there is no telling which.
    fn pair_up(
        &self,
        trained: &[Trained<'_>],
        ours: &[usize],
        theirs: &[usize],
    ) -> Result<Vec<(usize, usize)>, String> {
        let some = |test: &dyn Fn(&Trained<'_>) -> bool| {
            Vec::from_iter(ours.iter().copied().filter(|&at| test(&trained[at])))
        };
        let free = Vec::from_iter(theirs.iter().copied().filter(|&column| !self.is_taken(column)));
        let (unlabelled, needed) = (some(&|own| own.wish != LABEL), some(&|own| self.needs(own)));
        let pairs = |ours: &[usize], theirs: &[usize]| {
            Vec::from_iter(ours.iter().copied().zip(theirs.iter().copied()))
        };
        let is_sound =
            |&(at, column): &(usize, usize)| !(self.needs(&trained[at]) && self.is_taken(column));
        for (ours, theirs) in [(ours, theirs), (&needed, &free), (&unlabelled, &free)] {
            if ours.len() == theirs.len() && pairs(ours, theirs).iter().all(is_sound) {
                return Ok(pairs(ours, theirs));
            }
        }
        if needed.is_empty() || needed.len() == ours.len() || free.len() < needed.len() {
            return Ok(pairs(if needed.is_empty() { ours } else { &needed }, &free));
        }
        Err(format!(
            "{} columns are named {:?}, but the training file had {}, of which the model reads {}; --drop the others by number",
            free.len(),
            trained[ours[0]].name.unwrap_or_default(),
            ours.len(),
            needed.len()
        ))
    }

    /// Marks the columns that the model adds to its score, unless the options named them.
    fn follow_offsets(
        &mut self,
        trained: &[Trained<'_>],
        places: &[Option<usize>],
    ) -> Result<(), String> {
        for (own, place) in trained.iter().zip(places).filter(|(own, _)| own.wish != Wish::Any) {
            if self.needs(own) {
                let (name, flag) = (
                    own.name.unwrap_or_default(),
                    if own.wish == OFFSET { "offset" } else { "exposure" },
                );
                let lacking = format!(
                    "the model needs the column {name:?} as its {flag}; --{flag}-column names another"
                );
                self.wishes[place.ok_or(lacking)?] = own.wish.clone();
            }
        }
        Ok(())
    }

    fn follow_names(
        &mut self,
        trained: &[Trained<'_>],
        places: &[Option<usize>],
        wants_label: bool,
    ) -> Result<Vec<usize>, String> {
        let with_wish =
            |wish: Wish| trained.iter().zip(places).filter(move |(own, _)| own.wish == wish);
        let input = |(own, place): (&Trained<'_>, &Option<usize>)| {
            place.ok_or_else(|| {
                format!(
                    "the model needs a column named {:?}; add it, or give its column that name",
                    own.name.unwrap_or_default()
                )
            })
        };
        let inputs: Vec<usize> = with_wish(Wish::Any).map(input).collect::<Result<_, _>>()?;

        let known = Vec::from_iter(trained.iter().filter_map(|own| own.name.map(String::from)));
        let (known, mut is_new) = (Names::new(&known), vec![true; self.wishes.len()]);
        places.iter().flatten().for_each(|&column| is_new[column] = false);
        let is_unknown = |column: usize| {
            is_new[column] && known.find(self.preview.name(column), |_| true).is_empty()
        };
        let by_name = |name: &&str| {
            self.names
                .find(name, |column| is_unknown(column) && !self.is_taken(column))
                .first()
                .copied()
        };
        let label =
            with_wish(LABEL).find_map(|(_, place)| *place).filter(|&column| !self.is_taken(column));
        let label = label.or_else(|| LABEL_NAMES.iter().find_map(by_name)).filter(|_| wants_label);
        let extra = Vec::from_iter(
            self.free().into_iter().filter(|&column| is_new[column] && Some(column) != label),
        );
        if let Some(&first) = extra.first() {
            self.request.listener.notice(format!(
                "{} column(s) that the model does not use were ignored, from {}",
                extra.len(),
                self.preview.describe(first)
            ));
        }
        self.free().into_iter().for_each(|column| self.wishes[column] = DROPPED);
        label.inspect(|&column| self.wishes[column] = LABEL);
        // A column that was set aside unasked is still there for a model that needs it.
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
                "the table has {} columns that could be features, but the model has {wanted}; --drop leaves out any others",
                found.len()
            )),
        }
    }
}
