use super::*;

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

#[test]
fn arrays_and_libsvm_text_keep_what_f32_would_lose() {
    let rows = [[1_700_000_001.0, 16_777_217.0], [1_700_000_005.0, 16_777_216.0]];
    let bytes = |values: [f64; 4]| values.map(f64::to_le_bytes).concat();
    let options = ReadOptions { label: Some(Column::Last), ..ReadOptions::default() };
    for file in [
        npy("<f8", false, "2, 2", &bytes([rows[0][0], rows[0][1], rows[1][0], rows[1][1]])),
        npy("<f8", true, "2, 2", &bytes([rows[0][0], rows[1][0], rows[0][1], rows[1][1]])),
        String::from_iter(rows.map(|[stamp, label]| format!("{label} 1:{stamp}\n"))).into(),
    ] {
        let train = read_with(&file, &options, None).unwrap().0;
        for data in [&train, &read_with(&file, &options, Some(&train)).unwrap().0] {
            assert_eq!(
                content(data),
                [(vec![-2.0], "16777217".into()), (vec![2.0], "16777216".into())]
            );
            assert_eq!(data.features().origins().of(0), 1_700_000_003.0);
        }
    }
}

#[test]
fn files_of_labels_are_read_as_pandas_and_r_write_them() {
    let labels_of = |labels: &[u8]| {
        let labels = file(labels);
        let options =
            ReadOptions { labels_file: Some(labels.to_path_buf()), ..ReadOptions::default() };
        let rows = content(&read_with("1.5,2\n3.5,4\n5.5,6\n", &options, None).unwrap().0);
        Vec::from_iter(rows.into_iter().map(|(row, label)| format!("{}={label}", row[1]))).join(" ")
    };
    for (labels, expected) in [
        (&b",label\n7,0\n2,1\n5,0\n"[..], "2=0 4=1 6=0"),
        (b",0\r\n0,no\r\n1,yes\r\n2,no\r\n", "2=no 4=yes 6=no"),
        (b"\"\",\"x\"\n\"1\",0\n\"2\",NA\n\"3\",1\n", "2=0 6=1"),
        (b"0\tb\n1\ta\n2\tb\n", "2=b 4=a 6=b"),
        (b"outcome\nno\nyes\nno\n", "2=no 4=yes 6=no"),
        (b"a,b\nc,d\na,b\n", "2=a,b 4=c,d 6=a,b"),
        (b"NA\n0\n1\n", "4=0 6=1"),
        (b"0\nNone\n1\n", "2=0 6=1"),
        (b"0\n\n1\n", "2=0 6=1"),
        (&npy("<f4", false, "3,", &[0.0, 1.0, f32::NAN].map(f32::to_le_bytes).concat()), "2=0 4=1"),
        (&npy("|S3", false, "3,", "néa\0\0né".as_bytes()), "2=né 4=a 6=né"),
    ] {
        assert_eq!(labels_of(labels), expected, "{}", text::show(labels));
    }
}
