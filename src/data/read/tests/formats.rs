//! What is particular to Parquet, ARFF and xlsx.

use super::writers::{self, Cell};
use super::*;

fn names(data: &Dataset<'_>) -> String {
    data.schema.column_names.clone().unwrap().join(" ")
}

/// pyarrow wrote this file, with two rows of each type that needs a rule of its own.
const TYPES: &[u8] = include_bytes!("../../../../tests/fixtures/types.parquet");

#[test]
fn parquet_types_become_numbers_dates_and_levels() {
    assert_refused(TYPES, &["column 2 (\"tags\") holds nested values", "--drop 2"]);
    let options = ReadOptions {
        drop: vec![Column::Name("tags,point".into())],
        categorical: vec![Column::Name("code".into())],
        ..ReadOptions::default()
    };
    let data = read_with(TYPES, &options, None).unwrap().0;
    assert_eq!(
        names(&data),
        "price half count at clock flag kind=a kind=(missing) code=9007199254740992 code=9007199254740993"
    );
    let first = vec![-12.5, 0.5, 4e9, 1.5, 0.25, 1.0, 1.0, 0.0, 0.0, 1.0];
    let second = vec![3.25, 2.0, 1.0, 365.0, 0.75, 0.0, 0.0, 1.0, 1.0, 0.0];
    assert_eq!(content(&data), [(first, "true".into()), (second, "false".into())]);
    for len in (5..TYPES.len()).step_by(7) {
        assert_refused(&TYPES[..len], &["cut off"]);
    }
}

#[test]
fn a_damaged_parquet_file_is_read_or_refused() {
    let options = ReadOptions { drop: vec![Column::Name("2..3".into())], ..ReadOptions::default() };
    for at in (0..TYPES.len()).step_by(3) {
        let mut bytes = TYPES.to_vec();
        bytes[at] ^= 1 << (at % 8);
        let outcome = read_with(bytes, &options, None);
        assert!(matches!(outcome, Ok(_) | Err(Error::Format { .. })), "{at}: {outcome:?}");
    }
}

#[test]
fn arff_declares_its_factors_and_puts_the_label_last() {
    let head = "@relation r\n@attribute y real\n@attribute\t'the size' { 1, 2,NA}\n@attribute end{p,q}\n@data\n";
    let data = parsed(format!("{head}0.5,2,p % a note\n\n{{0 1.5, 2 q}}\n2.5, NA ,'q'\n"));
    assert_eq!(names(&data), "y the size=1 the size=2 the size=NA");
    assert_eq!(content(&data)[1], (vec![1.5, 1.0, 0.0, 0.0], "q".into()));
    for (row, cause) in [
        ("0.5,3,p", "\"3\" in column 2 (\"the size\") is not one of its declared"),
        ("x,1,p", "\"x\" in column 1 (\"y\") is not a number"),
        ("0.5,1", "2 values, not 3"),
        ("0.5,1,p,{2}", "weight"),
        ("{7 1}", "names no attribute"),
        ("0.5,'1,p", "quote"),
    ] {
        assert_refused(format!("{head}1,1,p\n{row}\n"), &[":7:", cause]);
    }
    assert_refused("@relation r\n@attribute bag relational\n", &[":2:", "\"bag\"", "flatten"]);
    assert_refused("@relation r\n@attribute a real\n", &["cut off"]);
}

#[test]
fn a_sheet_is_picked_by_name_or_number() {
    let text = |text: &str| Cell::Text(text.into());
    let sheet = |name: &str, last: Cell| {
        let rows = [Cell::Number(1.5), Cell::Number(2.5), last].into_iter().zip(["a", "b", "a"]);
        [vec![text(name), text("y")]]
            .into_iter()
            .chain(rows.map(|(x, y)| vec![x, text(y)]))
            .collect()
    };
    let workbook = writers::xlsx(&[
        ("Blank", vec![]),
        ("Old", sheet("first", text("3.5"))),
        ("New", sheet("second", Cell::Gap)),
        ("Bad", sheet("third", text("3.S"))),
    ]);
    let read = |sheet: Option<&str>| {
        let options = ReadOptions { sheet: sheet.map(String::from), ..ReadOptions::default() };
        let outcome = read_with(&workbook, &options, None);
        outcome.map_or_else(|error| error.to_string(), |(data, notices)| names(&data) + &notices[0])
    };
    assert!(read(None).starts_with("firstthe sheet \"Old\" was read; --sheet"));
    assert!(
        read(Some("new")).starts_with("second second=(missing)")
            && read(Some("2")).starts_with("first")
    );
    assert!(
        read(Some("Bad")).contains(":4: \"3.S\"") && read(Some("9")).contains("only [\"Blank\"")
    );
    assert_refused(&workbook[..workbook.len() / 2], &["cut off"]);
}
