//! `astr export`: a model as an ONNX file.

use std::path::PathBuf;

use clap::Args;

use super::{console, show};
use crate::core::atomic::AtomicFile;
use crate::core::ensure;
use crate::{Model, Result};

#[derive(Args)]
pub struct Export {
    /// A model from `astr train`, from Python's `save` or from LIBLINEAR
    model: PathBuf,
    /// The ONNX file to write
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,
}

impl Export {
    pub fn run(&self) -> Result<()> {
        let model = Model::load(&self.model)?;
        ensure!(
            !self.output.is_file()
                || self.model.canonicalize().ok() != self.output.canonicalize().ok(),
            "{} is an input, and would be overwritten",
            self.output.display()
        );
        let (bytes, doubt) = model.to_onnx()?;
        AtomicFile::write(&self.output, |out| out.write_all(&bytes))?;
        console::notice(format!(
            "the input `features` is a matrix of f32 with {} columns, counted from 0, which you make from raw rows as follows\n{}",
            model.features(),
            show::columns(&model).trim_end()
        ));
        doubt.into_iter().for_each(console::warning);
        Ok(())
    }
}
