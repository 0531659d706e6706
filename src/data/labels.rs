//! Class labels.

use std::collections::HashMap;

use super::limits;
use crate::Result;
use crate::core::ensure;

/// The class of each row, and the names of the classes. The last of two classes is the positive
/// one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Labels {
    indices: Vec<u32>,
    classes: Vec<String>,
}

impl Labels {
    /// Other rows of the same classes.
    pub(crate) fn with_indices(&self, indices: Vec<u32>) -> Self {
        Self { indices, classes: self.classes.clone() }
    }

    pub(super) const NONE: Self = Self { indices: Vec::new(), classes: Vec::new() };

    /// Labels given as positions in `classes`, whose order is kept.
    ///
    /// # Errors
    /// If an index names no class, or there are too many classes.
    pub fn from_indices(indices: Vec<u32>, classes: Vec<String>) -> Result<Self> {
        ensure!(
            classes.len() <= limits::CLASSES,
            "{} classes are over the limit of {}",
            classes.len(),
            limits::CLASSES
        );
        let highest = indices.iter().copied().fold(0, u32::max);
        ensure!(
            indices.is_empty() || (highest as usize) < classes.len(),
            "label {highest} names none of the {} classes",
            classes.len()
        );
        Ok(Self { indices, classes })
    }

    /// Labels given by name. Classes are sorted, as numbers if all are numbers; `1` and `1.0` are
    /// then one class, spelled the shorter way.
    ///
    /// # Errors
    /// If there are too many classes, or the labels look like a regression target.
    pub fn from_names(names: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Self> {
        let mut spellings = Spellings::default();
        let ids =
            names.into_iter().map(|name| spellings.id(name.as_ref())).collect::<Result<_>>()?;
        Self::from_spellings(ids, &spellings.list, &spellings.list)
    }

    /// Labels given as numbers, with classes in ascending order.
    ///
    /// # Errors
    /// As [`Self::from_names`], and if a number is not finite.
    pub fn from_numbers(numbers: impl IntoIterator<Item = f64>) -> Result<Self> {
        let (ids, spellings) = Spellings::of_numbers(numbers)?;
        Self::from_spellings(ids, &spellings.list, &spellings.list)
    }

    /// `ids` are positions in `spellings`. The classes are those of `all`, which includes them.
    pub(crate) fn from_spellings(
        mut ids: Vec<u32>,
        spellings: &[String],
        all: &[String],
    ) -> Result<Self> {
        let mut classes = all.to_vec();
        let numeric = classes.iter().all(|class| as_number(class).is_some());
        let number = |class: &str| as_number(class).filter(|_| numeric).unwrap_or_default();
        let order =
            |a: &str, b: &str| if numeric { number(a).total_cmp(&number(b)) } else { a.cmp(b) };
        classes.sort_by(|a, b| order(a, b).then((a.len(), a).cmp(&(b.len(), b))));
        classes.dedup_by(|a, b| order(a, b).is_eq());
        let class =
            |name: &String| classes.partition_point(|class| order(class, name).is_lt()) as u32;
        let class_of: Vec<u32> = spellings.iter().map(class).collect();
        ids.iter_mut().for_each(|id| *id = class_of[*id as usize]);
        Self::from_indices(ids, classes)
    }

    /// For each row, the position of its class in [`Self::classes`].
    pub fn indices(&self) -> &[u32] {
        &self.indices
    }

    /// The names of the classes.
    pub fn classes(&self) -> &[String] {
        &self.classes
    }

    /// The position of each of its classes among those of a model.
    pub(crate) fn places_among(&self, classes: &[String]) -> Result<Vec<usize>> {
        let unknown = |name| {
            crate::Error::Invalid(format!(
                "the label {name:?} is not one of the model's classes, {:?}",
                &classes[..classes.len().min(12)]
            ))
        };
        let place = |name: &String| find_class(classes, name).ok_or_else(|| unknown(name.clone()));
        self.classes.iter().map(place).collect()
    }
}

/// The number that a label spells, if `f64` holds it well enough to tell it from others.
pub(crate) fn as_number(label: &str) -> Option<f64> {
    // Adding zero turns -0 into 0.
    label.parse::<f64>().ok().filter(|number| number.abs() < 9e15).map(|number| number + 0.0)
}

/// The position among `classes` of the one that `label` spells.
pub(crate) fn find_class(classes: &[String], label: &str) -> Option<usize> {
    classes.iter().position(|class| class == label).or_else(|| {
        let number = as_number(label)?;
        classes.iter().position(|class| as_number(class) == Some(number))
    })
}

/// The distinct spellings of labels, numbered in order of appearance.
#[derive(Debug, Default)]
pub(crate) struct Spellings {
    pub list: Vec<String>,
    ids: HashMap<String, u32>,
    fractional: usize,
}

impl Spellings {
    /// More distinct fractions than this are measurements, not classes.
    const FRACTIONS: usize = 20;

    pub fn of_numbers(numbers: impl IntoIterator<Item = f64>) -> Result<(Vec<u32>, Self)> {
        let (mut spellings, mut known) = (Self::default(), Vec::<(f64, u32)>::new());
        let id = |(row, number): (usize, f64)| {
            ensure!(number.is_finite(), "the label of row {row} (counted from 0) is {number}");
            let at = known.partition_point(|&(known, _)| known < number);
            if known.get(at).is_none_or(|&(known, _)| known != number) {
                known.insert(at, (number, spellings.id(&(number + 0.0).to_string())?));
            }
            Ok(known[at].1)
        };
        let ids = numbers.into_iter().enumerate().map(id).collect::<Result<_>>()?;
        Ok((ids, spellings))
    }

    pub fn id(&mut self, label: &str) -> Result<u32> {
        if let Some(&id) = self.ids.get(label) {
            return Ok(id);
        }
        self.fractional +=
            usize::from(as_number(label).is_some_and(|number| number.fract() != 0.0));
        ensure!(
            self.fractional <= Self::FRACTIONS,
            "the labels have over {} distinct fractional values, such as {label}: \
             this looks like a regression target or the wrong column",
            Self::FRACTIONS
        );
        ensure!(
            self.list.len() < limits::CLASSES,
            "the labels have more than the limit of {} classes: \
             this looks like a regression target or the wrong column",
            limits::CLASSES
        );
        self.ids.insert(label.into(), self.list.len() as u32);
        self.list.push(label.into());
        Ok(self.list.len() as u32 - 1)
    }
}
