use super::*;

#[test]
fn tables_read_the_same_however_they_are_saved() {
    let rows = CLEAN.split_once('\n').unwrap().1;
    let numbered = |header: &str| {
        format!(
            "{header}\n{}",
            String::from_iter(rows.lines().enumerate().map(|(at, row)| format!("{at},{row}\n")))
        )
    };
    let quoted = String::from_iter(
        CLEAN.lines().map(|line| format!("\"{}\"\n", line.replace(',', "\",\""))),
    );
    let texts = [
        CLEAN.into(),
        rows.into(),
        CLEAN.trim_end().into(),
        format!("Export of 2024\n\n{CLEAN}"),
        format!("Measurements,,\n,,\n{CLEAN},,\n\n"),
        format!("# made by a script\n# {CLEAN}"),
        format!("sep=;\n{}", CLEAN.replace(',', ";")),
        format!("\u{feff}{CLEAN}"),
        format!("\"time: s\",\"b, \"\"raw\"\"\nvalue\",Label\n{rows}"),
        format!("0,1,y\n{rows}"),
        format!("0,1,2\n{rows}"),
        quoted,
        numbered(",a,b,label"),
        numbered("\"a\",\"b\",\"label\""),
        numbered("Unnamed: 0,a,b,label"),
        CLEAN.replace('\n', "\r\n"),
        CLEAN.replace('\n', "\r"),
        CLEAN.replace('\n', "\n\n"),
        CLEAN.replace('\n', ",\n"),
        CLEAN.replace(',', "\t"),
        CLEAN.replace(',', " , "),
        CLEAN.replace(',', "|"),
        CLEAN.replace(',', "   ").replace('\n', " \n  "),
        CLEAN.replace(',', ";").replace('.', ","),
        CLEAN.replace(',', "\t").replace('.', ","),
        CLEAN.replace('-', "−"),
    ];
    let utf16 = |to_bytes: fn(u16) -> [u8; 2], text: &str| {
        Vec::from_iter(text.encode_utf16().flat_map(to_bytes))
    };
    let marked = format!("\u{feff}{CLEAN}");
    let encoded = [
        utf16(u16::to_le_bytes, &marked),
        utf16(u16::to_be_bytes, &marked),
        utf16(u16::to_le_bytes, CLEAN),
        [b"\xb0C", CLEAN.as_bytes()].concat(),
    ];
    for bytes in texts.map(String::into_bytes).into_iter().chain(encoded) {
        assert_eq!(content(&parsed(&bytes)), clean(), "{}", text::show(&bytes));
    }
    assert_eq!(parsed(b"\xb0C,y\n1,a\n2,b\n").schema.column_names.unwrap(), ["°C"]);
}

#[test]
fn labels_are_sorted_and_merged_whatever_the_row_order() {
    for (labels, classes) in [
        ("1 0 1.0 0", ["0", "1"]),
        ("2 1 2 1", ["1", "2"]),
        ("10 9 10 9", ["9", "10"]),
        ("+1 -1 +1 -1.0", ["-1", "+1"]),
        ("1.000000e+00 -0.0 1.0 0", ["0", "1.0"]),
        ("yes no yes no", ["no", "yes"]),
    ] {
        let data = parsed(
            String::from_iter(
                labels.split(' ').enumerate().map(|(at, label)| format!("{at}.5,{label}\n")),
            )
            .replacen("0.5", "x,y\n0.5", 1),
        );
        assert_eq!(
            (data.labels().classes(), data.labels().indices()),
            (&classes.map(String::from)[..], &[1, 0, 1, 0][..])
        );
    }
    assert_refused(
        String::from_iter((0..500).map(|row| format!("{row}.25 1:1\n"))),
        &["regression"],
    );
    assert_refused(format!("{CLEAN}9,5,Total\n"), &["Total"]);
    assert_eq!(content(&parsed(format!("{CLEAN}7.75,6,Total\n"))), clean());
}

#[test]
fn the_label_column_is_found_or_asked_for() {
    let notices = |text: &str| read_with(text, &ReadOptions::default(), None).unwrap().1.concat();
    assert!(notices("x,y,Class\n1,0,a\n2,1,b\n").contains("column 3 (\"Class\")"));
    assert!(notices("1,0.5\n0,0.7\n1,0.9\n").contains("column 1"));
    assert_refused("1,0.5,1\n0,0.7,1\n1,0.9,0\n", &["column 1 or column 3", "--label"]);
    assert_refused("1.5,0.5\n0.2,0.7\n", &["--label"]);
    for label in ["last", "3", "c"] {
        let options = ReadOptions { label: label.parse().ok(), ..ReadOptions::default() };
        assert_eq!(
            read_with("a,b,c\n1,0.5,7\n0,0.7,8\n", &options, None).unwrap().0.labels().classes(),
            ["7", "8"]
        );
    }
}

#[test]
fn faulty_tables_are_refused_with_the_place_and_the_way_on() {
    for hole in ["", "NA", "?", "nan", "#DIV/0!"] {
        let text = CLEAN.replace(",3,", &format!(",{hole},"));
        let strict = ReadOptions { refuse_missing: true, ..ReadOptions::default() };
        let message = read_with(&text, &strict, None).unwrap_err().to_string();
        let parts = [":3:", "column 2 (\"b\")", "--missing drop", "--drop 2"];
        assert!(parts.iter().all(|part| message.contains(part)), "{message}");
        assert_eq!(content(&parsed(&text))[1].0, [0.25, 1.0, 1.0]);
        let (data, notices) =
            read_with(&text, &ReadOptions { drop_missing: true, ..ReadOptions::default() }, None)
                .unwrap();
        assert!(data.features().rows() == 3 && notices.concat().contains("1 rows"));
    }
    for value in ["1e100", "inf"] {
        assert_refused(CLEAN.replace("0.25", value), &[":3:", "column 1", "finite"]);
    }
    assert_refused(CLEAN.replace("7,0.5,1", "7,1"), &[":4:", "2 columns, not 3"]);
    assert_refused(CLEAN.replace("7,0.5,1", "7,0.5,1,9"), &[":4:", "4 columns, not 3"]);
    assert_refused(CLEAN.replace("7,", "\"7,"), &[":4:", "quote"]);
    // A slip in the first row must not make a header of it.
    assert_refused("1.5,x2,0\n0.25,3,1\n7,0.5,1\n", &[":1:", "column 2"]);
    assert_refused("1.5,0\n0.25,3,1\n7,0.5,1\n2.5,1,0\n", &[":1:", "2 columns"]);
    assert_refused("a\ty\n1,500\t0\n2,250\t1\n", &[":2:", "thousands"]);
    assert_refused("a;y\n1,5;0\n1.250;1\n", &[":3:", "decimals or thousands"]);
    assert_refused("a;y\n1,5;0\n2,5;0\n1.25;1\n", &[":4:", "decimal mark"]);
    assert_refused("a,b,y\n1,\"x,0\n2,z,1\n3,5\" nail,1\n", &[":2:", "quote"]);

    let text = "name,a,w,y\nAda,1,2,0\n\"B\nob\",2,0.5,1\n";
    let options = ReadOptions {
        drop: vec![Column::Name("name".into())],
        weight: Some(Column::Number(3)),
        ..ReadOptions::default()
    };
    let data = read_with(text, &options, None).unwrap().0;
    assert_eq!(
        (data.features().values(), data.weights()),
        (&[1.0, 2.0][..], Some(&[2.0, 0.5][..]))
    );
}

#[test]
fn new_tables_are_matched_to_the_training_columns() {
    let (train, options) = (parsed(CLEAN), ReadOptions::default());
    let (data, notices) = read_with("label,note,B,a\n1,hi,2,3\n", &options, Some(&train)).unwrap();
    assert_eq!(content(&data), [(vec![3.0, 2.0], "1".into())]);
    assert!(notices.concat().contains("\"note\""));
    assert_eq!(content(&read_with("3,2,1\n", &options, Some(&train)).unwrap().0), content(&data));
    assert!(
        read_with("a,label\n1,1\n", &options, Some(&train))
            .unwrap_err()
            .to_string()
            .contains("\"b\"")
    );
    assert!(read_with("1,2,3,4,1\n", &options, Some(&train)).is_err());
}

/// Sixty rows of three numbers and a label, and each with something before and after it.
fn long_rows(before: impl Fn(usize) -> String, after: &str) -> String {
    let row = |row: usize| {
        let [a, b, c] = [7, 11, 13].map(|step| (row * step % 59) as f32 / 8.0 - 3.0625);
        format!("{}{a},{b},{c},{}{after}\n", before(row), row * row % 5 % 2)
    };
    (0..60).map(row).collect()
}

fn plain_rows() -> String {
    long_rows(|_| String::new(), "")
}

#[test]
fn headers_titles_comments_and_ids_do_not_pass_for_data() {
    let (rows, expected) = (plain_rows(), content(&parsed(plain_rows())));
    let last = ReadOptions { label: Some(Column::Last), ..ReadOptions::default() };
    let headed = |header: &str| format!("{header}\n{rows}");
    let prose = |row| format!("lot {row} of 60 had 2 or 3 in 4; see 5,");
    for (text, names) in [
        (headed("a,b,c,d,"), "a b c"),
        (headed("a,b,c,d,,,"), "a b c"),
        (headed("1,2,3,4"), "1 2 3"),
        (headed("2019,2020,2021,kind"), "2019 2020 2021"),
        (headed("1990,1995,2000,2005"), "1990 1995 2000"),
        (headed("400.5,410.5,420.5,kind"), "400.5 410.5 420.5"),
        (headed("2024-01,2024-02,NA,kind"), "2024-01 2024-02 NA"),
        (headed("a,b,c,d\nm,(kg),m/s2,"), "a b c"),
        (headed("a,b,c,d\n-,-,-,-"), "a b c"),
        (headed("size,size,speed,speed\na,b,c,d"), "a b c"),
        (headed("Rows,60,,\nMade,2024-01-31,,\n,,,\na,b,c,d"), "a b c"),
        (headed("Survey, spring, 2024\na,b,c,d"), "a b c"),
        (headed("a,b,c,d\n# a note, with, three, commas"), "a b c"),
        (format!("tag,a,b,c,d\n{}", long_rows(|row| format!("#{row},"), "")), "a b c"),
        (format!("note,a,b,c,d\n{}", long_rows(prose, "")), "a b c"),
        (
            format!("RowId,a,b,c,d\n{}", long_rows(|row| format!("{},", 9000 - 7 * row), "")),
            "a b c",
        ),
        (format!("none,a,b,c,d\n{}", long_rows(|_| ",".into(), "")), "a b c"),
        (format!("n,a,b,c,d\n{}Total,1,2,3,\n", long_rows(|row| format!("n{row},"), "")), "a b c"),
        (long_rows(prose, ""), ""),
        (long_rows(|row| format!("{row},"), ""), ""),
        (long_rows(|row| format!("{}T{row},", ["#", "# ", "", ""][row % 4]), ""), ""),
        (long_rows(|row| format!("# T{row},"), ""), ""),
    ] {
        let shown = text::show(text.as_bytes());
        let data =
            read_with(&text, &last, None).unwrap_or_else(|error| panic!("{shown}: {error}")).0;
        assert!(content(&data) == expected, "{shown}: {:?}", data.features());
        assert_eq!(data.schema.column_names.unwrap_or_default().join(" "), names, "{shown}");
    }
    assert_refused(headed("a,b,c,d,e"), &["the header has 5 columns"]);
    assert_refused(headed("a,b,label"), &["the header has 3 columns"]);
}

#[test]
fn a_table_of_words_alone_has_a_header_only_if_its_first_row_is_unlike_the_rest() {
    let rows = "red,round,good\nred,flat,bad\nblue,round,good\nblue,flat,bad\n".repeat(3);
    let last = ReadOptions { label: Some(Column::Last), ..ReadOptions::default() };
    for header in ["", "colour,shape,taste\n", "Fruit\n\ncolour,round,taste\n"] {
        let train = read_with(format!("{header}{rows}"), &last, None).unwrap().0;
        assert_eq!((train.features().rows(), train.features().columns()), (12, 4), "{header}");
        let one_row = read_with("red,flat,bad\n", &ReadOptions::default(), Some(&train)).unwrap().0;
        assert_eq!(content(&one_row), content(&train)[1..2]);
    }
}

#[test]
fn times_of_day_make_no_libsvm_text_of_a_table() {
    for text in [
        "1\t12:30\t0.5\n0\t18:00\t1.5\n",
        "1\t12:30\n0\t18:00\n0\t19:15\n",
        "12:30:00\t0.5\t1\n18:00:00\t1.5\t0\n19:00:00\t2.5\t0\n",
        "y\tat\n1\t12:30\n0\t18:15\n",
        "2024-01-31 12:30\t1\n2024-01-31 18:15\t0\n",
    ] {
        assert!(parsed(text).schema.table.is_some(), "{text}");
    }
    assert!(parsed("1\t12:30\n0\t18:15\n").schema.table.is_none());
}

#[test]
fn only_numbers_in_use_decide_the_decimal_mark() {
    let options = ReadOptions { drop: vec![Column::First], ..ReadOptions::default() };
    let values = |text: &str, options: &ReadOptions| {
        read_with(text, options, None).unwrap().0.features().values().to_vec()
    };
    assert_eq!(values("list;a;y\n1,2;1.250;0\n3,4;2.500;1\n", &options), [1.25, 2.5]);
    assert_eq!(
        values("a;b;y\n1,5;1.250;0\n3,5;2.500;1\n", &ReadOptions::default()),
        [1.5, 1250.0, 3.5, 2500.0]
    );
    assert_eq!(
        values("a;b;y\n1.5;1,250;0\n3.5;950;1\n", &ReadOptions::default()),
        [1.5, 1250.0, 3.5, 950.0]
    );
    let text = "list\ta\ty\n1,2\t1,250\t0\n3,4\t2,500\t1\n";
    assert!(read_with(text, &options, None).unwrap_err().to_string().contains("--decimal"));
}

#[test]
fn what_shows_only_after_the_first_rows_is_still_read_or_refused() {
    let top = format!("a,late,y\n{}", "1.5,,0\n2.5,,1\n".repeat(90_000));
    let data = parsed(format!("{top}(1.5),x,0\n\"1,200.5\",z,1\n-,,1\n"));
    assert_eq!(
        data.schema.column_names.clone().unwrap(),
        ["a", "a=(missing)", "late=x", "late=z", "late=(missing)"]
    );
    assert_eq!(
        Vec::from_iter(content(&data)[180_000..180_002].iter().map(|row| row.0[0])),
        [-1.5, 1200.5]
    );
    assert_refused(format!("{top}1.2O,,0\n"), &[":180002:", "\"1.2O\"", "--categorical 1"]);
    assert_refused(format!("{top}\"1,200\",,0\n"), &[":180002:", "--decimal"]);
    let unnamed = top.replacen("y", "kind", 1);
    assert_refused(format!("{unnamed}1.5,,\n"), &["has gaps", "column 3 (\"kind\")", "--label"]);
}

#[test]
fn a_doubtful_label_is_asked_for() {
    let table = |header: &str, row: fn(usize) -> String| {
        format!("{header}\n{}", String::from_iter((0..60).map(row)))
    };
    let ages = table("age,hours,income", |row| {
        format!("{},{row}.5,{}\n", 20 + row % 25, ["low", "high"][row % 2])
    });
    assert_eq!(parsed(ages).labels().classes(), ["high", "low"]);
    let points = table("x,y,kind,z", |row| format!("{row}.5,{row}.25,{},{row}.75\n", row % 3));
    assert_refused(points, &["y stands beside x", "column 3 (\"kind\")"]);
}

#[test]
fn columns_are_picked_by_lists_and_ranges() {
    let names = |categorical: &[&str], drop: &[&str]| {
        let columns = |list: &[&str]| list.iter().map(|column| column.parse().unwrap()).collect();
        let options = ReadOptions {
            categorical: columns(categorical),
            drop: columns(drop),
            ..ReadOptions::default()
        };
        let data = read_with("y,a,\"b,c\",2019,d\n0,1,1,1,1\n1,1,1,1,1\n", &options, None);
        data.map_or_else(
            |error| error.to_string(),
            |data| data.0.schema.column_names.unwrap().join(" "),
        )
    };
    assert_eq!(names(&["1..3"], &[]), "a=1 b,c=1 2019 d");
    assert_eq!(names(&["a,5"], &["b,c", "2019"]), "a=1 d=1");
    assert_eq!(names(&["2..last"], &["3..4"]), "a=1 d=1");
    assert!(
        names(&["4..2"], &[]).contains("backwards")
            && names(&["2..9"], &[]).contains("no column 9")
    );
}

#[test]
fn a_stated_index_base_wins_over_a_guess() {
    let stated = parsed("# Column indices are zero-based\n0 1:1\n1 2:1\n");
    assert_eq!((stated.schema.index_base, stated.features().columns()), (Some(0), 3));
    let options = |base| ReadOptions { index_base: Some(base), ..ReadOptions::default() };
    assert_eq!(read_with("0 1:1\n1 2:1\n", &options(0), None).unwrap().0.schema, stated.schema);
    assert_eq!(
        content(&read_with("0 1:7\n", &options(1), Some(&stated)).unwrap().0)[0].0,
        [7.0, 0.0, 0.0]
    );
    assert!(read_with("0 0:1\n", &options(1), None).unwrap_err().to_string().contains("index 0"));
}

#[test]
fn a_factor_over_the_limit_is_refused_before_the_rest_is_read() {
    let rows = (0..crate::limits::LEVELS + 100_000).map(|row| format!("{row},1\n"));
    let text = format!("code,y\n{}a faulty row\n", String::from_iter(rows));
    let options = ReadOptions { categorical: vec![Column::First], ..ReadOptions::default() };
    let message = read_with(text, &options, None).unwrap_err().to_string();
    assert!(message.contains("(\"code\") has more than the limit of 10000000 levels"), "{message}");
}
