//! Random tables, written in many dialects and formats, read back as the same features.

use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::writers::{self, Cell, Columns};
use super::*;
use crate::core::Random;
use crate::data::table::date;

const LEVELS: [&str; 9] =
    ["Zürich", "New York", "red", "it's", "a, b", "5\" nail", "x;y|z", "=sum(1)", "<b>&"];

fn random_table(random: &mut Random) -> Columns {
    let rows = random.random_range(30..70);
    let mut columns = Columns::new();
    for at in 0..random.random_range(2..7) {
        let (kind, gaps) = (random.random_range(0..6), random.random_bool(0.3));
        let (first, month) = (random.random_range(0..6), random.random_range(0..40));
        let mut cell = |row: usize| match kind {
            _ if gaps && row > 3 && random.random_bool(0.1) => Cell::Gap,
            0 => Cell::Number(f64::from(random.random_range(-4000..4000)) / 4.0 + 0.125),
            1 => Cell::Number(random.random_range(-3..9).into()),
            2 => Cell::Number(f64::from(random.random_range(0..40_000)) * 62.5),
            3 => Cell::Number(1.7e9 + f64::from(random.random_range(0..20))),
            4 => Cell::Date(19_723 + month + random.random_range(0..10)),
            _ => Cell::Text(LEVELS[first + random.random_range(0..4)].into()),
        };
        columns.push((format!("c{at}"), (0..rows).map(&mut cell).collect()));
    }
    let labels = (0..rows).map(|_| Cell::Text(["no", "yes"].choose(random).unwrap().to_string()));
    let label = ("label".into(), labels.collect());
    columns.insert(random.random_range(0..=columns.len()), label);
    columns
}

/// The features that a table stands for, worked out apart from the encoder.
fn expected(columns: &Columns) -> Vec<Vec<f64>> {
    let mut features = Vec::new();
    for (_, cells) in columns.iter().filter(|(name, _)| name != "label") {
        let marks =
            |wanted: &Cell| Vec::from_iter(cells.iter().map(|cell| f64::from(cell == wanted)));
        let number = |cell: &Cell| match cell {
            Cell::Number(number) => Some(*number),
            Cell::Date(days) => Some((*days).into()),
            _ => None,
        };
        let numbers = Vec::from_iter(cells.iter().filter_map(number));
        if numbers.is_empty() {
            let mut levels = LEVELS;
            levels.sort_unstable();
            let levels = levels.map(|level| Cell::Text(level.into()));
            features.extend(levels.iter().filter(|level| cells.contains(level)).map(marks));
        } else {
            let mean = numbers.iter().sum::<f64>() / numbers.len() as f64;
            features.push(cells.iter().map(|cell| number(cell).unwrap_or(mean)).collect());
        }
        features.extend(cells.contains(&Cell::Gap).then(|| marks(&Cell::Gap)));
    }
    features
}

/// One of the ways in which people save a table as text.
fn random_text(columns: &Columns, random: &mut Random) -> Vec<u8> {
    let delimiter = *[",", ", ", ";", "\t", "|", "  "].choose(random).unwrap();
    let gap =
        *["NA", "?", "#N/A", ""][..if delimiter == "  " { 3 } else { 4 }].choose(random).unwrap();
    let [comma, thousands, brackets, quote_all, title, units, shout] =
        [0.3, 0.2, 0.2, 0.2, 0.3, 0.1, 0.2].map(|share| random.random_bool(share));
    let order = random.random_range(0..6);
    let number = |number: f64| {
        let mut text = number.abs().to_string();
        let whole = text.find('.').unwrap_or(text.len());
        (1..whole)
            .rev()
            .filter(|at| thousands && (whole - at).is_multiple_of(3))
            .for_each(|at| text.insert(at, ','));
        let swapped = |c| match c {
            '.' if comma => ',',
            ',' if comma => '.',
            _ => c,
        };
        let text = String::from_iter(text.chars().map(swapped));
        if number >= 0.0 {
            text
        } else if brackets {
            format!("({text})")
        } else {
            format!("-{text}")
        }
    };
    let spell = |(row, cell): (usize, &Cell)| {
        let text = match cell {
            Cell::Gap => return gap.to_string(),
            Cell::Number(value) => number(*value),
            // One row in another case leaves the usual spelling the commonest.
            Cell::Text(text) if shout && (row == 0 || row == 9 && text == "yes") => {
                text.to_uppercase()
            }
            Cell::Text(text) => text.clone(),
            Cell::Date(days) => {
                let iso = date::spell((*days).into());
                let (year, month, day) = (&iso[..4], &iso[5..7], &iso[8..]);
                let name = if month == "01" { "Jan" } else { "February" };
                [
                    format!("{day}/{month}/{year}"),
                    format!("{}/{day}/{year}", &month[1..]),
                    format!("{day}.{month}.{year}"),
                    format!("{name} {day}, {year}"),
                    format!("{iso}T01:00:00+01:00"),
                    iso.clone(),
                ][order]
                    .clone()
            }
        };
        let quoted = quote_all || text.contains(['"', delimiter.chars().next().unwrap()]);
        if quoted { format!("\"{}\"", text.replace('"', "\"\"")) } else { text }
    };
    let line = |(row, cells): (usize, &Vec<Cell>)| {
        Vec::from_iter(cells.iter().map(|cell| spell((row, cell)))).join(delimiter)
    };
    let mut lines = Vec::from_iter(writers::rows(columns).iter().enumerate().map(line));
    lines.insert(
        random.random_range(1..lines.len()),
        delimiter.repeat(random.random_range(0..2) * (columns.len() - 1)),
    );
    let measured = columns.iter().filter(|(_, cells)| !matches!(cells[0], Cell::Text(_))).count();
    if units && measured > 1 {
        lines.insert(1, vec!["[kg]"; columns.len()].join(delimiter));
    }
    if title {
        lines.splice(..0, ["Export".into(), String::new()]);
    }
    let end = *["\n", "\r\n", "\r"].choose(random).unwrap();
    let text = lines.join(end) + if random.random_bool(0.8) { end } else { "" };
    let bytes = match random.random_range(0..5) {
        0 => format!("\u{feff}{text}").into(),
        1 => format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        2 => encoding_rs::WINDOWS_1252.encode(&text).0.into_owned(),
        _ => text.into_bytes(),
    };
    if random.random_bool(0.1) { PACKERS.choose(random).unwrap()(&bytes) } else { bytes }
}

fn random_file(columns: &Columns, random: &mut Random) -> Vec<u8> {
    match random.random_range(0..8) {
        0 => writers::arff(columns, random.random()).into(),
        1 => {
            let title = [vec![Cell::Text("Export".into())], vec![]]
                .into_iter()
                .take(random.random_range(0..3));
            writers::xlsx(&[("Data", title.chain(writers::rows(columns)).collect())])
        }
        2 => {
            let codec = *writers::codecs().choose(random).unwrap();
            writers::parquet(columns, codec, random.random_range(5..100), random.random())
        }
        _ => random_text(columns, random),
    }
}

#[test]
fn a_model_reads_its_training_file_as_the_fit_did_whatever_the_columns_are_named() {
    let (cases, mut read) = (ProptestConfig::default().cases.max(1000), 0);
    for seed in 0..cases {
        let random = &mut Random::seed_from_u64(seed.into());
        let mut columns = random_table(random);
        let label = columns.iter().position(|(name, _)| name == "label").unwrap();
        for (name, _) in &mut columns {
            *name = ["a", "a", "A", "b", "", "label", &name.clone()]
                .choose(random)
                .unwrap()
                .to_string();
        }
        let dropped = Some(random.random_range(0..2 * columns.len()))
            .filter(|&at| at < columns.len() && at != label);
        let options = ReadOptions {
            label: Some(Column::Number(label + 1)),
            drop: Vec::from_iter(dropped.map(|at| Column::Number(at + 1))),
            na: Vec::from_iter(random.random_bool(0.2).then(|| "red".into())),
            ..ReadOptions::default()
        };
        let bytes = random_file(&columns, random);
        let Ok((train, _)) = read_with(&bytes, &options, None) else { continue };
        let case = format!("seed {seed}: {}", text::decode(&bytes[..bytes.len().min(400)]));
        let again = read_with(&bytes, &ReadOptions::default(), Some(&train));
        assert_eq!(
            content(&again.unwrap_or_else(|error| panic!("{error}\n{case}")).0),
            content(&train),
            "{case}"
        );
        read += 1;
    }
    assert!(4 * read > 3 * cases, "only {read} of {cases} files were read");
}

#[test]
fn a_table_reads_the_same_in_every_dialect_and_format_or_is_refused_for_a_true_doubt() {
    let (cases, mut refused) = (ProptestConfig::default().cases.max(1500), 0);
    for seed in 0..cases {
        let random = &mut Random::seed_from_u64(seed.into());
        let columns = random_table(random);
        let labels = &columns.iter().find(|(name, _)| name == "label").unwrap().1;
        // The second file is read for a model of the first.
        let mut train = None;
        for bytes in [random_file(&columns, random), random_file(&columns, random)] {
            let case = format!("seed {seed}: {}", text::decode(&bytes[..bytes.len().min(400)]));
            let data = match read_with(&bytes, &ReadOptions::default(), train.as_ref()) {
                Ok((data, _)) => data,
                Err(error) => {
                    let doubts = ["order of day, month and year", "decimals or thousands"];
                    assert!(
                        doubts.iter().any(|doubt| error.to_string().contains(doubt)),
                        "{error}\n{case}"
                    );
                    refused += 1;
                    continue;
                }
            };
            let (rows, features) = (content(&data), expected(&columns));
            assert_eq!((rows.len(), rows[0].0.len()), (labels.len(), features.len()), "{case}");
            for (row, (values, label)) in rows.iter().enumerate() {
                assert_eq!(Cell::Text(label.clone()), labels[row], "{case}");
                for (feature, &value) in values.iter().enumerate() {
                    let stored = features[feature][row] - data.features().origins().of(feature);
                    let error = (f64::from(value) - stored).abs();
                    assert!(
                        error <= 1e-6 * (1.0 + stored.abs()) && stored.abs() < 1e7,
                        "{value} for {stored}\n{case}"
                    );
                }
            }
            // A second reading gives them in full.
            data.features().fetch_doubles().unwrap();
            for (row, feature, double) in (0..rows.len())
                .flat_map(|row| data.features().entries(row).map(move |(j, z)| (row, j, z)))
            {
                let (found, given) =
                    (double + data.features().origins().of(feature), features[feature][row]);
                assert!(
                    (found - given).abs() <= 1e-14 * given.abs(),
                    "{found} for {given}\n{case}"
                );
            }
            train = Some(data);
        }
    }
    assert!(refused < cases / 4, "{refused} of {} files were refused", 2 * cases);
}
