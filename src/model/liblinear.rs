//! LIBLINEAR's model format: a header, then one line of weights per feature, with the bias last.

use std::collections::HashMap;

use super::{Foreign, Layer, Model};
use crate::core::ensure;
use crate::data::Schema;
use crate::predictor::Shape;
use crate::{Error, Problem, Result};

/// The labels as LIBLINEAR writes them, if it can hold such a model.
pub(crate) fn liblinear_labels(shape: &Shape, classes: &[String]) -> Result<Vec<i32>> {
    ensure!(shape.is_linear(), "LIBLINEAR's format holds linear models only");
    ensure!(!classes.is_empty(), "LIBLINEAR's format is written for classifiers only");
    let whole = |class: &String| {
        let number = class.parse::<f64>().ok().filter(|&number| f64::from(number as i32) == number);
        number.map(|number| number as i32).ok_or_else(|| {
            Error::Invalid(format!(
                "LIBLINEAR's format needs whole numbers as labels, not {class:?}"
            ))
        })
    };
    classes.iter().map(whole).collect()
}

impl Model {
    /// The model in LIBLINEAR's format, whose first feature has index 1. LIBLINEAR predicts the same
    /// classes from it, but its probabilities differ from those of softmax.
    ///
    /// # Errors
    /// For a network, or labels that are not whole numbers.
    pub fn to_liblinear(&self) -> Result<String> {
        let mut labels = liblinear_labels(&self.shape, &self.classes)?;
        let (stride, classes) = (self.shape.stride(), labels.len());
        let mut parameters = self.parameters.clone();
        if classes == 2 {
            // There is one column, and it scores the first label.
            labels.reverse();
            if let (first, second @ [_, ..]) = self.parameters.split_at(stride) {
                parameters =
                    second.iter().zip(first).map(|(second, first)| second - first).collect();
            }
        }
        let biased = parameters.chunks(stride).any(|unit| unit[stride - 1] != 0.0);
        let mut text = format!(
            "solver_type {}\nnr_class {classes}\nlabel {}\nnr_feature {}\nbias {}\nw\n",
            if self.has_probabilities() { "L2R_LR" } else { "L2R_L2LOSS_SVC" },
            Vec::from_iter(labels.iter().map(i32::to_string)).join(" "),
            self.features(),
            if biased { 1 } else { -1 },
        );
        for j in 0..self.features() + usize::from(biased) {
            text.extend(
                parameters[j..].iter().step_by(stride).map(|weight| format!("{weight:e} ")),
            );
            text.push('\n');
        }
        Ok(text)
    }

    /// Reads a classifier in LIBLINEAR's format. Its classes keep the order that breaks ties as
    /// LIBLINEAR does.
    ///
    /// # Errors
    /// If the text is cut off or damaged, or is not a classifier.
    pub fn from_liblinear(text: &str) -> Result<Self> {
        let damaged = || Error::Invalid("the LIBLINEAR model is cut off or damaged".into());
        let mut lines = text.lines().map(str::trim);
        let header: HashMap<_, _> = lines.by_ref().map_while(|line| line.split_once(' ')).collect();
        let field = |key: &str| header.get(key).copied().ok_or_else(damaged);
        let solver = field("solver_type")?;
        ensure!(
            !solver.contains("SVR") && solver != "ONECLASS_SVM",
            "the LIBLINEAR model ({solver}) is not a classifier"
        );
        let mut classes: Vec<String> =
            field("label")?.split_whitespace().map(String::from).collect();
        let features: u32 = field("nr_feature")?.parse().map_err(|_| damaged())?;
        let bias: f64 = field("bias")?.parse().map_err(|_| damaged())?;
        let numbers = lines
            .flat_map(str::split_whitespace)
            .map(|number| number.parse().map_err(|_| damaged()));
        let numbers = numbers.collect::<Result<Vec<f64>>>()?;

        // Of two classes only the first column counts, though one solver writes two.
        let units = if classes.len() == 2 { 1 } else { classes.len() };
        let columns = if solver == "MCSVM_CS" { classes.len() } else { units };
        let end = features as usize * columns;
        if numbers.len() != end + columns * usize::from(bias >= 0.0) || !text.ends_with('\n') {
            return Err(damaged());
        }
        let weights =
            (0..units).map(|k| numbers[..end].iter().skip(k).step_by(columns).copied().collect());
        let biases = (0..units).map(|k| numbers.get(end + k).map_or(0.0, |weight| bias * weight));
        let layer = Layer::new(weights.collect(), biases.collect());
        if units == 1 {
            classes.reverse();
        }
        let foreign = match solver.contains("_LR") {
            true => (units > 1).then_some(Foreign::OneVsRest),
            false => Some(Foreign::Margins),
        };
        let model = Self::from_layers(
            if units == 1 { Problem::Logistic } else { Problem::Softmax },
            classes,
            &[layer],
        )?;
        Ok(Self { foreign, schema: Schema { index_base: Some(1), ..Schema::default() }, ..model })
    }
}
