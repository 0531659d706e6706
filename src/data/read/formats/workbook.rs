//! A sheet of a workbook (xlsx, xlsb, xls or ods), rewritten as CSV with a line for each of its rows.

use std::io::{Cursor, Read};
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};

use bytes::Bytes;
use calamine::{Data, Dimensions, Reader, SheetType, SheetVisible, Sheets, Xls, Xlsx};

use crate::Result;
use crate::data::read::bytes::input::Input;
use crate::data::read::request::Request;
use crate::data::table::{date, quote};

type Workbook = Sheets<Cursor<Bytes>>;

/// A first sheet with fewer rows of numbers than this may be a cover.
const COVER_ROWS: usize = 5;

/// The filled cells of a sheet: their rows and columns, and where their CSV text is.
#[derive(Default)]
struct Sheet {
    cells: Vec<((u32, u32), Range<usize>)>,
    text: String,
}

fn spell(value: &Data) -> Option<String> {
    let text = |text: &str| {
        let one_line = text.replace("\r\n", " ").replace(['\n', '\r', '\0'], " ");
        (!one_line.trim().is_empty()).then(|| format!("\"{}\"", one_line.replace('"', "\"\"")))
    };
    Some(match value {
        Data::Empty => return None,
        Data::Int(number) => number.to_string(),
        Data::Float(number) => number.to_string(),
        Data::Bool(truth) => truth.to_string(),
        Data::String(string) | Data::DateTimeIso(string) | Data::DurationIso(string) => {
            text(string)?
        }
        Data::DateTime(span) if span.is_duration() => span.as_f64().to_string(),
        // A time of day has no date to go with it.
        Data::DateTime(time) if (0.0..1.0).contains(&time.as_f64()) => time.as_f64().to_string(),
        Data::DateTime(at) => {
            let (year, month, day, hour, minute, second, milli) = at.to_ymd_hms_milli();
            let seconds = [(hour, 3600.0), (minute, 60.0), (second, 1.0)]
                .map(|(n, each)| f64::from(n) * each);
            let time =
                (seconds.iter().sum::<f64>() + f64::from(milli) / 1e3) / date::SECONDS_PER_DAY;
            let days = date::days_of(year.into(), month.into(), day.into());
            days.map_or("#N/A".into(), |days| date::spell(days + time))
        }
        Data::Error(_) => "#N/A".into(),
    })
}

pub fn is_xls(magic: &[u8]) -> bool {
    magic.starts_with(b"\xd0\xcf\x11\xe0")
}

impl Sheet {
    /// `fills_merged` gives the value of cells that were merged down a column to each of their rows.
    fn read(
        workbook: &mut Workbook,
        name: &str,
        fills_merged: bool,
    ) -> Result<Self, calamine::Error> {
        let mut sheet = Self::default();
        if let Sheets::Xlsx(xlsx) = workbook {
            // Cell by cell, a stray one far from the others costs nothing.
            let mut reader = xlsx.worksheet_cells_reader(name)?;
            while let Some(cell) = reader.next_cell()? {
                sheet.add(cell.get_position(), &cell.get_value().clone().into());
            }
        } else {
            let range = workbook.worksheet_range(name)?;
            let (top, left) = range.start().unwrap_or_default();
            range.used_cells().for_each(|(row, column, value)| {
                sheet.add((top + row as u32, left + column as u32), value)
            });
        }
        sheet.sort();
        // Finding them takes another pass over an xlsx sheet, which a table without holes is spared.
        let has_holes = sheet.cells.len()
            < sheet.rows().count() * sheet.rows().map(<[_]>::len).max().unwrap_or(0);
        let merged = match workbook {
            _ if !(fills_merged && has_holes) => Vec::new(),
            Sheets::Xlsx(xlsx) => xlsx.merge_cells_by_sheet_name(name)?,
            Sheets::Xlsb(xlsb) => xlsb.merge_cells_by_sheet_name(name)?,
            Sheets::Xls(xls) => xls.merge_cells_by_sheet_name(name)?,
            Sheets::Ods(_) => Vec::new(),
        };
        sheet.fill_down(&merged);
        Ok(sheet)
    }

    fn add(&mut self, place: (u32, u32), value: &Data) {
        if let Some(text) = spell(value) {
            self.cells.push((place, self.text.len()..self.text.len() + text.len()));
            self.text.push_str(&text);
        }
    }

    fn sort(&mut self) {
        self.cells.sort_by_key(|cell| cell.0);
        self.cells.dedup_by_key(|cell| cell.0);
    }

    /// The rows that have any cell.
    fn rows(&self) -> impl Iterator<Item = &[((u32, u32), Range<usize>)]> {
        self.cells.chunk_by(|a, b| a.0.0 == b.0.0)
    }

    /// Only rows that have other cells are filled.
    fn fill_down(&mut self, merged: &[Dimensions]) {
        let (rows, mut more) = (Vec::from_iter(self.rows().map(|row| row[0].0.0)), Vec::new());
        for &Dimensions { start, end } in merged {
            let Ok(first) = self.cells.binary_search_by_key(&start, |cell| cell.0) else {
                continue;
            };
            let below = rows[rows.partition_point(|&row| row <= start.0)..]
                .iter()
                .take_while(|&&row| row <= end.0);
            more.extend(
                below
                    .map(|&row| ((row, start.1), self.cells[first].1.clone()))
                    .take(self.cells.len().saturating_mul(16).saturating_sub(more.len())),
            );
        }
        self.cells.extend(more);
        self.sort();
    }

    /// The rows that have two cells or more, a number among them.
    fn rows_of_numbers(&self) -> usize {
        let has_number = |row: &[(_, Range<usize>)]| {
            row.iter().any(|cell| !self.text[cell.1.clone()].starts_with('"'))
        };
        self.rows().filter(|row| row.len() > 1 && has_number(row)).count()
    }

    /// Columns left of the first filled one are left out.
    fn to_csv(&self) -> Result<String, String> {
        let columns = || self.cells.iter().map(|((_, column), _)| *column as usize);
        let (first, last) = (columns().min().unwrap_or(0), columns().max().unwrap_or(0));
        let rows = self.cells.last().map_or(0, |((row, _), _)| *row as usize + 1);
        if rows.saturating_mul(last + 1 - first) > (1 << 24) + 1000 * self.cells.len() {
            return Err(format!(
                "the sheet reaches to row {rows} and column {}, but is nearly empty; clear the stray cells",
                last + 1
            ));
        }
        let (mut csv, mut cells) = (String::new(), self.cells.iter().peekable());
        for row in 0..rows {
            for column in first..=last {
                let cell = cells.next_if(|(place, _)| *place == (row as u32, column as u32));
                csv.push_str(cell.map_or("", |(_, text)| &self.text[text.clone()]));
                csv.push(if column < last { ',' } else { '\n' });
            }
        }
        Ok(csv)
    }
}

fn damaged(error: impl ToString) -> String {
    format!(
        "the workbook is damaged or encrypted ({}); save it again without a password, as xlsx or CSV",
        error.to_string()
    )
}

fn open(bytes: Bytes) -> Result<Workbook, String> {
    let source = || Cursor::new(bytes.clone());
    match is_xls(&bytes) {
        true => Xls::new(source()).map(Sheets::Xls).map_err(damaged),
        false => Xlsx::new(source()).map(Sheets::Xlsx).or_else(|error| {
            calamine::open_workbook_auto_from_rs(source()).map_err(|_| damaged(error))
        }),
    }
}

/// The sheet that was asked for, or that the model was trained on, or else the first that holds a table.
fn chosen_sheet(bytes: Bytes, request: &Request<'_>) -> Result<(String, Sheet), String> {
    let (mut workbook, is_old) = (open(bytes)?, request.is_for_old_model());
    let all = workbook.sheet_names();
    let sheets = workbook.sheets_metadata().iter();
    let shown = sheets.filter(|sheet| {
        sheet.typ == SheetType::WorkSheet && sheet.visible == SheetVisible::Visible
    });
    let shown = Vec::from_iter(shown.map(|sheet| sheet.name.clone()));
    let mut read = |name: &String| {
        Ok::<_, String>((name.clone(), Sheet::read(&mut workbook, name, !is_old).map_err(damaged)?))
    };
    if let Some(wanted) = &request.options.sheet {
        let named = all.iter().find(|name| name.to_lowercase() == wanted.to_lowercase());
        let numbered = || all.get(wanted.parse::<usize>().ok()?.checked_sub(1)?);
        return read(
            named
                .or_else(numbered)
                .ok_or_else(|| format!("there is no sheet {}, only {all:?}", quote(wanted)))?,
        );
    }
    let remembered = request
        .reading()
        .and_then(|reading| reading.sheet.as_ref())
        .filter(|name| all.contains(name));
    let mut filled = remembered
        .into_iter()
        .chain(&shown)
        .map(read)
        .filter(|own| !own.as_ref().is_ok_and(|own| own.1.cells.is_empty()));
    let mut chosen = filled.next().ok_or("the workbook is empty")??;
    // A few rows to score are no cover.
    let (rows, numbers) = (chosen.1.rows().count(), chosen.1.rows_of_numbers());
    if !is_old
        && remembered.is_none()
        && numbers < COVER_ROWS
        && (request.like.is_none() || numbers == 0)
    {
        let is_table = |sheet: &Sheet| {
            sheet.rows_of_numbers() >= COVER_ROWS.max(2 * numbers)
                && sheet.rows().count() > rows / 4
        };
        chosen = filled.flatten().find(|other| is_table(&other.1)).unwrap_or(chosen);
    }
    if shown.len() > 1 {
        request.listener.notice(format!(
            "the sheet {} was read; --sheet picks another of {shown:?}",
            quote(&chosen.0)
        ));
    }
    Ok(chosen)
}

/// Makes `input` give CSV, and returns the name of the sheet.
pub fn convert(input: &mut Input, request: &Request<'_>) -> Result<String> {
    let bytes = input.read_all()?.into();
    // The library trusts some of what a file says of itself, and panics if that is false.
    let chosen = catch_unwind(AssertUnwindSafe(|| chosen_sheet(bytes, request)));
    let chosen = chosen.unwrap_or_else(|_| Err(damaged("its parts contradict each other")));
    let (name, csv) = chosen
        .and_then(|(name, sheet)| Ok((name, sheet.to_csv()?)))
        .map_err(|message| input.fault(message))?;
    // The byte-order mark keeps any other encoding away from it.
    input.wrap(|_| Cursor::new("\u{feff}").chain(Cursor::new(csv)));
    Ok(name)
}
