//! `astr show`: what a model is, the columns that it needs, and its weights.

use std::path::PathBuf;

use clap::Args;
use serde_json::{Value, json};

use super::console::{self, grouped};
use super::table::{aligned, number};
use crate::data::table::{Field, Role, quote};
use crate::{Layer, Model, Result};

/// The most rows and columns of a table that are printed.
const ROWS: usize = 100;
const UNITS: usize = 12;

#[derive(Args)]
pub struct Show {
    /// A model from `astr train`, from Python's `save` or from LIBLINEAR
    model: PathBuf,
    /// Print one JSON object, with every weight
    #[arg(long)]
    json: bool,
}

impl Show {
    pub fn run(&self) -> Result<()> {
        let model = Model::load(&self.model)?;
        console::print(&match self.json {
            true => format!("{}\n", as_json(&model)),
            false => [overview(&model), columns(&model), weights(&model)].concat(),
        })
    }
}

/// The keys of the model file, and those that follow from them.
fn as_json(model: &Model) -> Value {
    let mut object: Value = serde_json::from_str(&model.to_json()).expect("a model file is JSON");
    (object["features"], object["feature_names"]) =
        (model.features().into(), model.feature_names().into());
    if let Some(activation) = model.activation() {
        let hidden = model.shape().layers[1..].iter().map(|layer| layer.inputs);
        (object["hidden"], object["activation"]) = (hidden.collect(), json!(activation.name()));
    }
    object
}

fn first_of(names: &[String]) -> String {
    let more =
        names.len().checked_sub(UNITS + 1).map(|more| format!(" and {} more", grouped(more + 1)));
    Vec::from_iter(names.iter().take(UNITS).map(|name| quote(name))).join(", ")
        + &more.unwrap_or_default()
}

fn overview(model: &Model) -> String {
    let mut text = format!("problem    {}\n", model.shape());
    if let [.., last] = model.classes() {
        let scored = if model.outputs() == 1 {
            format!("; a score above 0 means {}", quote(last))
        } else {
            String::new()
        };
        text += &format!("classes    {}{scored}\n", first_of(model.classes()));
    }
    let parameters = model.parameters().len();
    text + &format!(
        "parameters {}, of which {} are zero\n",
        grouped(parameters),
        grouped(model.parameters().iter().filter(|&&x| x == 0.0).count())
    )
}

/// How the raw columns become features.
pub fn columns(model: &Model) -> String {
    let (schema, count) = (model.schema(), grouped(model.features()));
    let Some(encoding) = &schema.encoding else {
        let names = schema.column_names.as_deref().map(|names| format!(": {}", first_of(names)));
        let base = schema
            .index_base
            .map(|base| format!("; in LIBSVM text the first has the index {base}"));
        return format!(
            "\nThe features are {count} numbers, as the data have them{}.\n",
            names.or(base).unwrap_or_default()
        );
    };
    let (mut rows, mut next) =
        (vec![["column", "features", "how it is read"].map(String::from)], 0);
    for field in encoding.0.iter().take(ROWS) {
        let (first, len) = (next, field.role.features());
        next += len;
        let features = match len {
            0 => String::new(),
            1 => first.to_string(),
            _ => format!("{first}-{}", next - 1),
        };
        rows.push([field.name.clone(), features, reading(field)]);
    }
    let more = encoding.0.len().checked_sub(ROWS + 1).map(|more| {
        format!("and {} more columns, which `astr show --json` lists\n", grouped(more + 1))
    });
    format!("\n{}{}", aligned(&rows, false), more.unwrap_or_default())
}

fn reading(Field { role, .. }: &Field) -> String {
    let gaps = role.quantity().and_then(|own| {
        let mark = if own.missing { ", and sets the next feature to 1" } else { "" };
        Some(format!("; a gap takes {}{mark}", number(own.mean?)))
    });
    match role {
        Role::Label => "not needed: it is the label".into(),
        Role::Weight => "not needed: it weighted the training rows".into(),
        Role::LeftOut { .. } => "not needed".into(),
        Role::Offset => "added to the score, as the offset".into(),
        Role::Exposure => "its logarithm is added to the score, as the offset".into(),
        Role::Number(own) => {
            format!("a number{}{}", own.notation.remark(), gaps.unwrap_or_default())
        }
        Role::Date(_) => format!("a date, as days since 1970{}", gaps.unwrap_or_default()),
        Role::Factor(factor) => {
            let baseline = factor
                .levels
                .first()
                .filter(|_| factor.baseline)
                .map(|first| format!("; all are 0 for {}", quote(first)));
            let gaps = if factor.missing { ", and one for a gap" } else { "" };
            format!(
                "a 0 or 1 for each of {}{gaps}{}",
                first_of(factor.featured()),
                baseline.unwrap_or_default()
            )
        }
    }
}

/// Those of a linear model. Of many, the largest are shown.
fn weights(model: &Model) -> String {
    let [Layer { weights, biases }] = &model.layers()[..] else {
        return "\n`astr show --json` has the weights of each layer.\n".into();
    };
    let size = |j: &usize| weights.iter().fold(0.0, |size: f64, unit| size.max(unit[*j].abs()));
    let mut shown =
        Vec::from_iter((0..model.features()).filter(|j| model.features() <= ROWS || size(j) > 0.0));
    if shown.len() > ROWS {
        shown.select_nth_unstable_by(ROWS, |a, b| size(b).total_cmp(&size(a)));
        shown.truncate(ROWS);
        shown.sort_unstable();
    }
    let row = |name: &str, cells: &mut dyn Iterator<Item = String>| {
        Vec::from_iter([name.to_string()].into_iter().chain(cells.take(UNITS)))
    };
    let (names, heads) = (
        model.feature_names(),
        if weights.len() == 1 { &["weight".into()] } else { model.classes() },
    );
    let mut rows = vec![
        row("", &mut heads.iter().cloned()),
        row("(intercept)", &mut biases.iter().map(|&bias| number(bias))),
    ];
    rows.extend(
        shown.iter().map(|&j| row(&names[j], &mut weights.iter().map(|unit| number(unit[j])))),
    );
    let is_whole = shown.len() == model.features() && weights.len() <= UNITS;
    format!(
        "\n{}{}",
        aligned(&rows, true),
        if is_whole {
            ""
        } else {
            "These are the largest weights; `astr show --json` has them all.\n"
        }
    )
}
