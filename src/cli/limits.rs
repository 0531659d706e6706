//! The flags that treat some columns apart: bounds on their weights, and their share of the penalty.

use clap::Args;

use super::console::idle;
use crate::core::ensure;
use crate::{Column, Dataset, Result, Training};

#[derive(Args)]
#[command(next_help_heading = "Problem")]
pub struct LimitArgs {
    /// Exempt columns from the penalties; may be repeated
    #[arg(long, value_name = "COLUMNS", alias = "unpenalised")]
    unpenalized: Vec<Column>,
    /// Multiply the penalties on some columns, as in age,income=0.1; may be repeated
    #[arg(long, value_name = "COLUMNS=V", value_parser = setting)]
    penalty_factor: Vec<Setting>,
    /// The least weight of some columns, as in all=0; may be repeated, and a later one wins
    #[arg(long, value_name = "COLUMNS=V", value_parser = setting)]
    lower: Vec<Setting>,
    /// The greatest weight of some columns, as in price=0; may be repeated
    #[arg(long, value_name = "COLUMNS=V", value_parser = setting)]
    upper: Vec<Setting>,
}

/// A number for some columns, or for all.
#[derive(Clone)]
struct Setting(Option<Column>, f64);

fn setting(text: &str) -> Result<Setting, &'static str> {
    // The name of a factor's level has an equals sign too.
    let (columns, number) =
        text.rsplit_once('=').ok_or("expected COLUMNS=NUMBER, such as all=0")?;
    let number = number.trim().parse().ok().filter(|number: &f64| !number.is_nan());
    let columns = columns.trim().parse().ok().filter(|_| columns.trim() != "all");
    Ok(Setting(columns, number.ok_or("expected a number after the last =")?))
}

impl LimitArgs {
    pub fn idle_flags(&self, training: &Training<'_>) -> Result<Vec<String>> {
        let is_free = training.strengths()? == [0.0; 2];
        let reason = "there is no penalty; --lambda or --l1 sets one";
        ensure!(
            self.penalty_factor.is_empty() || !is_free,
            "--penalty-factor cannot apply, since {reason}"
        );
        Ok(idle([(!self.unpenalized.is_empty() && is_free, "--unpenalized", reason)]))
    }

    pub fn apply<'a>(&self, training: Training<'a>, data: &Dataset<'_>) -> Result<Training<'a>> {
        let features = data.features().columns();
        let per_feature = |settings: &[Setting], usual: f64| {
            let mut numbers = vec![usual; if settings.is_empty() { 0 } else { features }];
            for Setting(columns, number) in settings {
                match columns {
                    Some(columns) => data
                        .features_of(std::slice::from_ref(columns))?
                        .into_iter()
                        .for_each(|j| numbers[j] = *number),
                    None => numbers.fill(*number),
                }
            }
            Ok::<_, crate::Error>(numbers)
        };
        Ok(training
            .unpenalized(data.features_of(&self.unpenalized)?)
            .penalty_factors(per_feature(&self.penalty_factor, 1.0)?)
            .lower_bounds(per_feature(&self.lower, f64::NEG_INFINITY)?)
            .upper_bounds(per_feature(&self.upper, f64::INFINITY)?))
    }
}
