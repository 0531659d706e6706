//! Fetching, from a server on this machine that misbehaves on purpose.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::catalogue::{Remote, set};
use super::*;

/// Serves `body` at every path, cutting each answer after `most` bytes of it. Returns its address,
/// and the offset that each request asked for.
fn serve(body: Vec<u8>, most: usize, ranges: bool) -> (String, Arc<Mutex<Vec<usize>>>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (address, log) =
        (format!("http://{}", listener.local_addr().unwrap()), Arc::<Mutex<Vec<_>>>::default());
    let requests = log.clone();
    std::thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            let head: Vec<_> = BufReader::new(&stream)
                .lines()
                .map_while(Result::ok)
                .take_while(|line| !line.is_empty())
                .collect();
            let range = |line: &String| {
                line.to_lowercase()
                    .strip_prefix("range: bytes=")?
                    .trim_end_matches('-')
                    .parse()
                    .ok()
            };
            let asked = head.iter().find_map(range).unwrap_or(0);
            requests.lock().unwrap().push(asked);
            let (from, len) = (if ranges { asked } else { 0 }, body.len());
            let status = if from > 0 {
                format!("206 Partial\r\nContent-Range: bytes {from}-{}/{len}", len - 1)
            } else {
                "200 OK".into()
            };
            let _ = write!(
                stream,
                "HTTP/1.1 {status}\r\nContent-Length: {}\r\nConnection: close\r\n\r\n",
                len - from
            );
            let _ = stream.write_all(&body[from..len.min(from.saturating_add(most))]);
        }
    });
    (address, log)
}

/// 100 rows, each with its own number as its first feature.
fn body() -> Vec<u8> {
    String::from_iter((1..=100).map(|row| format!("{} 1:{row} 30:1\n", row % 10))).into()
}

const fn part(sha256: Option<&'static str>, rows: usize) -> Part {
    Part { data: Remote { hosts: &[], name: "rows", sha256 }, labels: None, rows }
}

const SHA256: &str = "a0d54ba5568f103afc7740bfed49d211d1fdf76745bc3733ad73612069d8489e";
const WHOLE: Part = part(Some(SHA256), 100);

fn fetch(cache: &Cache, set: &NamedSet, mirror: &str) -> Result<[Dataset<'static>; 2]> {
    cache.fetch(
        set,
        &Downloader { mirror: Some(mirror), pause: Duration::ZERO, listener: &Mutex::default() },
    )?;
    Ok([Split::Train, Split::Test].map(|split| {
        Dataset::read(cache.fetched(set, split).unwrap(), &ReadOptions::default()).unwrap().0
    }))
}

fn numbers(data: &Dataset<'_>) -> Vec<u32> {
    (0..data.features().rows()).map(|row| data.features().row(row).values[0] as u32).collect()
}

#[test]
fn a_download_resumes_is_split_and_is_not_repeated() {
    let (folder, (mirror, requests)) = (tempfile::tempdir().unwrap(), serve(body(), 500, true));
    let (cache, set) =
        (Cache(folder.path().into()), set("one", "", &[WHOLE], 30, 10, Holdout::Random));
    let [train, test] = fetch(&cache, &set, &mirror).unwrap();
    let mut all = [numbers(&train), numbers(&test)].concat();
    all.sort_unstable();
    assert!(all == Vec::from_iter(1..=100) && numbers(&test).len() == 10 && numbers(&test)[0] < 91);
    assert_eq!(numbers(&train)[40] % 10, train.labels().indices()[40]);
    fetch(&cache, &set, &mirror).unwrap();
    assert_eq!(*requests.lock().unwrap(), [0, 500, 1000]);

    // A damaged cache is noticed and replaced.
    let expected = numbers(&test);
    drop(test);
    fs::write(cache.path(&set, Split::Test), cache::MAGIC).unwrap();
    assert_eq!(numbers(&fetch(&cache, &set, &mirror).unwrap()[1]), expected);
}

#[test]
fn parts_are_joined_and_digits_become_odd_and_even() {
    let (folder, (mirror, _)) = (tempfile::tempdir().unwrap(), serve(body(), usize::MAX, false));
    fs::create_dir_all(folder.path().join("downloads/two")).unwrap();
    fs::write(folder.path().join("downloads/two/rows.part"), "a stale start").unwrap();
    let set = NamedSet { parity: true, ..set("two", "", &[WHOLE, WHOLE], 30, 100, Holdout::Last) };
    let [train, test] = fetch(&Cache(folder.path().into()), &set, &mirror).unwrap();
    assert_eq!(
        (numbers(&train), numbers(&test)),
        (Vec::from_iter(1..=100), Vec::from_iter(1..=100))
    );
    assert_eq!(
        (test.labels().classes(), &test.labels().indices()[..3]),
        (&["-1".to_string(), "+1".into()][..], &[1, 0, 1][..])
    );
}

#[test]
fn what_is_not_whole_is_never_taken_for_it() {
    const CASES: [(Part, usize, usize, &str); 4] = [
        (part(Some("00"), 100), 30, usize::MAX, "SHA-256"),
        (part(None, 101), 30, usize::MAX, "100 rows, not the 101"),
        (WHOLE, 29, usize::MAX, "more than the 29 features"),
        (WHOLE, 30, 500, "could not be downloaded"),
    ];
    for (part, features, most, cause) in &CASES {
        let (folder, (mirror, requests)) =
            (tempfile::tempdir().unwrap(), serve(body(), *most, false));
        let (cache, set) = (
            Cache(folder.path().into()),
            set("bad", "", std::slice::from_ref(part), *features, 10, Holdout::Last),
        );
        let message = fetch(&cache, &set, &mirror).unwrap_err().to_string();
        assert!(message.contains(cause), "{message}");
        assert!(!cache.has(&set) && !folder.path().join("downloads/bad/rows").exists());
        assert!(requests.lock().unwrap().len() <= 5);
    }
}

#[test]
fn the_splits_have_the_sizes_of_the_papers_table() {
    let train = SETS.each_ref().map(|set| set.rows() - set.test_rows);
    assert_eq!(
        train,
        [32_561, 49_749, 60_000, 127_522, 220_551, 522_911, 4_500_000, 9_900_000, 60_000]
    );
}

#[test]
fn a_file_of_certificates_replaces_the_built_in_ones() {
    let folder = tempfile::tempdir().unwrap();
    let roots = |text: &str| {
        fs::write(folder.path().join("roots.pem"), text).unwrap();
        download::trusted_roots(Some(&folder.path().join("roots.pem")))
    };
    let pem = "-----BEGIN CERTIFICATE-----\nAQID\n-----END CERTIFICATE-----\n";
    assert!(
        matches!(roots(pem), Ok(ureq::tls::RootCerts::Specific(list)) if list[0].der() == [1, 2, 3])
    );
    assert!(roots("none").unwrap_err().to_string().contains("SSL_CERT_FILE"));
}
