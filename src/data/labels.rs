//! Class labels.

use super::limits;
use crate::Result;
use crate::error::ensure;

/// The class of each row, and the names of the classes. The last of two classes is the positive
/// one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Labels {
    indices: Vec<u32>,
    classes: Vec<String>,
}

impl Labels {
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

    /// For each row, the position of its class in [`Self::classes`].
    pub fn indices(&self) -> &[u32] {
        &self.indices
    }

    /// The names of the classes.
    pub fn classes(&self) -> &[String] {
        &self.classes
    }
}
