//! The CPU backend.

use super::reference::ReferenceStore;
use super::{Conditioning, Storage};
use crate::Dataset;

#[derive(Clone, Default)]
pub(crate) struct Cpu;

impl Cpu {
    pub fn with_threads(_: usize) -> Self {
        Self
    }

    pub fn name(&self) -> String {
        "cpu".into()
    }

    pub fn upload<'a>(
        &self,
        data: &'a Dataset<'a>,
        conditioning: &Conditioning,
        storage: Storage,
    ) -> ReferenceStore<'a> {
        ReferenceStore { data, conditioning: conditioning.clone(), storage }
    }
}
