//! Formats that are not read, by name, with a way to convert each.

/// How a file starts, its format, and the pandas function that reads it.
const PANDAS_READS: [(&[u8], &str, &str); 16] = [
    (b"ARROW1\0", "an Arrow or Feather", "read_feather"),
    (b"FEA1\0", "an Arrow or Feather", "read_feather"),
    (b"<stata_dta>", "a Stata", "read_stata"),
    (b"$FL2@", "an SPSS", "read_spss"),
    (b"$FL3@", "an SPSS", "read_spss"),
    (b"\0\0\0\0\0\0\0\0\0\0\0\0\xc2\xea\x81\x60", "a SAS", "read_sas"),
    (b"HEADER RECORD*******", "a SAS transport", "read_sas"),
    (b"\x89HDF\r\n", "an HDF5", "read_hdf"),
    (b"ORC\n", "an ORC", "read_orc"),
    (b"ORC\x11", "an ORC", "read_orc"),
    (b"\x80\x02", "a pickle", "read_pickle"),
    (b"\x80\x03", "a pickle", "read_pickle"),
    (b"\x80\x04\x95", "a pickle", "read_pickle"),
    (b"\x80\x05\x95", "a pickle", "read_pickle"),
    (b"\x80\x04\x8c", "a pickle", "read_pickle"),
    (b"\x80\x05\x8c", "a pickle", "read_pickle"),
];

/// How a file starts, its format, and how to convert it.
const OTHERS: [(&[u8], &str, &str); 9] = [
    (b"RDX2\n", "an R data", "in R, load it and call write.csv"),
    (b"RDX3\n", "an R data", "in R, load it and call write.csv"),
    (b"X\n\0\0\0", "an RDS", "in R, call write.csv(readRDS(FILE), \"table.csv\")"),
    (b"MATLAB 5.0", "a MATLAB", "in MATLAB, load it and call writematrix or writetable"),
    (b"MATLAB 7.3", "a MATLAB", "in MATLAB, load it and call writematrix or writetable"),
    (b"SQLite format 3\0", "an SQLite", "run sqlite3 -csv -header FILE 'select * from TABLE'"),
    (
        b"Obj\x01",
        "an Avro",
        "in Python, call polars.read_avro(FILE).write_parquet(\"table.parquet\")",
    ),
    (
        b"CDF\x01",
        "a NetCDF",
        "in Python, call xarray.open_dataset(FILE).to_dataframe().to_csv(\"table.csv\")",
    ),
    (b"%PDF-", "a PDF", "copy its table into a spreadsheet"),
];

/// The bytes that [`binary`] looks at.
pub const START: usize = 20;

/// The refusal of a file that starts as a known binary format does.
pub fn binary(start: &[u8]) -> Option<String> {
    // Stata's older files start with their version, their byte order and two fixed bytes.
    let old_stata =
        matches!(start, [102..=115, 1 | 2, 1, 0, ..]).then_some(("a Stata", "read_stata"));
    let by_pandas = PANDAS_READS
        .iter()
        .find(|known| start.starts_with(known.0))
        .map(|known| (known.1, known.2));
    let other = || {
        OTHERS
            .iter()
            .find(|known| start.starts_with(known.0))
            .map(|known| (known.1, known.2.into()))
    };
    let (format, way) = by_pandas
        .or(old_stata)
        .map(|(format, reader)| (format, with_pandas(reader)))
        .or_else(other)?;
    Some(format!("this is {format} file, which is not read; save it as Parquet or CSV: {way}"))
}

/// The refusal of a format that would pass for a table of text, and give a senseless one.
pub fn text(head: &[u8]) -> Option<String> {
    let marks = head.iter().filter(|byte| !byte.is_ascii_whitespace()).take(9);
    let start = Vec::from_iter(marks.map(u8::to_ascii_lowercase));
    let starts = |ways: &[&str]| ways.iter().any(|way| start.starts_with(way.as_bytes()));
    let json = starts(&["{\"", "{'", "[{", "[["]).then_some("JSON");
    let format =
        json.or(starts(&["<!doctype", "<html", "<?xml", "<table"]).then_some("HTML or XML"))?;
    Some(format!(
        "this is {format}, which is not read; save the table as CSV or Parquet, as pandas can"
    ))
}

fn with_pandas(reader: &str) -> String {
    format!("in Python, call pandas.{reader}(FILE).to_parquet(\"table.parquet\")")
}
