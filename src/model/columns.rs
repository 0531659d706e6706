//! Matches a model to the columns of other data.

use std::borrow::Cow;
use std::collections::HashMap;

use super::Model;
use crate::data::Schema;
#[cfg(feature = "io")]
use crate::data::read::{Like, read_like};
use crate::{Error, Result};

#[cfg(feature = "io")]
impl crate::Dataset<'static> {
    /// As [`Self::read`], for data to test `model` on. They get its features: by name where both have
    /// names, and with its encoding and its index base.
    ///
    /// # Errors
    /// As [`Self::read`], and if the file lacks a column that the model reads.
    pub fn read_for(
        model: &Model,
        path: impl AsRef<std::path::Path>,
        options: &crate::ReadOptions,
    ) -> Result<(Self, Vec<String>)> {
        read_like(path.as_ref(), options, Some(model.like()))
    }
}

impl Model {
    #[cfg(feature = "io")]
    pub(crate) fn like(&self) -> Like<'_> {
        let classes = (!self.classes.is_empty()).then_some(&self.classes[..]);
        Like { schema: &self.schema, features: self.features(), classes }
    }

    /// The model with its weights moved to the features of the same names in `schema`, to start a
    /// fit from. A feature that it lacks gets the weight 0.
    pub(crate) fn aligned(&self, schema: &Schema) -> Result<Cow<'_, Self>> {
        let (Some(ours), Some(theirs)) = (self.schema.feature_names(), schema.feature_names())
        else {
            return Ok(Cow::Borrowed(self));
        };
        let sources = match_names(&ours, &theirs);
        // Columns that were only renamed stay where they are.
        let in_place = |(at, source): (usize, &Option<usize>)| source.is_none_or(|from| from == at);
        let plain = self.schema.is_plain() && schema.is_plain();
        if ours == theirs
            || plain && ours.len() == theirs.len() && sources.iter().enumerate().all(in_place)
        {
            return Ok(Cow::Borrowed(self));
        }
        let owned = |schema: &Schema| {
            Vec::from_iter(schema.input_names().into_iter().flatten().map(String::from))
        };
        let needed = owned(&self.schema);
        if let Some(lacked) = match_names(&owned(schema), &needed).iter().position(Option::is_none)
        {
            return Err(Error::Invalid(format!(
                "the starting model has a column named {:?}, which these data lack",
                needed[lacked]
            )));
        }
        let mut layers = self.layers();
        for unit in &mut layers[0].weights {
            *unit = sources.iter().map(|source| source.map_or(0.0, |from| unit[from])).collect();
        }
        let moved = Self::from_layers(self.problem(), self.classes.clone(), &layers)?;
        Ok(Cow::Owned(moved.with_activation(self.shape.activation)))
    }
}

/// For each of `wanted`, its position in `names`. A name that repeats is matched in order, and one
/// that is not there may match in another case.
fn match_names(names: &[String], wanted: &[String]) -> Vec<Option<usize>> {
    let (mut found, mut taken) = (vec![None; wanted.len()], vec![false; names.len()]);
    for fold in [str::to_string, str::to_lowercase] {
        let mut free = HashMap::<_, Vec<_>>::new();
        for at in (0..names.len()).rev().filter(|&at| !taken[at]) {
            free.entry(fold(&names[at])).or_default().push(at);
        }
        for (found, name) in found.iter_mut().zip(wanted).filter(|(found, _)| found.is_none()) {
            *found = free.get_mut(&fold(name)).and_then(Vec::pop).inspect(|&at| taken[at] = true);
        }
    }
    found
}
