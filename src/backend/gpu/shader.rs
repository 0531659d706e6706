//! The kernels, their sources, and the parameters they take.

use bytemuck::{Pod, Zeroable};

use crate::Storage;
use crate::loss::{Loss, Takes};

/// The most vectors of four in a row that the fused kernel holds in registers.
pub(super) const FUSED_VECTORS: u32 = 15;
/// The sparse columns that a workgroup sums in its own memory: half of the 16 KiB that all devices have.
pub(super) const FREQUENT_COLUMNS: usize = 1024;
/// The most entries of a row that `sparse_outer.wgsl` holds: three quarters of that memory.
pub(super) const LONGEST_OUTER: usize = 1535;
/// The rows that `factor.wgsl` eliminates at a time.
pub(super) const PANEL: usize = 32;

/// The twin of `View` in `bindings.wgsl`.
#[repr(C)]
#[derive(Clone, Copy, Default, Pod, Zeroable)]
pub(super) struct View {
    pub offset: u32,
    pub row_step: u32,
    pub column_step: u32,
    pub role: u32,
}

/// The twin of `Params` in `bindings.wgsl`.
#[repr(C)]
#[derive(Clone, Copy, Default, Pod, Zeroable)]
pub(super) struct Params {
    pub first: u32,
    pub count: u32,
    pub listed: u32,
    pub chunk_start: u32,
    pub chunk_rows: u32,
    pub features: u32,
    pub extras: u32,
    pub mode: u32,
    pub m: u32,
    pub n: u32,
    pub k: u32,
    pub span: u32,
    pub block: u32,
    pub alpha: f32,
    pub beta: f32,
    pub gamma: f32,
    pub a: View,
    pub b: View,
    pub out: View,
    pub width: u32,
    /// WGSL rounds a uniform up to 16 bytes.
    pub padding: [u32; 3],
}

/// The twin of `Vectors` in `fused.wgsl`.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub(super) struct Vectors {
    pub x: [f32; 64],
    pub v: [f32; 64],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum FusedJob {
    Value,
    Gradient,
    Product,
    Read,
}

/// The part of a product that one workgroup of `multiply.wgsl` computes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Tile {
    across: u32,
    quads: u32,
}

impl Tile {
    /// The narrowest that spans so many columns, if any does: the left factor is then read once.
    pub fn for_columns(columns: usize) -> Self {
        let (across, quads) = match columns {
            ..=4 => (1, 1),
            5..=16 => (4, 1),
            17..=32 => (8, 1),
            _ => (8, 2),
        };
        Self { across, quads }
    }

    pub fn rows(self) -> usize {
        (4 * self.quads * 64 / self.across) as usize
    }

    pub fn columns(self) -> usize {
        (4 * self.quads * self.across) as usize
    }
}

/// What `multiply.wgsl` takes its left factor from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Source {
    Matrix,
    Rows,
    Chosen,
}

/// What `multiply.wgsl` does to a whole sum.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Then {
    Nothing,
    Activate,
    TimesSlope,
}

/// A file in `shaders/`, with the constants it is specialised to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Kernel {
    Fused { vectors: u32, job: FusedJob, loss: Loss },
    Reduce { lanes: u32 },
    Multiply { tile: Tile, source: Source, gram: bool, then: Then },
    MultiplyNaive,
    Link(Loss),
    Bend,
    Activate,
    Probe,
    Descent,
    Gather,
    Places,
    Expand,
    SparseForward,
    SparseExtent,
    SparseScatter,
    SparseOuter,
    SparseCollect,
    Cg,
    Metric,
    Factor,
    Blocks,
    Clear,
    Checksum,
    Seal,
}

macro_rules! shader {
    ($($name:literal),+) => {
        concat!($(include_str!(concat!("../../../shaders/", $name, ".wgsl"))),+)
    };
}

impl Kernel {
    /// Whether it needs none of the checks that wgpu adds to a shader.
    pub fn guards_itself(self) -> bool {
        matches!(self, Self::Multiply { .. })
    }

    /// Its constants, the common files, its own and that of its loss, one after the other.
    pub fn source(self, storage: Storage) -> String {
        let (own, constants) = match self {
            Self::Fused { vectors, job, .. } => (
                shader!("common/special", "fused"),
                vec![("VECTORS", vectors), ("JOB", job as u32)],
            ),
            Self::Reduce { lanes } => (shader!("reduce"), vec![("LANES", lanes)]),
            Self::Multiply { tile: Tile { across, quads }, source, gram, then } => (
                shader!("common/special", "common/activation", "multiply"),
                vec![
                    ("ACROSS", across),
                    ("QUADS", quads),
                    ("SOURCE", source as u32),
                    ("GRAM", gram.into()),
                    ("THEN", then as u32),
                ],
            ),
            Self::MultiplyNaive => (shader!("multiply_naive"), vec![]),
            Self::Link(loss) if loss.facts().takes == Takes::Classes => {
                (shader!("common/special", "link"), vec![])
            }
            Self::Link(_) => (shader!("common/special", "common/scalar_loss", "link"), vec![]),
            Self::Bend => (shader!("bend"), vec![]),
            Self::Activate => (shader!("common/special", "common/activation", "activate"), vec![]),
            Self::Probe => (shader!("probe"), vec![]),
            Self::Descent => (shader!("common/workgroup_sum", "descent"), vec![]),
            Self::Gather => (shader!("gather"), vec![]),
            Self::Places => (shader!("places"), vec![]),
            Self::Expand => (shader!("expand"), vec![]),
            Self::SparseForward => (shader!("common/sparse_threads", "sparse_forward"), vec![]),
            Self::SparseExtent => (shader!("sparse_extent"), vec![]),
            Self::SparseScatter => (
                shader!(
                    "common/fixed_point",
                    "common/atomic_sum",
                    "common/sparse_threads",
                    "sparse_scatter"
                ),
                vec![("FREQUENT", FREQUENT_COLUMNS as u32)],
            ),
            Self::SparseOuter => (
                shader!("common/fixed_point", "common/atomic_sum", "sparse_outer"),
                vec![("LONGEST", LONGEST_OUTER as u32)],
            ),
            Self::SparseCollect => (shader!("common/fixed_point", "sparse_collect"), vec![]),
            Self::Cg => (shader!("common/workgroup_sum", "common/cg_state", "cg"), vec![]),
            Self::Metric => (shader!("common/workgroup_sum", "common/cg_state", "metric"), vec![]),
            Self::Factor => (
                shader!("common/cg_state", "common/block_layout", "factor"),
                vec![("PANEL", PANEL as u32)],
            ),
            Self::Blocks => (
                shader!("common/cg_state", "common/block_layout", "blocks"),
                vec![("PANEL", PANEL as u32)],
            ),
            Self::Clear => (shader!("clear"), vec![]),
            Self::Checksum => (shader!("checksum"), vec![]),
            Self::Seal => (shader!("seal"), vec![]),
        };
        let common = match storage {
            Storage::F32 | Storage::F64 | Storage::Auto => shader!("common/bindings", "common/f32"),
            Storage::F16 => shader!("common/bindings", "common/f16"),
        };
        let constants =
            constants.into_iter().map(|(name, value)| format!("const {name} = {value}u;\n"));
        let loss = match self {
            Self::Fused { loss, .. } | Self::Link(loss) => {
                format!("const PARAMETER = {:e};\n{}", loss.parameter, loss.facts().wgsl)
            }
            _ => String::new(),
        };
        String::from_iter(constants) + common + own + &loss
    }
}

#[cfg(test)]
pub(super) mod tests {
    use std::mem::offset_of;

    use naga::back::{hlsl, msl, spv};
    use naga::valid::{Capabilities, ValidationFlags, Validator};

    use super::*;

    pub fn variants() -> Vec<Kernel> {
        use Kernel::*;
        let mut all =
            vec![Reduce { lanes: 1 }, Reduce { lanes: 16 }, MultiplyNaive, Bend, Activate];
        all.extend([
            Expand,
            SparseForward,
            SparseExtent,
            SparseScatter,
            SparseOuter,
            SparseCollect,
        ]);
        all.extend([
            Probe, Descent, Gather, Places, Cg, Metric, Factor, Blocks, Clear, Checksum, Seal,
        ]);
        for tile in [4, 16, 32, 64].map(Tile::for_columns) {
            let plain = |source, gram| Multiply { tile, source, gram, then: Then::Nothing };
            all.push(plain(Source::Chosen, true));
            for source in [Source::Matrix, Source::Rows] {
                all.extend([false, true].map(|gram| plain(source, gram)));
                all.push(Multiply { tile, source, gram: false, then: Then::Activate });
            }
            all.push(Multiply {
                tile,
                source: Source::Matrix,
                gram: false,
                then: Then::TimesSlope,
            });
        }
        for loss in crate::Problem::ALL.iter().map(|problem| problem.loss()) {
            all.push(Link(loss));
            if loss.facts().takes != Takes::Classes {
                for job in [FusedJob::Value, FusedJob::Gradient, FusedJob::Product, FusedJob::Read]
                {
                    // The width and the loss do not interact, so one loss tries every width.
                    let step = if loss == crate::Problem::Logistic.loss() { 1 } else { 14 };
                    let widths = (1..=FUSED_VECTORS).step_by(step);
                    all.extend(widths.map(|vectors| Fused { vectors, job, loss }));
                }
            }
        }
        all
    }

    macro_rules! assert_layout {
        ($module:expr, $twin:ident: $($field:ident)+) => {
            for (_, found) in $module.types.iter().filter(|(_, found)| found.name.as_deref() == Some(stringify!($twin))) {
                let naga::TypeInner::Struct { members, span } = &found.inner else { panic!("{found:?}") };
                let members: Vec<_> = members.iter().map(|member| (member.name.as_deref().unwrap(), member.offset as usize)).collect();
                assert_eq!(members, [$((stringify!($field), offset_of!($twin, $field))),+]);
                assert_eq!((*span as usize).next_multiple_of(16), size_of::<$twin>());
            }
        };
    }

    /// With `ASTR_SHADER_DIR` set, it also writes each variant there as WGSL, SPIR-V and HLSL, for the
    /// scripts that check them with other compilers.
    #[test]
    fn every_variant_translates_without_optional_features_and_matches_its_twins() {
        let folder = std::env::var_os("ASTR_SHADER_DIR").map(std::path::PathBuf::from);
        for (kernel, storage) in variants()
            .into_iter()
            .flat_map(|kernel| [(kernel, Storage::F32), (kernel, Storage::F16)])
        {
            let source = kernel.source(storage);
            let module = naga::front::wgsl::parse_str(&source)
                .unwrap_or_else(|error| panic!("{}", error.emit_to_string(&source)));
            let mut validator = Validator::new(ValidationFlags::all(), Capabilities::empty());
            let info =
                validator.validate(&module).unwrap_or_else(|error| panic!("{kernel:?}: {error:?}"));
            let options = spv::Options {
                force_loop_bounding: !kernel.guards_itself(),
                zero_initialize_workgroup_memory: spv::ZeroInitializeWorkgroupMemoryMode::None,
                ..Default::default()
            };
            let words = spv::write_vec(&module, &info, &options, None).unwrap();
            let options = msl::Options { lang_version: (2, 1), ..msl::Options::default() };
            let (_, metal) =
                msl::write_string(&module, &info, &options, &msl::PipelineOptions::default())
                    .unwrap();
            assert!(metal.entry_point_names[0].is_ok());
            let (options, pipeline) = (hlsl::Options::default(), hlsl::PipelineOptions::default());
            let mut text = String::new();
            let direct = hlsl::Writer::new(&mut text, &options, &pipeline)
                .write(&module, &info, None)
                .unwrap();
            assert!(direct.entry_point_names[0].is_ok());

            assert!(module.types.iter().any(|(_, found)| found.name.as_deref() == Some("Params")));
            assert_layout!(module, Params: first count listed chunk_start chunk_rows features extras mode m n k span block alpha beta gamma a b out width);
            assert_layout!(module, View: offset row_step column_step role);
            assert_layout!(module, Vectors: x v);
            if let Some(folder) = &folder {
                let name = format!("{kernel:?} {storage:?}")
                    .split(|c: char| !c.is_alphanumeric())
                    .filter(|word| !word.is_empty())
                    .collect::<Vec<_>>()
                    .join("_");
                std::fs::write(folder.join(format!("{name}.wgsl")), &source).unwrap();
                std::fs::write(folder.join(format!("{name}.hlsl")), text).unwrap();
                std::fs::write(folder.join(format!("{name}.spv")), bytemuck::cast_slice(&words))
                    .unwrap();
            }
        }
    }
}
