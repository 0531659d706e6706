//! A sheet of an Excel workbook, rewritten as CSV with a line for each of its rows.

use std::io::Cursor;

use calamine::{DataRef, Reader, SheetType, SheetVisible, Xlsx, XlsxError};

use super::csv::Converted;
use super::input::Input;
use super::request::Request;
use crate::Result;
use crate::data::table::{date, quote};

type Workbook = Xlsx<Cursor<Vec<u8>>>;

/// The filled cells of a sheet: their rows and columns, and where their CSV text ends.
#[derive(Default)]
struct Sheet {
    cells: Vec<((u32, u32), std::ops::Range<usize>)>,
    text: String,
}

fn spell(value: &DataRef<'_>) -> Option<String> {
    let text = |text: &str| {
        let one_line = text.replace("\r\n", " ").replace(['\n', '\r', '\0'], " ");
        (!one_line.trim().is_empty()).then(|| format!("\"{}\"", one_line.replace('"', "\"\"")))
    };
    Some(match value {
        DataRef::Empty => return None,
        DataRef::Int(number) => number.to_string(),
        DataRef::Float(number) => number.to_string(),
        DataRef::Bool(truth) => truth.to_string(),
        DataRef::SharedString(string) => text(string)?,
        DataRef::String(string) | DataRef::DateTimeIso(string) | DataRef::DurationIso(string) => {
            text(string)?
        }
        DataRef::DateTime(span) if span.is_duration() => span.as_f64().to_string(),
        // A time of day has no date to go with it.
        DataRef::DateTime(time) if (0.0..1.0).contains(&time.as_f64()) => time.as_f64().to_string(),
        DataRef::DateTime(at) => {
            let (year, month, day, hour, minute, second, milli) = at.to_ymd_hms_milli();
            let seconds = [(hour, 3600.0), (minute, 60.0), (second, 1.0)]
                .map(|(n, each)| f64::from(n) * each);
            let time =
                (seconds.iter().sum::<f64>() + f64::from(milli) / 1e3) / date::SECONDS_PER_DAY;
            let days = date::days_of(year.into(), month.into(), day.into());
            days.map_or("#N/A".into(), |days| date::spell(days + time))
        }
        DataRef::Error(_) => "#N/A".into(),
    })
}

impl Sheet {
    fn read(workbook: &mut Workbook, name: &str) -> Result<Self, XlsxError> {
        let (mut sheet, mut reader) = (Self::default(), workbook.worksheet_cells_reader(name)?);
        while let Some(cell) = reader.next_cell()? {
            if let Some(text) = spell(cell.get_value()) {
                sheet
                    .cells
                    .push((cell.get_position(), sheet.text.len()..sheet.text.len() + text.len()));
                sheet.text.push_str(&text);
            }
        }
        sheet.cells.sort_by_key(|cell| cell.0);
        sheet.cells.dedup_by_key(|cell| cell.0);
        Ok(sheet)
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

fn chosen_sheet(bytes: Vec<u8>, request: &Request<'_>) -> Result<Sheet, String> {
    let damaged = |error: XlsxError| format!("the workbook is damaged: {error}");
    let mut workbook = Workbook::new(Cursor::new(bytes)).map_err(damaged)?;
    let all = workbook.sheet_names();
    if let Some(wanted) = &request.options.sheet {
        let named = all.iter().find(|name| name.to_lowercase() == wanted.to_lowercase());
        let numbered = || all.get(wanted.parse::<usize>().ok()?.checked_sub(1)?);
        let name = named.or_else(numbered);
        let name =
            name.ok_or_else(|| format!("there is no sheet {}, only {all:?}", quote(wanted)))?;
        return Sheet::read(&mut workbook, name).map_err(damaged);
    }
    let sheets = workbook.sheets_metadata().iter();
    let shown = sheets.filter(|sheet| {
        sheet.typ == SheetType::WorkSheet && sheet.visible == SheetVisible::Visible
    });
    let shown = Vec::from_iter(shown.map(|sheet| sheet.name.clone()));
    for name in &shown {
        let sheet = Sheet::read(&mut workbook, name).map_err(damaged)?;
        if sheet.cells.is_empty() {
            continue;
        }
        if shown.len() > 1 {
            let name = quote(name);
            request
                .listener
                .notice(format!("the sheet {name} was read; --sheet picks another of {shown:?}"));
        }
        return Ok(sheet);
    }
    Err("the workbook is empty".into())
}

/// Makes `input` give CSV.
pub(super) fn convert(input: &mut Input, request: &Request<'_>) -> Result<Converted> {
    let csv = chosen_sheet(input.read_all()?, request).and_then(|sheet| sheet.to_csv());
    let csv = csv.map_err(|message| input.fault(message))?;
    input.wrap(|_| Cursor::new(csv));
    Ok(Converted::default())
}
