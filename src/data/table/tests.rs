use super::amount::Mark;
use super::*;
use crate::data::peers::NoPeers;

/// Learns from one column, whose cells are parted by `|`.
fn learn_column(name: &str, cells: &str, wish: Wish, rules: Rules) -> Result<Learned, String> {
    let mut words = Words::default();
    cells.split('|').for_each(|cell| words.push(Word::of_text(cell)));
    let rows = words.codes.len();
    let columns = vec![Cells::Words(words.into())];
    let (table, heading) =
        (Table { rows, columns, ..Table::default() }, Heading { name: name.into(), wish });
    let rules = Rules { named: true, ..rules };
    learn(table, &[heading], None, &mut Kept::all(rows), &rules, &NoPeers)
        .map_err(|error| error.to_string())
}

/// The values of a column that becomes one feature, else the names of its features, or the refusal.
fn outcome(cells: &str) -> String {
    match learn_column("x", cells, Wish::Any, Rules::default()) {
        Ok(Learned { features, .. }) if features.columns() == 1 => {
            let value = |&value: &f32| (f64::from(value) + features.origins().of(0)).to_string();
            Vec::from_iter(features.values().iter().map(value)).join(" ")
        }
        Ok(learned) => learned.encoding.feature_names().join(" "),
        Err(message) => message,
    }
}

fn many(count: usize, cell: impl Fn(usize) -> String) -> String {
    Vec::from_iter((0..count).map(cell)).join("|")
}

#[test]
fn amounts_are_numbers_or_refused() {
    for (cells, expected) in [
        ("$1,200|$950.50|($3)|-$4|7", "1200 950.5 -3 -4 7"),
        ("1.200,50 €|3 €|-4,5 €", "1200.5 3 -4.5"),
        ("12%|7.5 %|0", "12 7.5 0"),
        ("(1.5)|1.5-|−2|+.5|１２", "-1.5 -1.5 -2 0.5 12"),
        ("1\u{a0}234,5|1'000|1,5E3", "1234.5 1000 1500"),
        ("12,34,567|1,000,000", "1234567 1000000"),
        ("TRUE|false|True", "1 0 1"),
        ("1,200|950", "row 0 (counted from 0): \"1,200\" in column 1 (\"x\") may have a mark"),
        ("1.200 €|950 €", "may have a mark"),
        ("12%|0.5|7%", "\"0.5\" in column 1 (\"x\") is not in the unit"),
        ("$5|€5|$6", "\"€5\" in column 1 (\"x\") is not in the unit"),
        ("$5k|$1.2M|$6k", "is not in the unit"),
        ("$5|$6|$7|free|free", "\"free\" in column 1 (\"x\") is not a number"),
        ("36 months|60 months", "x=36 months x=60 months"),
        ("$|$$|$10-$20", "x=$ x=$$ x=$10-$20"),
    ] {
        assert!(outcome(cells).contains(expected), "{cells}: {}", outcome(cells));
    }
    assert!(outcome(&many(30, |row| format!("{row}.5 kg"))).starts_with("0.5 1.5"));
    let comma = Rules { mark: Hint::Given(Mark::Comma), ..Rules::default() };
    let learned = learn_column("x", "1,200|1.200", Wish::Any, comma).unwrap();
    assert_eq!(learned.features.values(), [1.2, 1200.0]);
}

#[test]
fn dates_are_days_if_the_column_settles_their_order() {
    for (cells, expected) in [
        ("1970-01-02|1970/2/1|1971-01", "1 31 365"),
        ("1970-01-02T12:00:00Z|1970-01-02 13:00+0100|1/31/1970 6:00 PM", "1.5 1.5 30.75"),
        ("02/01/1970|13/01/1970", "1 12"),
        ("02/01/1970|01/13/1970", "31 12"),
        ("2 Jan 1970|Fri, January 2nd, 1970|02-JAN-70|1970 Jan 2", "1 1 1 1"),
        ("06:00|12:00:00 AM|18:00:00.0", "0.25 0 0.75"),
        ("01/01/1970|02/01/1970", "\"02/01/1970\" in column 1 (\"x\") is a date whose order"),
        ("24-03-15|24-03-16", "is a date whose order"),
        (
            "13/01/1970|14/01/1970|01/13/1970",
            "\"01/13/1970\" in column 1 (\"x\") has its day and month",
        ),
        ("2023-02-27|2023-02-28|2023-02-29", "\"2023-02-29\" in column 1 (\"x\") is not a date"),
        ("1.2.10|1.2.11", "x=1.2.10 x=1.2.11"),
    ] {
        assert!(outcome(cells).contains(expected), "{cells}: {}", outcome(cells));
    }
}

#[test]
fn text_is_a_factor_a_typo_or_left_out() {
    for (cells, expected) in [
        ("b| a |B||A", "x=A x=B x=a x=b x=(missing)"),
        ("Aa|AA|aa|AaBb|AABB", "x=AA x=AABB x=Aa x=AaBb x=aa"),
        ("No|no|No|NEW York|new\u{a0}york|new york|new york", "x=No x=new york"),
        ("cafe\u{301}|café|café|tea", "x=café x=tea"),
        ("1|2|3+|3+", "x=1 x=2 x=3+"),
        ("1|-|2|none", "x x=(missing)"),
        (
            &many(100, |row| if row < 95 { row.to_string() } else { "x".into() }),
            "row 95 (counted from 0): \"x\"",
        ),
        (
            &many(100, |row| if row < 94 { (row % 2).to_string() } else { "x".into() }),
            "x=0 x=1 x=x",
        ),
        (&many(41, |row| format!("n{}", row % 21)), "\"x\" (distinct in most rows)"),
        (&many(42, |row| format!("n{}", row % 21)), "x=n0 x=n1 x=n10"),
        (&many(20, |row| format!("n{row}")), "x=n0 x=n1 x=n10"),
        ("||", "\"x\" (empty)"),
    ] {
        assert!(outcome(cells).contains(expected), "{cells}: {}", outcome(cells));
    }
    let names = |cells, wish, rules| {
        learn_column("x", cells, wish, rules).unwrap().encoding.feature_names()
    };
    let exact = Rules { exact_text: true, ..Rules::default() };
    assert_eq!(names("yes|Yes", Wish::Any, exact), ["x=Yes", "x=yes"]);
    assert_eq!(
        names("10|9.0|9|007|7", Wish::Factor, Rules::default()),
        ["x=007", "x=7", "x=9", "x=10"]
    );
    assert_eq!(names(&many(30, |row| format!("n{row}")), Wish::Keep, exact).len(), 30);
}

#[test]
fn ids_are_told_by_their_names_and_their_values() {
    for name in
        ["id", "PassengerId", "PASSENGERID", "IDpol", "user id", "Row_Number", "No.", "#", "index"]
    {
        assert!(names_an_id(name), "{name}");
    }
    for name in
        ["paid", "AmountPaid", "uric_acid", "idle", "price_index", "number_of_rooms", "width", ""]
    {
        assert!(!names_an_id(name), "{name}");
    }
    let kept = |name, cells| {
        learn_column(name, cells, Wish::Any, Rules::default()).map(|one| one.notices.concat())
    };
    assert!(kept("id", "3|1|2").unwrap_err().contains("(an id)"));
    assert!(kept("id", "9007199254740993|9007199254740992").unwrap_err().contains("(an id)"));
    assert_eq!(
        (kept("id", "3|1|3"), kept("id", "3|1|2.5")),
        (Ok(String::new()), Ok(String::new()))
    );
    assert!(kept("year", &many(30, |row| row.to_string())).unwrap().contains("may be an id"));
}

#[test]
fn a_factor_costs_one_entry_for_each_row() {
    let cells = many(200_000, |row| (row / 2).to_string());
    let features = learn_column("x", &cells, Wish::Factor, Rules::default()).unwrap().features;
    assert_eq!((features.columns(), features.values().len()), (100_000, 200_000));
}
