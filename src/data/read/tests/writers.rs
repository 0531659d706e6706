//! Writes a table in each format.

use std::sync::Arc;

use parquet::basic::{Compression, ConvertedType, Type as Physical};
use parquet::column::writer::ColumnWriter;
use parquet::file::properties::WriterProperties;
use parquet::file::writer::SerializedFileWriter;
use parquet::schema::types::Type;

use super::zipped;
use crate::data::table::date;

#[derive(Clone, Debug, PartialEq)]
pub enum Cell {
    Gap,
    Number(f64),
    /// Days since 1970.
    Date(i32),
    Text(String),
}

/// Named columns, each of one kind of cell and gaps.
pub type Columns = Vec<(String, Vec<Cell>)>;

fn kind(cells: &[Cell]) -> &Cell {
    cells.iter().find(|cell| **cell != Cell::Gap).unwrap_or(&Cell::Number(0.0))
}

/// The header, and then the rows.
pub fn rows(columns: &Columns) -> Vec<Vec<Cell>> {
    let header = columns.iter().map(|(name, _)| Cell::Text(name.clone())).collect();
    let row = |row: usize| columns.iter().map(|(_, cells)| cells[row].clone()).collect();
    [header].into_iter().chain((0..columns[0].1.len()).map(row)).collect()
}

pub fn arff(columns: &Columns, sparse: bool) -> String {
    let quoted = |text: &str| format!("'{}'", text.replace('\'', "\\'"));
    let mut text = "% A table\n@RELATION table\n\n".to_string();
    for (name, cells) in columns {
        let kind = match kind(cells) {
            Cell::Date(_) => "date 'yyyy-MM-dd'",
            Cell::Text(_) => "string",
            _ => "NUMERIC",
        };
        text += &format!("@attribute {} {kind}\n", quoted(name));
    }
    text += "@data\n";
    for row in &rows(columns)[1..] {
        let values = row.iter().map(|cell| match cell {
            Cell::Gap => "?".into(),
            Cell::Number(number) => number.to_string(),
            Cell::Date(days) => date::spell((*days).into()),
            Cell::Text(text) => quoted(text),
        });
        let pairs = values.clone().enumerate().filter(|(_, value)| value != "0");
        let pairs = Vec::from_iter(pairs.map(|(at, value)| format!("{at} {value}")));
        text += &if sparse {
            format!("{{{}}}\n", pairs.join(", "))
        } else {
            Vec::from_iter(values).join(",") + "\n"
        };
    }
    text
}

/// A workbook of named sheets, whose rows start in the second column.
pub fn xlsx(sheets: &[(&str, Vec<Vec<Cell>>)]) -> Vec<u8> {
    let cell = |place: String, cell: &Cell| match cell {
        Cell::Gap => String::new(),
        Cell::Number(number) => format!("<c r='{place}'><v>{number}</v></c>"),
        Cell::Date(days) => format!("<c r='{place}' s='1'><v>{}</v></c>", days + 25569),
        Cell::Text(text) => format!(
            "<c r='{place}' t='inlineStr'><is><t>{}</t></is></c>",
            text.replace('&', "&amp;").replace('<', "&lt;")
        ),
    };
    let (mut parts, mut listed, mut links) = (Vec::new(), String::new(), String::new());
    let schemas = "http://schemas.openxmlformats.org/officeDocument/2006/relationships";
    for (at, (name, rows)) in sheets.iter().enumerate() {
        let rows = rows.iter().zip(1..).map(|(cells, row)| {
            let cells =
                cells.iter().zip('B'..).map(|(one, column)| cell(format!("{column}{row}"), one));
            format!("<row r='{row}'>{}</row>", String::from_iter(cells))
        });
        let sheet =
            format!("<worksheet><sheetData>{}</sheetData></worksheet>", String::from_iter(rows));
        parts.push((format!("xl/worksheets/{at}.xml"), sheet));
        listed += &format!("<sheet name='{name}' sheetId='{}' r:id='s{at}'/>", at + 1);
        links += &format!(
            "<Relationship Id='s{at}' Type='{schemas}/worksheet' Target='worksheets/{at}.xml'/>"
        );
    }
    let root =
        format!("<Relationship Id='w' Type='{schemas}/officeDocument' Target='xl/workbook.xml'/>");
    let styles =
        "<styleSheet><cellXfs><xf numFmtId='0'/><xf numFmtId='14'/></cellXfs></styleSheet>";
    parts.extend([
        ("_rels/.rels".into(), format!("<Relationships>{root}</Relationships>")),
        ("xl/_rels/workbook.xml.rels".into(), format!("<Relationships>{links}</Relationships>")),
        (
            "xl/workbook.xml".into(),
            format!("<workbook xmlns:r='{schemas}'><sheets>{listed}</sheets></workbook>"),
        ),
        ("xl/styles.xml".into(), styles.into()),
    ]);
    zipped(&Vec::from_iter(parts.iter().map(|(name, text)| (&name[..], text.as_bytes()))))
}

pub fn codecs() -> [Compression; 6] {
    use Compression::*;
    [
        UNCOMPRESSED,
        SNAPPY,
        LZ4_RAW,
        GZIP(Default::default()),
        ZSTD(Default::default()),
        BROTLI(Default::default()),
    ]
}

pub fn parquet(columns: &Columns, codec: Compression, group: usize, dictionaries: bool) -> Vec<u8> {
    let fields = columns.iter().map(|(name, cells)| {
        let (physical, converted) = match kind(cells) {
            Cell::Date(_) => (Physical::INT32, ConvertedType::DATE),
            Cell::Text(_) => (Physical::BYTE_ARRAY, ConvertedType::UTF8),
            _ => (Physical::DOUBLE, ConvertedType::NONE),
        };
        let field = Type::primitive_type_builder(name, physical).with_converted_type(converted);
        Arc::new(field.build().unwrap())
    });
    let schema = Type::group_type_builder("table").with_fields(fields.collect()).build();
    let properties =
        WriterProperties::builder().set_compression(codec).set_dictionary_enabled(dictionaries);
    // A dictionary that fills up gives way to plain pages, in the middle of a column.
    let properties = properties.set_dictionary_page_size_limit(200).set_write_batch_size(8).build();
    let mut file =
        SerializedFileWriter::new(Vec::new(), Arc::new(schema.unwrap()), Arc::new(properties))
            .unwrap();
    for first in (0..columns[0].1.len()).step_by(group) {
        let mut writer = file.next_row_group().unwrap();
        for (_, cells) in columns {
            let cells = &cells[first..cells.len().min(first + group)];
            let (mut days, mut numbers, mut texts) = (Vec::new(), Vec::new(), Vec::new());
            cells.iter().for_each(|cell| match cell {
                Cell::Gap => {}
                Cell::Number(number) => numbers.push(*number),
                Cell::Date(day) => days.push(*day),
                Cell::Text(text) => texts.push(text.as_str().into()),
            });
            let levels = Vec::from_iter(cells.iter().map(|cell| i16::from(*cell != Cell::Gap)));
            let mut column = writer.next_column().unwrap().unwrap();
            let written = match column.untyped() {
                ColumnWriter::Int32ColumnWriter(out) => out.write_batch(&days, Some(&levels), None),
                ColumnWriter::DoubleColumnWriter(out) => {
                    out.write_batch(&numbers, Some(&levels), None)
                }
                ColumnWriter::ByteArrayColumnWriter(out) => {
                    out.write_batch(&texts, Some(&levels), None)
                }
                _ => unreachable!(),
            };
            written.and_then(|_| column.close()).unwrap();
        }
        writer.close().unwrap();
    }
    file.into_inner().unwrap()
}
