//! A folder of Parquet files as one table, laid out as Spark, Hive and Arrow write it.

use std::collections::HashMap;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use super::column::Meaning;
use super::part::{Column, Part, Place};
use crate::core::ensure;
use crate::data::read::bytes::text::decode;
use crate::data::read::request::Listener;
use crate::data::table::quote;
use crate::{Error, Result};

/// The name and the value of each `key=value` folder that a file is in.
type Keys = Vec<(String, String)>;

/// The Parquet files under a folder, in the order of their paths.
pub fn files(root: &Path, listener: &dyn Listener) -> Result<Vec<(Place, Keys)>> {
    let (mut paths, mut found, mut others) = (Vec::new(), Vec::new(), Vec::new());
    list(root, &mut paths).map_err(|error| Error::io(root, error))?;
    paths.sort();
    for path in paths {
        let mut magic = Vec::new();
        if !path.exists() || path.is_file() {
            let read =
                std::fs::File::open(&path).and_then(|file| file.take(8).read_to_end(&mut magic));
            read.map_err(|error| Error::io(&path, error))?;
        }
        // A part that is cut off must be refused, and not passed over.
        if !super::recognise(&magic) && path.extension().is_none_or(|end| end != "parquet") {
            others.push(path);
            continue;
        }
        let folders =
            path.parent().and_then(|parent| parent.strip_prefix(root).ok()).into_iter().flatten();
        let keys = folders.filter_map(|name| key(name.as_encoded_bytes())).collect();
        found.push((Place::Path(path), keys));
    }
    ensure!(
        !found.is_empty(),
        "this folder holds no Parquet file; name one file in it, or join its files into one"
    );
    listener.notice(format!("the folder's {} Parquet file(s) were read as one table", found.len()));
    if let Some(first) = others.first() {
        listener.notice(format!(
            "{} file(s) that are not Parquet were passed over, from {first:?}",
            others.len()
        ));
    }
    Ok(found)
}

/// Writers keep their logs and unfinished work under names that start with a dot or an underscore.
fn list(folder: &Path, paths: &mut Vec<PathBuf>) -> io::Result<()> {
    for entry in std::fs::read_dir(folder)? {
        let entry = entry?;
        let name = entry.file_name().into_encoded_bytes();
        if name == b"_delta_log" {
            let message = "this is a Delta table, whose files may hold deleted rows; export it to plain Parquet";
            return Err(io::Error::other(message));
        }
        match name[..] {
            [b'.', ..] => {}
            [b'_', ..] if !name.contains(&b'=') => {}
            _ if entry.file_type()?.is_dir() => list(&entry.path(), paths)?,
            _ => paths.push(entry.path()),
        }
    }
    Ok(())
}

fn key(folder: &[u8]) -> Option<(String, String)> {
    let equals = folder.iter().position(|&byte| byte == b'=')?;
    let plain =
        |text: &[u8]| decode(&Vec::from_iter(percent_encoding::percent_decode(text))).into_owned();
    let value =
        Some(plain(&folder[equals + 1..])).filter(|value| value != "__HIVE_DEFAULT_PARTITION__");
    Some((plain(&folder[..equals]), value.unwrap_or_default()))
}

/// The columns of the whole table. Those of the parts are matched by name and by occurrence, and get their positions.
pub fn join(parts: &mut [Part], listener: &dyn Listener) -> Result<Vec<Column>> {
    let (mut all, mut positions) = (Vec::<Column>::new(), HashMap::new());
    let kind = |meaning| match meaning {
        Meaning::Text | Meaning::Uuid => "text",
        Meaning::Days(_) => "dates",
        _ => "numbers",
    };
    for Part { place, columns, .. } in parts.iter_mut() {
        let mut seen = HashMap::new();
        for own in columns {
            let occurrence =
                *seen.entry(own.name.clone()).and_modify(|count| *count += 1).or_insert(0);
            own.position = *positions.entry((own.name.clone(), occurrence)).or_insert(all.len());
            all.extend((own.position == all.len()).then(|| own.clone()));
            let joined = &mut all[own.position];
            joined.is_single &= own.is_single;
            match (joined.meaning, own.meaning) {
                (Err(_), _) | (_, Ok(Meaning::Null)) => {}
                (Ok(Meaning::Null), _) | (_, Err(_)) => joined.meaning = own.meaning,
                (Ok(earlier), Ok(here)) if kind(earlier) != kind(here) => {
                    let (name, here, earlier) = (quote(&own.name), kind(here), kind(earlier));
                    let message = format!(
                        "the column {name} holds {here}, but {earlier} in an earlier file; give it one type"
                    );
                    return Err(place.blame(Error::Invalid(message)));
                }
                _ => {}
            }
        }
    }
    if let lacking @ 1.. =
        parts.iter().filter(|part| part.has_rows && part.columns.len() < all.len()).count()
    {
        listener.warning(format!(
            "{lacking} file(s) lack some of the others' columns, and have gaps there"
        ));
    }
    Ok(all)
}
