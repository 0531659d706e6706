//! The binary form of a fetched data set, which maps into memory.
//!
//! Version 1, little-endian: `ASTRDATA`, the version and the length of the header as `u32`, and the
//! header in JSON. Then the sections, each starting at a multiple of 64 bytes: the labels (`u32`);
//! if sparse, the row offsets (`u64`) and the indices (`u32`); and the values (`f32`).

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::core::ensure;
use crate::data::read::bytes::input::Input;
use crate::data::read::request::Share;
use crate::data::read::rows::{Features, Rows};
use crate::data::{Buffer, Layout, Schema};
use crate::{Error, Matrix, Result};

pub(crate) const MAGIC: &[u8; 8] = b"ASTRDATA";
const VERSION: u32 = 1;
const ALIGNMENT: usize = 64;

#[derive(Serialize, Deserialize)]
struct Header {
    rows: u32,
    columns: u32,
    /// `None` if dense.
    entries: Option<u64>,
    classes: Vec<String>,
    schema: Schema,
}

pub fn read(input: &Input, share: Share) -> Result<(Rows, Schema)> {
    let damaged =
        || Error::Invalid("the cached data set is cut off or damaged; fetch it again".into());
    ensure!(cfg!(target_endian = "little"), "cached data sets need a little-endian machine");
    let map =
        Arc::new(input.map().ok_or_else(|| input.fault("a cached data set must be a plain file"))?);
    let word = |at: usize| Some(u32::from_le_bytes(*map.get(at..)?.first_chunk()?));
    let (version, len) = word(8).zip(word(12)).ok_or_else(damaged)?;
    ensure!(
        version <= VERSION,
        "the data set has format version {version}, from a later astr; this one reads up to {VERSION}"
    );
    let mut end = 16 + len as usize;
    let header: Header =
        map.get(16..end).and_then(|json| serde_json::from_slice(json).ok()).ok_or_else(damaged)?;
    let (all, columns) = (header.rows as usize, header.columns as usize);
    let mut section = |count: usize, size: usize| {
        let start = end.next_multiple_of(ALIGNMENT);
        end = count
            .checked_mul(size)
            .and_then(|len| start.checked_add(len))
            .filter(|&end| end <= map.len())
            .ok_or_else(damaged)?;
        Ok::<_, Error>(move |range: std::ops::Range<usize>| {
            start + size * range.start..start + size * range.end
        })
    };

    let rows = share.of(all);
    let labels: Vec<u32> = bytemuck::cast_slice(&map[section(all, 4)?(rows.clone())]).into();
    let layout = if let Some(entries) = header.entries.map(|entries| entries as usize) {
        let offsets: &[u64] =
            bytemuck::cast_slice(&map[section(all + 1, 8)?(rows.start..rows.end + 1)]);
        let ours = offsets[0] as usize..offsets[rows.len()] as usize;
        if !offsets.is_sorted() || ours.end > entries {
            return Err(damaged());
        }
        Layout::Sparse {
            offsets: Vec::from_iter(offsets.iter().map(|offset| offset - offsets[0])).into(),
            indices: Buffer::Mapped(map.clone(), section(entries, 4)?(ours.clone())),
            values: Buffer::Mapped(map.clone(), section(entries, 4)?(ours)),
        }
    } else {
        Layout::Dense(Buffer::Mapped(map.clone(), section(all, 4 * columns)?(rows.clone())))
    };
    if end != map.len() || labels.iter().any(|&label| label as usize >= header.classes.len()) {
        return Err(damaged());
    }
    let features = Features::Settled(Matrix::new(rows.len(), columns, layout)?);
    Ok((Rows::new(rows.len(), features).with_classes(labels, &header.classes), header.schema))
}

/// Writes some rows of a data set.
#[cfg(feature = "cli")]
pub(crate) fn write(
    data: &crate::Dataset<'_>,
    rows: &crate::Sample,
    out: &mut dyn std::io::Write,
) -> std::io::Result<()> {
    use bytemuck::{bytes_of, cast_slice};

    let (matrix, labels) = (data.features(), data.labels());
    let each_row = || rows.iter().map(|row| matrix.row(row));
    let mut offsets = vec![0u64];
    each_row()
        .filter(|_| matrix.is_sparse())
        .for_each(|row| offsets.push(offsets[offsets.len() - 1] + row.values.len() as u64));
    let header = serde_json::to_vec(&Header {
        rows: rows.len() as u32,
        columns: matrix.columns() as u32,
        entries: offsets.last().copied().filter(|_| matrix.is_sparse()),
        classes: labels.classes().into(),
        schema: data.schema.clone(),
    })?;
    let mut written = 0usize;
    let mut section = |pieces: &mut dyn Iterator<Item = &[u8]>| {
        let padding = &[0; ALIGNMENT][..written.next_multiple_of(ALIGNMENT) - written];
        let mut put = |piece: &[u8]| out.write_all(piece).map(|()| written += piece.len());
        put(padding)?;
        for piece in pieces {
            put(piece)?;
        }
        Ok::<_, std::io::Error>(())
    };
    section(
        &mut [&MAGIC[..], &VERSION.to_le_bytes(), &(header.len() as u32).to_le_bytes(), &header]
            .into_iter(),
    )?;
    section(&mut rows.iter().map(|row| bytes_of(&labels.indices()[row])))?;
    if matrix.is_sparse() {
        section(&mut [cast_slice(&offsets)].into_iter())?;
        section(&mut each_row().map(|row| cast_slice(row.indices.unwrap_or_default())))?;
    }
    section(&mut each_row().map(|row| cast_slice(row.values)))
}
