//! Parquet has no type for a duration. Arrow stores it as an integer, and its unit in a schema of its own.
//!
//! That is a FlatBuffer, of which one field is needed. Arrow's crates would add minutes to the build for it.

use base64::prelude::{BASE64_STANDARD, Engine};
use parquet::file::metadata::FileMetaData;

/// In Arrow's `Schema.fbs`, the number of `Duration` among the types.
const DURATION: u8 = 18;

/// For each column that is a duration, its units in a second.
pub fn per_second(metadata: &FileMetaData) -> Option<Vec<Option<f64>>> {
    let pair = metadata.key_value_metadata()?.iter().find(|pair| pair.key == "ARROW:schema")?;
    let bytes = BASE64_STANDARD.decode(pair.value.as_ref()?).ok()?;
    // A length comes first, and in newer files a marker before that.
    let buffer = Buffer(bytes.get(if bytes.starts_with(&[0xff; 4]) { 8 } else { 4 }..)?);
    let child = |table: usize, slot: usize| buffer.follow(buffer.field(table, slot)?);
    // From the message to its header, which is the schema, and to that one's fields.
    let fields = child(child(buffer.follow(0)?, 2)?, 1)?;
    let of_field = |at: usize| {
        let field = buffer.follow(fields + 4 + 4 * at)?;
        (buffer.bytes(buffer.field(field, 2)?)? == [DURATION]).then_some(())?;
        let unit =
            buffer.field(child(field, 3)?, 0).map_or(Some([1]), |unit| buffer.bytes(unit))?;
        [1.0, 1e3, 1e6, 1e9].get(usize::from(unit[0])).copied()
    };
    let count = u32::from_le_bytes(buffer.bytes(fields)?) as usize;
    Some((0..count.min(bytes.len())).map(of_field).collect())
}

struct Buffer<'a>(&'a [u8]);

impl Buffer<'_> {
    fn bytes<const N: usize>(&self, at: usize) -> Option<[u8; N]> {
        self.0.get(at..)?.first_chunk().copied()
    }

    /// Where the offset at `at` points.
    fn follow(&self, at: usize) -> Option<usize> {
        at.checked_add(u32::from_le_bytes(self.bytes(at)?) as usize)
    }

    /// Where a table has a field, unless that has its default value.
    fn field(&self, table: usize, slot: usize) -> Option<usize> {
        let layout =
            table.checked_add_signed(-(i32::from_le_bytes(self.bytes(table)?) as isize))?;
        let entry = |at: usize| Some(usize::from(u16::from_le_bytes(self.bytes(layout + at)?)));
        let offset = if 4 + 2 * slot < entry(0)? { entry(4 + 2 * slot)? } else { 0 };
        (offset > 0).then_some(table + offset)
    }
}
