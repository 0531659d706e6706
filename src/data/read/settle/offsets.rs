//! Offsets and exposures: columns of a table that are added to the score.

use crate::Result;
use crate::data::limits;
use crate::data::read::roles::plan::Plan;
use crate::data::table::{self, Gaps, Kept, Role, Rules, Table, Wish};

/// Takes them out of the table, and returns each row's offset plus the log of its exposure.
pub fn take(
    table: &mut Table,
    plan: &Plan,
    rules: &Rules,
    keep: &mut Kept,
) -> Result<Option<Vec<f64>>> {
    let mut sums = None;
    for (column, heading) in plan.headings.iter().enumerate() {
        let (name, to_score, range): (_, fn(f64) -> f64, _) = match heading.wish {
            Wish::Settled(Role::Offset) => ("offset", |offset| offset, "within ±1e30"),
            Wish::Settled(Role::Exposure) => ("exposure", f64::ln, "above 0"),
            _ => continue,
        };
        let values = table::take_numbers(table, column, &heading.name, rules)?;
        let sums = sums.get_or_insert_with(|| vec![0.0; values.len()]);
        for (row, (sum, value)) in sums.iter_mut().zip(values).enumerate() {
            *sum += to_score(value);
            let message = match value.is_nan() {
                _ if sum.abs() <= limits::OFFSET || !keep.has(row) => continue,
                true if rules.gaps == Gaps::Drop => {
                    keep.leave_out(row);
                    continue;
                }
                true => format!(
                    "the {name} is missing; in training, --missing drop leaves out such rows"
                ),
                false => format!("the {name} is {value}, but must be {range}"),
            };
            return Err(table.places.fault(row, message));
        }
    }
    Ok(sums)
}
