//! CSV and its kin. Workbooks and ARFF are turned into it first, so that the same rules find their
//! headers and read their cells.

mod delimiter;
mod dialect;
mod header;
mod parser;
mod survey;

pub(super) use dialect::{Dialect, Field};
pub(super) use parser::Csv;
use survey::Survey;

use super::plan::Plan;
use super::preview::{Declared, Preview};
use super::request::Request;
use super::roles;
use super::text::{Fault, Head};
use crate::data::table::amount::Mark;
use crate::data::table::{Census, Gaps, Hint, Reason, Role, Wish};

/// What is known of a text that was made from another format.
#[derive(Clone, Debug, Default)]
pub(super) struct Converted {
    pub header: Option<bool>,
    pub declared: Declared,
}

fn survey<'a>(
    head: &'a Head,
    converted: Option<&Converted>,
    request: &Request<'_>,
) -> Result<Survey<'a>, Fault> {
    let options = request.options;
    let usable =
        |c: char| c == '\t' || c == ' ' || c.is_ascii_punctuation() && !"\".+-".contains(c);
    if let Some(delimiter) = options.delimiter.filter(|&delimiter| !usable(delimiter)) {
        return Err(Fault { at: 0, message: format!("{delimiter:?} cannot be a delimiter") });
    }
    let delimiter = converted.map(|_| ',').or(options.delimiter).map(|delimiter| delimiter as u8);
    let header = converted.and_then(|converted| converted.header).or(options.header);
    Survey::new(head, delimiter, header, request)
}

/// The names in a table's header.
#[cfg(feature = "cli")]
pub(super) fn names(
    head: &Head,
    converted: Option<&Converted>,
    request: &Request<'_>,
) -> Option<Vec<String>> {
    survey(head, converted, request).ok()?.names
}

/// The parser for a table, its plan, and where in the head the data start.
pub(super) fn open(
    file: &str,
    head: &Head,
    converted: Option<&Converted>,
    request: &Request<'_>,
) -> Result<(Csv, Plan, usize), Fault> {
    let (survey, options) = (survey(head, converted, request)?, request.options);
    survey.notices.iter().for_each(|notice| request.listener.notice(notice.clone()));
    let preview = Preview {
        names: survey.names.as_deref(),
        columns: survey.columns,
        rows: survey.records.len(),
        complete: survey.complete,
        cells: &|column| survey.words(column),
        declared: &converted.map(|converted| converted.declared.clone()).unwrap_or_default(),
    };
    let no_rows = survey.records.is_empty() && survey.complete;
    let mut plan = roles::plan(&preview, request).map_err(|message| Fault {
        at: 0,
        message: if no_rows { "there are no rows of data".into() } else { message },
    })?;
    plan.mark = match (options.decimal_comma, converted) {
        (Some(true), None) => Hint::Given(Mark::Comma),
        (Some(false), _) => Hint::Given(Mark::Point),
        (Some(true), Some(_)) => Hint::Likely(Mark::Comma),
        (None, Some(_)) => Hint::None,
        (None, None) => survey.mark(&plan),
    };
    // What another format stored as numbers has points, whatever its text has.
    let mark = match plan.mark {
        Hint::Given(mark) | Hint::Likely(mark) if converted.is_none() => mark,
        _ => Mark::Point,
    };

    let is_empty = |column: &usize| {
        plan.headings[*column].wish == Wish::Settled(Role::LeftOut { reason: Reason::Empty })
    };
    let all_but_last = &survey.records[..survey.records.len().saturating_sub(1)];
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
        totals_stand_out: request.share.count == 1
            && !all_but_last.iter().any(|row| parser::is_total(&row.fields)),
        drop_short_rows: options.gaps() == Gaps::Drop,
        keep_empty_rows: request.every_row && can_fill,
        caller: request.caller(),
    };
    Ok((csv, plan, survey.start))
}
