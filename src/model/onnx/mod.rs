//! A model as an ONNX graph in `f32`, of operators that every runtime has.

mod messages;

use prost::Message;

use self::messages::{Entry, Graph, OperatorSet};
use super::{Foreign, Layer, Model};
use crate::core::ensure;
use crate::core::vector::dot;
use crate::data::table::{Encoding, quote};
use crate::{Activation, Result};

/// These are of 2020, so that old runtimes open the file.
const IR_VERSION: i64 = 7;
const OPERATOR_SET: i64 = 13;
/// The largest error in a score that is not worth a warning, as a share of the score or of 1.
const TOLERATED: f64 = 1e-4;

impl Model {
    /// The bytes of an ONNX file, and a warning if single precision may change the scores.
    ///
    /// Its inputs are `features`, and `offset` if the model adds a column to its score. Its outputs are `scores`, and
    /// `probabilities` or `means` where the model has them. Each is a matrix of `f32` with a row for each example.
    ///
    /// # Errors
    /// If a weight is outside the range of `f32`.
    pub fn to_onnx(&self) -> Result<(Vec<u8>, Option<String>)> {
        let (mut graph, mut layers) = (Graph::named("astr"), self.layers());
        let mut value = graph.input("features", self.features());
        // Values far from zero would lose more digits in each sum, so their origins are taken off first.
        if !self.schema.origins.is_empty() {
            let origins = Vec::from_iter(
                self.schema
                    .origins
                    .of_each(self.features())
                    .iter()
                    .map(|&origin| f64::from(origin as f32)),
            );
            let Layer { weights, biases } = &mut layers[0];
            weights.iter().zip(biases).for_each(|(unit, bias)| *bias += dot(unit, &origins));
            let origins = graph.constant([1, self.features()], origins.into_iter());
            value = graph.apply("Sub", &[&value, &origins]);
        }
        let is_held = |&number: &f64| (number as f32).is_finite();
        ensure!(
            layers.iter().all(|layer| layer
                .weights
                .iter()
                .flatten()
                .chain(&layer.biases)
                .all(is_held)),
            "a weight is too large for ONNX's f32; give the columns or the target in other units, and train again"
        );
        for (depth, Layer { weights, biases }) in layers.iter().enumerate() {
            if depth > 0 {
                value = graph.apply(operator(self.shape.activation), &[&value]);
            }
            let (inputs, units) = (weights[0].len(), weights.len());
            let transposed = graph.constant(
                [inputs, units],
                (0..inputs).flat_map(|j| weights.iter().map(move |unit| unit[j])),
            );
            let biases = graph.constant([1, units], biases.iter().copied());
            value = graph.apply("Gemm", &[&value, &transposed, &biases]);
        }
        if self.schema.encoding.as_ref().is_some_and(Encoding::has_offsets) {
            let offset = graph.input("offset", 1);
            value = graph.apply("Add", &[&value, &offset]);
        }
        graph.output("scores", &value, self.outputs());
        self.add_predictions(&mut graph, &value);

        let entry = |key: &str, value: serde_json::Value| Entry {
            key: key.into(),
            value: value.to_string(),
        };
        let mut metadata_props = vec![entry("classes", self.classes.clone().into())];
        if let Some(encoding) = &self.schema.encoding {
            metadata_props.extend([
                entry("features", self.feature_names().into()),
                entry("columns", serde_json::json!(encoding)),
            ]);
        }
        let file = messages::Model {
            ir_version: IR_VERSION,
            producer_name: "astr".into(),
            graph: Some(graph),
            opset_import: vec![OperatorSet { version: OPERATOR_SET }],
            metadata_props,
        };
        Ok((file.encode_to_vec(), self.doubt_about_f32()))
    }

    fn add_predictions(&self, graph: &mut Graph, scores: &str) {
        let classes = self.classes.len();
        if classes == 0 {
            let means =
                graph.apply(if self.has_log_link() { "Exp" } else { "Identity" }, &[scores]);
            return graph.output("means", &means, 1);
        }
        let probabilities = match (self.outputs(), self.foreign) {
            _ if !self.has_probabilities() => return,
            // A lone score is that of the second class, beside 0 for the first.
            (1, _) => {
                let spread = graph.constant([1, 2], [0.0, 1.0].into_iter());
                let both = graph.apply("MatMul", &[scores, &spread]);
                graph.apply("Softmax", &[&both])
            }
            (_, Some(Foreign::OneVsRest)) => {
                let (each, ones) = (
                    graph.apply("Sigmoid", &[scores]),
                    graph.constant([classes, 1], (0..classes).map(|_| 1.0)),
                );
                let sum = graph.apply("MatMul", &[&each, &ones]);
                graph.apply("Div", &[&each, &sum])
            }
            _ => graph.apply("Softmax", &[scores]),
        };
        graph.output("probabilities", &probabilities, classes);
    }

    fn has_log_link(&self) -> bool {
        self.shape.loss().mean(0.0) == 1.0
    }

    /// Judges the rounding of the inputs by a typical row, which has the training means.
    fn doubt_about_f32(&self) -> Option<String> {
        let mut typical = self.schema.origins.of_each(self.features());
        for (field, feature) in self.schema.encoding.iter().flat_map(Encoding::inputs) {
            typical[feature] =
                field.role.quantity().and_then(|own| own.mean).unwrap_or(typical[feature]);
        }
        let is_in_units = self.shape.is_linear() && self.classes.is_empty() && !self.has_log_link();
        let of_unit = |unit: &[f64]| {
            let error = |j: usize| f64::from(f32::EPSILON) / 2.0 * (unit[j] * typical[j]).abs();
            let worst = (0..self.features()).max_by(|&a, &b| error(a).total_cmp(&error(b)))?;
            let score = unit[self.features()] + dot(&unit[..self.features()], &typical);
            // A target in small units has small errors too, but a column that needs an origin is never held by f32.
            let least =
                if self.schema.origins.of(worst) != 0.0 && score != 0.0 { 0.0 } else { 1.0 };
            let (total, scale) = (
                (0..self.features()).map(error).sum::<f64>(),
                if is_in_units { score.abs().max(least) } else { 1.0 },
            );
            (total > TOLERATED * scale).then_some((worst, total))
        };
        let units = self.parameters[..self.shape.first_layer()].chunks(self.shape.stride());
        let (feature, error) = units.filter_map(of_unit).max_by(|a, b| a.1.total_cmp(&b.1))?;
        Some(format!(
            "rounding the features to f32 may change {} by {error:.0e}, mostly through {}, whose values are about {:.3e}; \
             subtract a constant from that column, and train again",
            if self.shape.is_linear() { "a score" } else { "the input of a hidden unit" },
            quote(&self.feature_names()[feature]),
            typical[feature]
        ))
    }
}

fn operator(activation: Activation) -> &'static str {
    match activation {
        Activation::Sigmoid => "Sigmoid",
        Activation::Tanh => "Tanh",
        Activation::Relu => "Relu",
        Activation::Identity => "Identity",
    }
}
