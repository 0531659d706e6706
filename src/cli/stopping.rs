//! The flags that stop a fit early.

use std::path::PathBuf;

use clap::Args;

use super::arguments::not_negative;
use crate::training::Stopping;
use crate::{Dataset, Result};

/// With fewer rows than this, the command's fit is rehearsed. From here on, the best epoch is worth showing.
const LEAST_ROWS: usize = 300;

#[derive(Args)]
#[command(next_help_heading = "Validation")]
pub struct StoppingArgs {
    /// Stop early: hold out this share of the rows, and keep the model that does best on them
    /// [default: 0.1 for a network without --tol, --max-passes or --epochs]
    #[arg(long, value_name = "F", value_parser = not_negative)]
    validation_fraction: Option<f64>,
    /// Stop a network early on these rows, and train it on all of DATA
    #[arg(long, value_name = "DATA", conflicts_with = "validation_fraction")]
    pub validation: Option<PathBuf>,
    /// A file with one label per validation row
    #[arg(long, value_name = "FILE", requires = "validation")]
    pub validation_labels: Option<PathBuf>,
}

impl StoppingArgs {
    pub fn check(&self, is_network: bool) -> Result<()> {
        crate::core::ensure!(
            self.validation.is_none() || is_network,
            "--validation is for a network, which --hidden makes; --test measures a linear model on other rows"
        );
        Ok(())
    }

    /// `data` are those of `--validation`. A fit that `needs_an_end` stops early unless the flags say not to.
    pub fn choose<'a>(
        &self,
        data: Option<&'a Dataset<'a>>,
        needs_an_end: bool,
    ) -> Option<Stopping<'a>> {
        match (data, self.validation_fraction) {
            (Some(data), _) => Some(Stopping::Data(data)),
            (_, Some(0.0)) => None,
            (_, Some(fraction)) => Some(Stopping::Fraction(fraction)),
            _ => needs_an_end.then_some(Stopping::Automatic { least_rows: LEAST_ROWS }),
        }
    }
}
