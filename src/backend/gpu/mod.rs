//! The GPU backend.

use super::reference::ReferenceStore;
use super::{Conditioning, Storage};
use crate::{Dataset, Error, Result};

pub(crate) enum Choice {
    Best,
    Hardware,
    Index(usize),
}

pub(crate) struct AdapterInfo {
    pub name: String,
    pub software: bool,
}

pub(crate) fn adapters() -> Vec<AdapterInfo> {
    Vec::new()
}

#[derive(Clone)]
pub(crate) struct Gpu;

impl Gpu {
    pub fn open(_: Choice) -> Result<Self> {
        Err(Error::NoAdapter("no GPU adapter was found".into()))
    }

    pub fn wrap(_: wgpu::Device, _: wgpu::Queue) -> Self {
        Self
    }

    pub fn name(&self) -> &str {
        "none"
    }

    pub fn is_software(&self) -> bool {
        false
    }

    pub fn upload(
        &self,
        _: &Dataset<'_>,
        _: &Conditioning,
        _: Storage,
    ) -> Result<ReferenceStore<'static>> {
        Err(Error::NoAdapter("no GPU adapter was found".into()))
    }
}
