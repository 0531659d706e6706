//! CSV and its kin. A workbook's sheet is turned into it first, so that the same rules find its header.

mod parser;

use self::parser::Csv;
use super::Opened;
use crate::data::read::bytes::text::{Fault, Head};
use crate::data::read::cells::preview::{Declared, Preview};
use crate::data::read::layout::survey::Survey;
use crate::data::read::request::Request;
use crate::data::read::roles::{self, plan::Contents};
use crate::data::table::amount::Mark;
use crate::data::table::{Census, Gaps, Hint, Reason, Role, Wish};

pub fn survey<'a>(
    head: &'a Head,
    is_sheet: bool,
    request: &Request<'_>,
) -> Result<Survey<'a>, Fault> {
    let usable =
        |c: char| c == '\t' || c == ' ' || c.is_ascii_punctuation() && !"\".+-".contains(c);
    if let Some(delimiter) = request.options.delimiter.filter(|&delimiter| !usable(delimiter)) {
        return Err(Fault { at: 0, message: format!("{delimiter:?} cannot be a delimiter") });
    }
    Survey::new(head, is_sheet.then_some(b','), request)
}

/// `sheet` is the name of the one that the text was made from.
pub fn open(
    file: &str,
    head: &Head,
    sheet: Option<String>,
    request: &Request<'_>,
) -> Result<Opened, Fault> {
    let (survey, options) = (survey(head, sheet.is_some(), request)?, request.options);
    survey.notices.iter().for_each(|notice| request.listener.notice(notice.clone()));
    let preview = Preview {
        names: survey.names.as_deref(),
        columns: survey.columns,
        rows: survey.records.len(),
        complete: survey.complete,
        cells: &|column| survey.words(column),
        declared: &Declared::default(),
    };
    let no_rows = survey.records.is_empty() && survey.complete;
    let mut plan = roles::plan(&preview, request).map_err(|message| Fault {
        at: 0,
        message: if no_rows { "there are no rows of data".into() } else { message },
    })?;
    plan.mark = match (options.decimal_comma, &sheet) {
        (Some(true), None) => Hint::Given(Mark::Comma),
        (Some(false), _) => Hint::Given(Mark::Point),
        (Some(true), Some(_)) => Hint::Likely(Mark::Comma),
        (None, Some(_)) => Hint::None,
        (None, None) => survey.mark(|column| plan.reads(column)),
    };
    // What a workbook stored as numbers has points, whatever its text has.
    let mark = match plan.mark {
        Hint::Given(mark) | Hint::Likely(mark) if sheet.is_none() => mark,
        _ => Mark::Point,
    };

    let is_empty = |column: &usize| {
        plan.headings[*column].wish == Wish::Settled(Role::LeftOut { reason: Reason::Empty })
    };
    // Before means were kept, a row of gaps could not be scored, and was passed over.
    let can_fill = request.like.is_some_and(|like| like.schema.encoding.is_some());
    let lanes = plan.lanes(request.like, |column| survey.numbers(column, mark));
    let csv = Csv {
        file: file.into(),
        dialect: survey.dialect,
        runs: parser::runs(&lanes),
        lanes,
        names: plan.headings.iter().map(|heading| heading.name.clone()).collect(),
        empty: (0..survey.columns).filter(is_empty).collect(),
        mark,
        mark_given: matches!(plan.mark, Hint::Given(_)),
        first_column_is_text: survey.numbers(0, mark).is_none()
            && !Census::of(&survey.words(0)).holds_numbers(),
        least_columns: survey.least_columns,
        gap_words: request.gap_words(),
        footer: survey.footer.clone(),
        drop_short_rows: options.gaps() == Gaps::Drop,
        keep_empty_rows: request.every_row && can_fill,
        caller: request.caller(),
    };
    (plan.reading.text, plan.reading.sheet) = (Some(survey.layout), sheet);
    Ok(Opened { parser: Box::new(csv), contents: Contents::Table(plan), start: survey.start })
}
