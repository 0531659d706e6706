use std::io::Write;

use proptest::prelude::*;

use super::*;
use crate::backend::conformance::seeded;

/// The dense rows and the label of each.
type Content = Vec<(Vec<f32>, String)>;

fn content(data: &Dataset<'_>) -> Content {
    let row = |row: usize| {
        let mut values = vec![0.0; data.features().columns()];
        data.features().row(row).entries().for_each(|(column, value)| values[column] = value);
        (values, data.labels().classes()[data.labels().indices()[row] as usize].clone())
    };
    (0..data.features().rows()).map(row).collect()
}

fn file(bytes: impl AsRef<[u8]>) -> tempfile::TempPath {
    let mut file = tempfile::NamedTempFile::new().unwrap();
    file.write_all(bytes.as_ref()).unwrap();
    file.into_temp_path()
}

fn read_with(
    bytes: impl AsRef<[u8]>,
    options: &ReadOptions,
    like: Option<&Dataset<'_>>,
) -> Result<(Dataset<'static>, Vec<String>)> {
    read_like(
        &file(bytes),
        options,
        like.map(|data| Like { schema: &data.schema, features: data.features().columns() }),
    )
}

fn parsed(bytes: impl AsRef<[u8]>) -> Dataset<'static> {
    let bytes = bytes.as_ref();
    read_with(bytes, &ReadOptions::default(), None)
        .unwrap_or_else(|error| panic!("{}: {error}", text::show(bytes)))
        .0
}

#[track_caller]
fn assert_refused(bytes: impl AsRef<[u8]>, parts: &[&str]) {
    let message = read_with(&bytes, &ReadOptions::default(), None)
        .expect_err(&text::show(bytes.as_ref()))
        .to_string();
    assert!(parts.iter().all(|part| message.contains(part)), "{message}");
}

const CLEAN: &str = "a,b,label\n1.5,-2,0\n0.25,3,1\n7,0.5,1\n-1,4.5,0\n";

fn clean() -> Content {
    [([1.5, -2.0], "0"), ([0.25, 3.0], "1"), ([7.0, 0.5], "1"), ([-1.0, 4.5], "0")]
        .map(|(row, label)| (row.into(), label.into()))
        .into()
}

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
        &[":21:", "regression"],
    );
    assert_refused(format!("{CLEAN}7.75,6,Total\n"), &["Total"]);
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
    for hole in ["", "NA", "?", "nan"] {
        let text = CLEAN.replace(",3,", &format!(",{hole},"));
        assert_refused(&text, &[":3:", "column 2 (\"b\")", "--missing drop", "--drop 2"]);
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
    assert_refused("a;y\n1,5;0\n1.250;1\n", &[":3:", "decimal mark"]);

    let text = "name,a,w,y\nAda,1,2,0\n\"B\nob\",2,0.5,1\n";
    assert_refused(text, &[":2:", "\"Ada\" in column 1 (\"name\")", "--drop 1"]);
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

#[test]
fn libsvm_text_is_read_in_all_its_forms() {
    let data =
        parsed("# head\n\n0 qid:72000000000000001 1:2 # a:b\r\n1\n1\t3:1\t1:-1e-200 \n0 2:0 3:4");
    let rows =
        [([2.0, 0.0, 0.0], "0"), ([0.0; 3], "1"), ([0.0, 0.0, 1.0], "1"), ([0.0, 0.0, 4.0], "0")];
    assert_eq!(content(&data), rows.map(|(row, label)| (Vec::from(row), label.to_string())));
    for (line, cause) in [
        ("1 2:1 2:3", "\"2:3\" repeats"),
        ("1 1:0.52:0.8", "\"1:0.52:0.8\""),
        ("1,2 1:1", "\"1,2\" is several labels"),
        ("1 4294967297:1", "limit of 100000000"),
        ("1 2000000000:1", "limit of 100000000"),
        ("1 -1:1", "\"-1:1\""),
        ("1 1:1e100", "\"1:1e100\" has a value that is not a finite"),
        ("1 1:nan", "\"1:nan\""),
        ("nan 1:1", "not a label"),
        ("2:1 3:1", "where the label should"),
    ] {
        assert_refused(format!("0 1:1\n{line}\n"), &[":2:", cause]);
        assert_refused(format!("{line}\n0 1:1\n"), &[":1:", cause]);
    }
}

#[test]
fn the_index_base_and_the_width_are_those_of_training() {
    let (from_zero, from_one, options) =
        (parsed("0 0:1\n1 2:1\n"), parsed("0 1:1\n1 3:1\n"), ReadOptions::default());
    let row = |text, like| {
        read_with(text, &options, Some(like))
            .map(|(data, notices)| (content(&data).remove(0).0, notices.len()))
    };
    assert_eq!(row("1 1:5\n", &from_zero).unwrap(), (vec![0.0, 5.0, 0.0], 0));
    assert_eq!(row("1 1:5 4:9 70:9\n", &from_one).unwrap(), (vec![5.0, 0.0, 0.0], 1));
    assert!(row("1 0:5\n", &from_one).unwrap_err().to_string().contains(":1: there is an index 0"));
}

fn finished<W: Write, T>(mut writer: W, bytes: &[u8], finish: impl FnOnce(W) -> T) -> T {
    writer.write_all(bytes).unwrap();
    finish(writer)
}

type Packer = fn(&[u8]) -> Vec<u8>;

const PACKERS: [Packer; 4] = [
    |bytes| {
        finished(flate2::write::GzEncoder::new(vec![], Default::default()), bytes, |w| {
            w.finish().unwrap()
        })
    },
    |bytes| {
        finished(bzip2::write::BzEncoder::new(vec![], Default::default()), bytes, |w| {
            w.finish().unwrap()
        })
    },
    |bytes| {
        finished(
            lzma_rust2::XzWriter::new(vec![], lzma_rust2::XzOptions::with_preset(0)).unwrap(),
            bytes,
            |w| w.finish().unwrap(),
        )
    },
    |bytes| ruzstd::encoding::compress_to_vec(bytes, ruzstd::encoding::CompressionLevel::Fastest),
];

fn zipped(members: &[(&str, &[u8])]) -> Vec<u8> {
    let mut zip = zip::ZipWriter::new(std::io::Cursor::new(Vec::new()));
    for (name, bytes) in members {
        zip.start_file(*name, zip::write::SimpleFileOptions::default()).unwrap();
        zip.write_all(bytes).unwrap();
    }
    zip.finish().unwrap().into_inner()
}

#[test]
fn compression_is_told_by_content_and_a_cut_off_archive_is_refused() {
    let (whole, (first, second)) = (CLEAN.as_bytes(), CLEAN.as_bytes().split_at(23));
    let mut archives = Vec::from(PACKERS.map(|pack| pack(whole)));
    archives.push(zipped(&[("__MACOSX/._a", b"x"), ("a", whole)]));
    for archive in &archives {
        assert_eq!(content(&parsed(archive)), clean());
        (1..archive.len()).for_each(|len| assert_refused(&archive[..len], &[]));
    }
    PACKERS.iter().for_each(|pack| {
        assert_eq!(content(&parsed([pack(first), pack(second)].concat())), clean())
    });
    assert_refused(zipped(&[("a", whole), ("b", whole)]), &["2 files"]);
    assert_refused("", &["empty"]);
    assert_refused("a,b,y\n", &["no rows"]);
}

fn npy(dtype: &str, fortran: bool, shape: &str, data: &[u8]) -> Vec<u8> {
    let header = format!(
        "{{'descr': '{dtype}', 'fortran_order': {}, 'shape': ({shape}), }}",
        if fortran { "True" } else { "False" }
    );
    [b"\x93NUMPY\x01\x00\x76\x00", format!("{header:<117}\n").as_bytes(), data].concat()
}

#[test]
fn arrays_are_read_in_any_type_and_order() {
    let (values, by_column) = ([1.0, -2.0, 3.0, 4.0, 5.0, 6.0], [1.0, 3.0, 5.0, -2.0, 4.0, 6.0]);
    let single = npy("<f4", false, "3, 2", &values.map(f32::to_le_bytes).concat());
    let arrays = [
        PACKERS[0](&single),
        npy(">f8", false, "3, 2", &values.map(|v| f64::from(v).to_be_bytes()).concat()),
        npy("<i2", true, "3, 2", &by_column.map(|v| (v as i16).to_le_bytes()).concat()),
        npy(
            "<f2",
            false,
            "3, 2, 1",
            &values.map(|v| half::f16::from_f32(v).to_le_bytes()).concat(),
        ),
        single.clone(),
    ];
    for labels in [
        npy("|u1", false, "3,", &[7, 8, 7]),
        npy("|S1", false, "3,", b"787"),
        b"\0\0\x08\x01\0\0\0\x03\x07\x08\x07".into(),
        b"y\n7\n8\n7\n".into(),
    ] {
        let labels = file(labels);
        let options =
            ReadOptions { labels_file: Some(labels.to_path_buf()), ..ReadOptions::default() };
        for array in &arrays {
            let data = read_with(array, &options, None).unwrap().0;
            assert_eq!(
                (data.features().values(), data.labels().indices()),
                (&values[..], &[0, 1, 0][..])
            );
        }
        let images =
            read_with(b"\0\0\x08\x03\0\0\0\x03\0\0\0\x01\0\0\0\x01\xff\x33\x66", &options, None)
                .unwrap()
                .0;
        assert_eq!(images.features().values(), [1.0, 0.2, 0.4]);
        assert!(
            read_with("1,2\n3,4\n", &options, None)
                .unwrap_err()
                .to_string()
                .contains("3 labels for 2 rows")
        );
    }
    assert_refused(&single, &["--labels"]);
    assert_refused(&single[..single.len() - 1], &["cut off"]);
    assert_refused(PACKERS[0](&npy("<f4", false, "4000000000, 100000", &[0; 64])), &["cut off"]);
    assert_refused(b"\0\0\x08\x03\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff", &["limits"]);
    assert_refused(
        npy("<f8", false, "1, 1", &1e100f64.to_le_bytes()),
        &["row 0, column 0", "finite"],
    );
    assert_refused(npy("|O", false, "1, 1", &[0; 8]), &["type"]);
}

/// Enough rows for many blocks. Their classes, width and index base show only near the end.
fn long_texts() -> [String; 3] {
    let rows = || (0..60_000).map(|row| (row, u8::from(row > 59_000)));
    [
        rows()
            .map(|(row, label)| format!("{label} {}:{row}.5 {}:1\n", 1 - label, 5 + label))
            .collect(),
        "a,y\n".to_string()
            + &String::from_iter(rows().map(|(row, label)| format!("{row}.500000,{label}\n"))),
        "a,y\n".to_string()
            + &String::from_iter(
                rows().map(|(row, label)| format!("{row}.5,\"class\n{label}\"\n")),
            ),
    ]
}

#[test]
fn the_shares_of_a_file_make_up_the_file() {
    let (options, listener) = (ReadOptions::default(), Mutex::default());
    let request = |index| Request {
        options: &options,
        like: None,
        share: Share { index, count: 3 },
        listener: &listener,
    };
    for text in long_texts() {
        let mut whole = content(&parsed(&text));
        assert_eq!(whole.len(), 60_000);
        for path in [file(&text), file(PACKERS[3](text.as_bytes()))] {
            let raws = [0, 1, 2].map(|index| read_raw(&path, &request(index)).unwrap());
            let outline = raws.iter().map(Raw::outline).reduce(|a, b| a.merge(b).unwrap()).unwrap();
            let mut joined =
                raws.map(|raw| content(&raw.finish(&outline, None, &listener).unwrap())).concat();
            [&mut joined, &mut whole]
                .into_iter()
                .for_each(|rows| rows.sort_by(|a, b| a.partial_cmp(b).unwrap()));
            assert!(joined == whole);
        }
        let (faulty, line) =
            (file(format!("{text}1 x\n")), format!(":{}:", text.lines().count() + 1));
        let errors =
            Vec::from_iter((0..3).filter_map(|index| read_raw(&faulty, &request(index)).err()));
        assert!(errors.len() == 1 && errors[0].to_string().contains(&line), "{errors:?}");
    }
}

#[test]
fn a_cache_file_of_version_1_opens() {
    let bytes = include_bytes!("../../../tests/fixtures/cache-v1.astr");
    let data = parsed(bytes);
    assert_eq!((data.features().columns(), data.schema.index_base), (20, Some(1)));
    assert_eq!(Vec::from_iter(data.features().row(1).entries()), [(1, 0.5), (19, -2.0)]);
    assert_eq!(
        (data.labels().classes(), data.labels().indices()),
        (&["-1".to_string(), "+1".into()][..], &[0, 1][..])
    );
    (8..bytes.len()).for_each(|len| assert_refused(&bytes[..len], &["cut off"]));
}

fn samples() -> Vec<Vec<u8>> {
    let table = "t\n\"a\";b;y\n1,5;\"2\";no\n;3;yes\n";
    let mut samples: Vec<Vec<u8>> = vec![
        CLEAN.into(),
        table.into(),
        CLEAN.replace(',', " ").into(),
        "1 qid:1 3:1 1:2e1 # c\n0 2:.5\n".into(),
    ];
    samples.extend([
        npy("<f4", true, "2, 2", &[0; 16]),
        b"\0\0\x08\x02\0\0\0\x02\0\0\0\x02abcd".into(),
        zipped(&[("a", CLEAN.as_bytes())]),
    ]);
    samples.extend(PACKERS.map(|pack| pack(CLEAN.as_bytes())));
    samples.push(include_bytes!("../../../tests/fixtures/cache-v1.astr").into());
    samples
}

proptest! {
    // `PROPTEST_CASES` makes a longer run of it.
    #![proptest_config(seeded(ProptestConfig::default().cases.max(2000)))]

    #[test]
    fn damaged_files_are_read_or_refused_but_never_panic(
        mut bytes in prop::sample::select(samples()),
        edits in prop::collection::vec((any::<prop::sample::Index>(), 0..3, prop_oneof![any::<u8>(), prop::sample::select(&b"\n\r\t \",;:#.-019e"[..])]), 1..6),
        by_position in any::<bool>(),
    ) {
        for (at, kind, byte) in edits {
            let at = at.index(bytes.len());
            match kind {
                0 => bytes[at] = byte,
                1 => bytes.insert(at, byte),
                _ => _ = bytes.remove(at),
            }
        }
        let options = ReadOptions { label: by_position.then_some(Column::Last), drop_missing: by_position, ..ReadOptions::default() };
        for like in [None, Some(&parsed(CLEAN))] {
            match read_with(&bytes, &options, like) {
                Ok((data, _)) => prop_assert!(data.features().rows() > 0),
                Err(error) => prop_assert!(matches!(error, Error::Format { .. }), "{error:?}"),
            }
        }
    }
}

proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn written_values_read_back_exactly(rows in prop::collection::vec((prop::array::uniform3(prop::num::f32::NORMAL | prop::num::f32::ZERO), 0..3u8), 1..20)) {
        let expected: Content = rows.iter().map(|(row, label)| (row.to_vec(), label.to_string())).collect();
        let table = String::from_iter(rows.iter().map(|([a, b, c], label)| format!("{label},{a},{b:e},{c:?}\n")));
        let libsvm = String::from_iter(rows.iter().map(|([a, b, c], label)| format!("{label} 3:{c} 1:{a:e} 2:{b}\n")));
        prop_assert_eq!(&content(&parsed(format!("y,a,b,c\n{table}"))), &expected);
        prop_assert_eq!(&content(&parsed(libsvm)), &expected);
    }
}
