mod arrays;
mod formats;
mod property;
mod tables;
mod writers;

use std::io::Write;

use proptest::prelude::*;

use super::bytes::{blocks, text};
use super::request::Share;
use super::*;
use crate::Error;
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
        like.map(|data| Like {
            schema: &data.schema,
            features: data.features().columns(),
            classes: Some(data.labels().classes()),
        }),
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
    |bytes| zstd::encode_all(bytes, 1).unwrap(),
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
    for pack in PACKERS {
        assert_eq!(content(&parsed([pack(whole), vec![0; 512]].concat())), clean());
        assert_refused([pack(whole), b"and more text".into()].concat(), &[]);
    }
    let mut long = zstd::Encoder::new(vec![], 1).unwrap();
    long.window_log(31).unwrap();
    assert_eq!(content(&parsed(finished(long, whole, |long| long.finish().unwrap()))), clean());
    for archive in [
        &include_bytes!("../../../../tests/fixtures/bzip2.zip")[..],
        include_bytes!("../../../../tests/fixtures/lzma.zip"),
    ] {
        assert_eq!(content(&parsed(archive)), clean());
    }
    assert_refused(zipped(&[("a", whole), ("b", whole)]), &[": the zip holds 2 files"]);
    assert_refused(zipped(&[("x.npy", whole), ("y.npy", whole)]), &[": this .npz holds 2 arrays"]);
    assert_refused("{\"a\": 1, \"y\": 0}\n{\"a\": 2, \"y\": 1}\n", &["JSON"]);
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

/// Enough rows for many blocks. In the last, quotes show only near the end.
fn long_texts() -> [String; 4] {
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
        format!(
            "a,y\n{}2.5,\"{}\"\n",
            "1.500000000000000000,0\n".repeat(59_999),
            "3.5,1\n".repeat(200_000)
        ),
    ]
}

#[test]
fn the_shares_of_a_file_make_up_the_file() {
    let (options, listener) = (ReadOptions::default(), Mutex::default());
    let share = |index| Share { index, count: 3, scan: None };
    let read_share = |path: &Path, index| {
        let scans = [0, 1, 2].map(|index| blocks::scan(path, share(index)).unwrap());
        read(
            path,
            &Request {
                share: share(index).with_scans(&scans),
                ..Request::new(&options, &listener)
            },
        )
    };
    // Alone, a share of LIBSVM text cannot know its base, so its greatest value stands for a row.
    let rows = |data: &Dataset<'_>| {
        let greatest = |row: Vec<f32>| row.into_iter().fold(0.0, f32::max).to_bits();
        Vec::from_iter(content(data).into_iter().map(|(row, label)| (greatest(row), label)))
    };
    for text in long_texts() {
        let mut whole = rows(&parsed(&text));
        assert_eq!(whole.len(), 60_000);
        for path in [file(&text), file(PACKERS[3](text.as_bytes()))] {
            let mut joined =
                [0, 1, 2].map(|index| rows(&read_share(&path, index).unwrap())).concat();
            [&mut joined, &mut whole].into_iter().for_each(|rows| rows.sort());
            assert!(joined == whole);
        }
        let (faulty, line) =
            (file(format!("{text}1 x\n")), format!(":{}:", text.lines().count() + 1));
        let errors = Vec::from_iter((0..3).filter_map(|index| read_share(&faulty, index).err()));
        assert!(errors.len() == 1 && errors[0].to_string().contains(&line), "{errors:?}");
    }
}

#[test]
fn a_cache_file_of_version_1_opens() {
    let bytes = include_bytes!("../../../../tests/fixtures/cache-v1.astr");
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
        "1 1:1700000001 2:1\n0 1:1700000002\n".into(),
        "id,when,cost,é,y\n1,3 Jan 2024 9:30 PM,\"($1,200.5)\",Aé,a\n2,2024-01-31T10:00+01:00,,NA,b\n".into(),
        "@relation r\n@attribute a real\n@attribute 'b c' {x,'y z'}\n@data\n1,x\n{0 2,1 'y z'} % c\n".into(),
    ];
    samples.extend([
        npy("<f4", true, "2, 2", &[0; 16]),
        b"\0\0\x08\x02\0\0\0\x02\0\0\0\x02abcd".into(),
        zipped(&[("a", CLEAN.as_bytes())]),
    ]);
    samples.extend(PACKERS.map(|pack| pack(CLEAN.as_bytes())));
    samples.push(include_bytes!("../../../../tests/fixtures/cache-v1.astr").into());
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
