//! A fitted model.

use crate::data::Schema;
use crate::problem::Shape;

/// A fitted classifier, in the units of the input features.
#[derive(Clone, Debug, PartialEq)]
pub struct Model {
    shape: Shape,
    classes: Vec<String>,
    schema: Schema,
    /// Laid out as [`Shape`] says.
    parameters: Vec<f64>,
}

impl Model {
    pub(crate) fn new(
        shape: Shape,
        classes: Vec<String>,
        schema: Schema,
        parameters: Vec<f64>,
    ) -> Self {
        Self { shape, classes, schema, parameters }
    }

    pub(crate) fn shape(&self) -> Shape {
        self.shape
    }

    pub(crate) fn parameters(&self) -> &[f64] {
        &self.parameters
    }
}
