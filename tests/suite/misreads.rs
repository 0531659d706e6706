//! Tables as they are published, which are easy to misread, and the flags that overrule each guess.

use serde_json::Value;

use crate::support::Folder;

const ROWS: usize = 60;

/// Two counts, and a cost that is exactly `3.25 staff + 0.5 rooms + 0.1`.
fn office(row: usize) -> (usize, usize, f64) {
    let (staff, rooms) = (10 + row * 37 % 53, 5 + row * 11 % 47);
    (staff, rooms, 3.25 * staff as f64 + 0.5 * rooms as f64 + 0.1)
}

fn lines(line: impl Fn(usize, usize, usize, f64) -> String) -> String {
    (0..ROWS)
        .map(|row| (row, office(row)))
        .map(|(row, own)| line(row, own.0, own.1, own.2) + "\n")
        .collect()
}

fn plain_rows() -> String {
    lines(|_, staff, rooms, cost| format!("{staff},{rooms},{cost}"))
}

fn fixture(name: &str) -> String {
    format!("{}/tests/fixtures/tables/{name}", env!("CARGO_MANIFEST_DIR"))
}

struct Fitted {
    folder: Folder,
    result: Value,
    notes: String,
}

#[track_caller]
fn fit(content: impl AsRef<[u8]>, flags: &str) -> Fitted {
    let folder = Folder::with(&[]);
    std::fs::write(folder.path("data"), content).unwrap();
    fit_in(folder, flags)
}

#[track_caller]
fn fit_in(folder: Folder, flags: &str) -> Fitted {
    let (out, notes) =
        folder.run(&format!("astr train data -o model.json --json --device cpu {flags}"), 0);
    Fitted { folder, result: serde_json::from_str(&out).unwrap(), notes }
}

fn refusal(content: impl AsRef<[u8]>, flags: &str) -> String {
    let folder = Folder::with(&[]);
    std::fs::write(folder.path("data"), content).unwrap();
    folder.run(&format!("astr train data --device cpu {flags}"), 1).1
}

impl Fitted {
    #[track_caller]
    fn predictions(&self, file: &str) -> Vec<String> {
        self.folder
            .run(&format!("astr predict model.json {file}"), 0)
            .0
            .lines()
            .map(String::from)
            .collect()
    }

    /// The fit has just the offices' rows, and `predict` gives their costs, after `skipped` other lines.
    #[track_caller]
    fn assert_costs(&self, file: &str, skipped: usize) {
        assert_eq!(self.result["rows"], ROWS, "{}", self.notes);
        let predictions = self.predictions(file);
        for row in 0..ROWS {
            let (found, cost) = (predictions[skipped + row].parse::<f64>().unwrap(), office(row).2);
            assert!((found - cost).abs() < 0.01, "{found} for {cost} in row {row}\n{}", self.notes);
        }
    }

    #[track_caller]
    fn assert_note(&self, part: &str) -> &Self {
        assert!(self.notes.contains(part), "{}", self.notes);
        self
    }
}

#[test]
fn a_repeated_name_is_told_by_its_occurrence() {
    fit(format!("a,b,a\n{}", plain_rows()), "--label 3").assert_costs("data", 0);
    let fitted = fit(
        format!(
            "a,a,a,y\n{}",
            lines(|row, staff, rooms, cost| format!("{},{staff},{rooms},{cost}", row % 7))
        ),
        "--label y --drop 1",
    );
    fitted.assert_costs("data", 0);
    let fitted = fit(
        format!("a,a,a\n{}", lines(|_, staff, rooms, cost| format!("{cost},{staff},{rooms}"))),
        "--label 1",
    );
    fitted.assert_costs("data", 0);
    std::fs::write(
        fitted.folder.path("new"),
        format!("a,a\n{}", lines(|_, staff, rooms, _| format!("{staff},{rooms}"))),
    )
    .unwrap();
    fitted.assert_costs("new", 0);
}

#[test]
fn numbers_become_classes_only_with_a_word_about_it() {
    let table = |label: &dyn Fn(usize) -> usize| {
        format!(
            "x,y\n{}",
            String::from_iter((0..600).map(|row| format!("{}.5,{}\n", row % 41, label(row))))
        )
    };
    let counts = fit(table(&|row| row % 30 + row % 17), "--label y");
    assert_eq!(counts.assert_note("regression").result["problem"], "linear");
    let codes = fit(table(&|row| row % 30), "--label y");
    assert_eq!(codes.assert_note("--problem linear").result["problem"], "softmax");

    let arff = |kind: &str, label: &dyn Fn(usize) -> usize| {
        format!(
            "@relation t\n@attribute x numeric\n@attribute y {kind}\n@data\n{}",
            lines(|row, staff, _, _| format!("{staff},{}", label(row)))
        )
    };
    assert_eq!(
        fit(arff("numeric", &|row| row % 7), "").assert_note("declared").result["problem"],
        "linear"
    );
    assert_eq!(fit(arff("numeric", &|row| row % 2), "").result["problem"], "logistic");
    let nominal = format!("{{{}}}", Vec::from_iter((0..40).map(|code| code.to_string())).join(","));
    assert_eq!(fit(arff(&nominal, &|row| row % 40), "").result["problem"], "softmax");
}

#[test]
fn a_total_is_left_out_wherever_it_stands() {
    let (staff, rooms, cost) = (0..ROWS)
        .map(office)
        .fold((0, 0, 0.0), |sum, own| (sum.0 + own.0, sum.1 + own.1, sum.2 + own.2));
    let (head, rows) = (
        "place,staff,rooms,cost\n",
        lines(|row, staff, rooms, cost| format!("P{row},{staff},{rooms},{cost}")),
    );
    let total = format!("Total,{staff},{rooms},{cost}\n");
    let average =
        format!("Average,{},{},{}\n", staff as f64 / 60.0, rooms as f64 / 60.0, cost / 60.0);
    fit(format!("{head}{total}{rows}"), "--label cost")
        .assert_note("line 2 was taken")
        .assert_costs("data", 1);
    for end in ["", "Source: a survey,,,\n", "\nSource: a survey\n", &average] {
        for flags in ["--label cost", "--label cost --drop place"] {
            fit(format!("{head}{rows}{total}{end}"), flags)
                .assert_note("line 62 was taken")
                .assert_costs("data", 0);
        }
    }
    fit(format!("staff,rooms,cost\n{}Total,{rooms},{cost}\n", plain_rows()), "--label cost")
        .assert_costs("data", 0);

    // Neither its numbers nor its name are enough alone.
    let unnamed = fit(format!("{head}{rows}Norway,{staff},{rooms},{cost}\n"), "--label cost");
    assert!(
        unnamed.result["warnings"].to_string().contains("line 62 are the sums"),
        "{}",
        unnamed.result
    );
    let namesake = fit(format!("{head}Total,20,8,69.1\n{rows}"), "--label cost");
    assert_eq!([&unnamed.result["rows"], &namesake.result["rows"]], [ROWS + 1; 2]);
}

#[test]
fn headers_of_years_and_of_several_rows_are_found_and_remembered() {
    let years = format!(
        "town,2020,2021,2022\n{}",
        lines(|row, staff, rooms, cost| format!("T{row},{},{},{cost}", staff + 1990, rooms + 1990))
    );
    fit(years, "--label 2022").assert_costs("data", 0);
    let uneven = lines(|row, staff, rooms, cost| {
        format!("{},{},{},{staff},{rooms},{cost}", row * row * row % 7001, row % 3, row % 5)
    });
    fit(format!("1990,1991,1992,1994,2000,2001\n{uneven}"), "--label 2001").assert_costs("data", 0);

    let answer = |row: usize| ["No", "Yes"][row * 7 % 11 % 2];
    let two = format!(
        "Id,Cycles?,Swims?,Buys\n,Response,Response,Response\n{}",
        lines(|row, staff, rooms, _| format!(
            "{},{},{},{}",
            900 + row,
            answer(staff),
            answer(rooms),
            answer(row)
        ))
    );
    let choice = |name: &'static str, of: usize| if of.is_multiple_of(3) { "" } else { name };
    let grouped = format!(
        "Id,Which do you own?,,,,Buys\n,Bike,Car,Boat,Van,Response\n{}",
        lines(|row, staff, rooms, _| {
            let owned = [
                choice("Bike", staff),
                choice("Car", rooms),
                choice("Boat", row),
                choice("Van", row / 2),
            ];
            format!("{},{},{}", 900 + row, owned.join(","), answer(row))
        })
    );
    let three = format!(
        "Q1,Q2,Buys\nHow many staff?,How many rooms?,Will you buy?\nQID1,QID2,QID3\n{}",
        lines(|row, staff, rooms, _| format!("{staff},{rooms},{}", answer(row)))
    );
    for survey in [two, grouped, three] {
        let fitted = fit(&survey, "--label Buys");
        assert_eq!(
            (&fitted.result["rows"], &fitted.result["problem"]),
            (&ROWS.into(), &"logistic".into()),
            "{survey}"
        );
        assert_eq!(fitted.predictions("data").len(), ROWS);
    }
}

#[test]
fn untidy_cells_and_rows_are_read() {
    for (table, flags) in [
        (
            format!(
                "staff;rooms;cost;note\n{}",
                lines(|row, staff, rooms, cost| format!(
                    "{staff};{rooms};{cost}{}",
                    if row < 5 { ";" } else { "" }
                ))
            ),
            "--label cost",
        ),
        (
            lines(|row, staff, rooms, cost| {
                format!("{staff}\t{}{rooms}\t{cost}", if row % 9 == 7 { "\t" } else { "" })
            }),
            "--label 3",
        ),
        (
            format!(
                "staff,rooms,cost\n{}",
                lines(|_, staff, rooms, cost| format!(
                    "{},{rooms},{cost}",
                    if staff < 40 {
                        format!("{}K", 25 * staff)
                    } else {
                        format!("{}M", staff as f64 / 40.0)
                    }
                ))
            ),
            "--label cost",
        ),
        (
            format!(
                "staff,rooms,cost\n{}",
                lines(|_, staff, rooms, cost| format!(
                    "{}:{:02},{rooms},{cost}",
                    staff / 2,
                    staff % 2 * 30
                ))
            ),
            "--label cost",
        ),
        (
            format!(
                "@relation t\n@attribute staff real\n@attribute rooms real\n@attribute side {{u v}}\n@attribute cost real\n@data\n{}",
                lines(|row, staff, rooms, cost| format!(
                    "{staff} {rooms} {} {cost}",
                    ["u", "v"][row % 2]
                ))
            ),
            "",
        ),
        // Only the declaration says that the day comes first.
        (
            format!(
                "@relation t\n@attribute day date 'ddMMyy'\n@attribute rooms real\n@attribute cost real\n@data\n{}",
                lines(|_, staff, rooms, cost| format!(
                    "{:02}{}24,{rooms},{cost}",
                    (staff - 1) % 31 + 1,
                    ["07", "08"][(staff - 1) / 31]
                ))
            ),
            "",
        ),
    ] {
        fit(table, flags).assert_costs("data", 0);
    }
    for gap in ["...", ":"] {
        let table = lines(|row, staff, rooms, cost| {
            format!("{},{rooms},{cost}", if row % 6 == 0 { gap.into() } else { staff.to_string() })
        });
        fit(format!("staff,rooms,cost\n{table}"), "--label cost").assert_note("10 in \"staff\"");
    }
    let unnamed = lines(|row, _, rooms, cost| {
        format!("{},{rooms},{cost}", ["north", "south", "east"][row % 3])
    });
    fit(format!(",rooms,cost\n{unnamed}"), "--label cost").assert_note("(3 levels)");
    let born = lines(|row, _, _, cost| format!("13-Mar-{},{cost}", 40 + row));
    fit(format!("born,cost\n{born}"), "--label cost").assert_note("1969 to 2068");
}

#[test]
fn following_the_advice_of_a_refusal_succeeds() {
    let with = |odd: &'static str, column: usize, every: usize| {
        let line = |row: usize, staff: usize, rooms: usize, cost: f64| {
            let mut cells = [format!("{staff}.{row}"), rooms.to_string(), cost.to_string()];
            cells[column] = if row % every == 8 { odd.into() } else { cells[column].clone() };
            cells.join(",")
        };
        format!("staff,rooms,cost\n{}", lines(line))
    };
    let late = format!("staff,rooms,cost\n{}secret,2,3\n", plain_rows().repeat(1500));
    for (table, problem, advice) in [
        (with("secret", 2, 30), ":10: \"secret\" in column 3", &["--na secret"][..]),
        (
            with("secret", 1, 100),
            ":10: \"secret\" in column 2",
            &["--na secret", "--categorical 2", "--drop 2"],
        ),
        // It is not taken for an id, though its cells are distinct and a tenth are words.
        (
            with("n.d.", 0, 10),
            ":10: \"n.d.\" in column 1",
            &["--na n.d.", "--categorical 1", "--drop 1"],
        ),
        (late, "\"secret\" in column 1", &["--na secret", "--categorical 1", "--drop 1"]),
        (
            format!("staff,rooms,cost\n{}7,9\n", plain_rows()),
            "2 columns",
            &["--skip-footer 1", "--missing drop"],
        ),
        (format!("staff,rooms,cost\n{}1,2,3,4\n", plain_rows()), "4 columns", &["--skip-footer 1"]),
        // So many words among the amounts make the label one of classes.
        (
            format!("staff,rooms,cost\n{}1,2,low\n3,4,high\n5,6,ask\n7,8,soon\n", plain_rows()),
            "looks like a regression target",
            &["--problem linear --na low --na high --na ask --na soon"],
        ),
    ] {
        let message = refusal(&table, "--label cost");
        assert!(message.contains(problem), "{message}");
        for flags in advice {
            assert!(message.contains(flags.split(' ').next().unwrap()), "{message}");
            let fitted = fit(&table, &format!("--label cost {flags}"));
            // A row that lacks cells cannot be scored.
            assert!(*flags == "--missing drop" || fitted.predictions("data").len() >= ROWS);
        }
    }
}

#[test]
fn the_flags_for_reading_are_remembered() {
    let table = format!("1,2,3\n4,5,6\nstaff,rooms,cost\n{}0,0,9\n1,1,-999\n", plain_rows());
    let fitted = fit(table, "--label cost --header-row 3 --skip-footer 2");
    fitted.assert_costs("data", 0);
    std::fs::write(
        fitted.folder.path("new"),
        format!("staff;rooms;cost\n{}", plain_rows().replace(',', ";")),
    )
    .unwrap();
    fitted.assert_costs("new", 0);

    let fitted =
        fit(format!("staff,rooms,cost\n{}-999,1,-999\n", plain_rows()), "--label cost --na -999");
    fitted.assert_costs("data", 0);
    let mean = (0..ROWS).map(|row| office(row).0 as f64).sum::<f64>() / ROWS as f64;
    assert!(
        (fitted.predictions("data")[ROWS].parse::<f64>().unwrap() - (3.25 * mean + 0.6)).abs()
            < 0.01
    );

    // "да" and "нет" in Windows-1251.
    let rows = (0..ROWS).map(|row| {
        [
            format!("{row}.5,").as_bytes(),
            if row < 30 { &b"\xe4\xe0\n"[..] } else { b"\xed\xe5\xf2\n" },
        ]
        .concat()
    });
    let table = [b"x,label\n".to_vec(), rows.flatten().collect()].concat();
    fit(&table, "").assert_note("--encoding");
    let fitted = fit(&table, "--encoding windows-1251");
    assert_eq!(fitted.predictions("data")[0], "да");
    assert!(fitted.folder.run("astr predict model.json data", 0).1.contains("accuracy 1.0000"));
    assert!(refusal(&table, "--encoding utf-8").contains("--encoding"));
    for flag in ["--na x", "--header-row 2", "--skip-footer 1"] {
        assert!(refusal("1 1:2\n0 2:1\n", flag).contains("is only for"));
    }
}

#[test]
fn workbooks_of_every_kind_are_read_past_their_covers_and_merged_cells() {
    for name in ["offices.xls", "offices.ods", "covered.xlsx", "merged.xlsx"] {
        let fitted = fit(std::fs::read(fixture(name)).unwrap(), "--label cost");
        fitted.assert_costs("data", 0);
        assert!(
            !fitted.notes.contains("missing")
                && !fitted.folder.read("model.json").contains("(missing)"),
            "{name}"
        );
    }
}

#[test]
fn a_duration_is_in_seconds_whatever_its_unit() {
    let fitted = fit(std::fs::read(fixture("seconds.parquet")).unwrap(), "--label cost");
    std::fs::copy(fixture("microseconds.parquet"), fitted.folder.path("new")).unwrap();
    fitted.assert_costs("new", 0);
}

#[test]
fn a_folder_of_parquet_files_is_one_table() {
    let folder = Folder::with(&[]);
    for (part, name) in [("first.parquet", "wing=a%20b"), ("second.parquet", "wing=c")] {
        std::fs::create_dir_all(folder.path(&format!("data/{name}"))).unwrap();
        std::fs::copy(fixture(part), folder.path(&format!("data/{name}/part-0.parquet"))).unwrap();
    }
    std::fs::write(folder.path("data/_SUCCESS"), "").unwrap();
    let fitted = fit_in(folder, "--label cost --tol 1e-12");
    fitted.assert_costs("data", 0);
    assert!(fitted.folder.read("model.json").contains(r#""levels":["a b","c"]"#));

    let part = fitted.folder.path("data/wing=c/part-0.parquet");
    std::fs::write(&part, &std::fs::read(&part).unwrap()[..300]).unwrap();
    assert!(
        fitted.folder.run("astr train data --label cost", 1).1.contains("wing=c/part-0.parquet")
    );
}

#[test]
fn an_array_remembers_its_label_column() {
    let header = format!(
        "{:117}\n",
        format!("{{'descr': '<f8', 'fortran_order': False, 'shape': ({ROWS}, 3), }}")
    );
    let cells = (0..ROWS)
        .map(office)
        .flat_map(|own| [own.0 as f64, own.1 as f64, own.2])
        .flat_map(f64::to_le_bytes);
    let fitted = fit(
        [b"\x93NUMPY\x01\0\x76\0", header.as_bytes(), &Vec::from_iter(cells)].concat(),
        "--label last",
    );
    fitted.assert_costs("data", 0);
    assert!(!fitted.notes.contains("warning"), "{}", fitted.notes);
}

#[test]
fn other_formats_are_named_with_a_way_to_convert_them() {
    for (start, reader) in [
        (&b"<stata_dta><header>"[..], "read_stata"),
        (b"\x72\x02\x01\0", "read_stata"),
        (b"$FL2@(#) SPSS", "read_spss"),
        (b"\0\0\0\0\0\0\0\0\0\0\0\0\xc2\xea\x81\x60", "read_sas"),
    ] {
        assert!(refusal([start, &[0; 40]].concat(), "").contains(reader));
    }
}

#[test]
#[cfg(target_os = "linux")]
fn under_a_cap_on_memory_sparse_rows_fit_and_a_huge_model_is_refused() {
    // As dense rows, these would take 1.6 GB.
    let attribute = |at: usize| format!("@attribute w{at} {}\n", ["numeric", "{0,1}"][at % 2]);
    let row = |row: usize| {
        format!("{{{} 1,{} 1{}}}\n", row % 9973, 10_000 + row % 7919, ["", ",20000 b"][row % 2])
    };
    let (attributes, rows) =
        (String::from_iter((0..20_000).map(attribute)), String::from_iter((0..20_000).map(row)));
    let arff = format!("@relation t\n{attributes}@attribute class {{a,b}}\n@data\n{rows}");
    let wide = |index: usize| format!("1 1:1 {index}:1\n0 2:1\n");
    let folder = Folder::with(&[
        ("sparse", &arff),
        ("wide", &wide(12_000_000)),
        ("wider", &wide(100_000_000)),
    ]);
    let capped = |data: &str, status: i32| {
        let script = format!(
            "ulimit -v 900000 && exec \"$0\" train {data} --device cpu --threads 2 -o {data}.json"
        );
        let mut command = folder.command("sh -c");
        crate::support::texts(
            command.args([&script, env!("CARGO_BIN_EXE_astr")]).output().unwrap(),
            status,
        )
    };
    assert!(capped("sparse", 0).0.contains("20000 features"));
    for data in ["wide", "wider"] {
        assert!(capped(data, 1).1.contains("fit in memory"));
    }
    assert_eq!(std::fs::read_dir(folder.path("")).unwrap().count(), 4);
}
