//! The nine data sets of the paper's Table 1.

/// A file to download.
#[derive(Debug)]
pub(crate) struct Remote {
    /// Folders that have it, in order of preference.
    pub hosts: &'static [&'static str],
    pub name: &'static str,
    /// Where its publisher or a well-known mirror gives one.
    pub sha256: Option<&'static str>,
}

/// A file of rows, with the file of their labels if they have none.
#[derive(Debug)]
pub(crate) struct Part {
    pub data: Remote,
    pub labels: Option<Remote>,
    pub rows: usize,
}

/// How a set's test rows are chosen from its parts, laid end to end.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Holdout {
    Last,
    /// At random, with a fixed seed. The paper does not publish its own choice.
    Random,
}

#[derive(Debug)]
pub(crate) struct NamedSet {
    pub name: &'static str,
    pub alias: &'static str,
    pub credit: &'static str,
    pub parts: &'static [Part],
    pub features: usize,
    pub test_rows: usize,
    pub holdout: Holdout,
    /// Whether the classes are odd and even, of labels that are digits.
    pub parity: bool,
}

const LIBSVM: &[&str] = &["https://www.csie.ntu.edu.tw/~cjlin/libsvmtools/datasets/binary"];
const MNIST_HOSTS: &[&str] = &[
    "https://storage.googleapis.com/cvdf-datasets/mnist",
    "https://ossci-datasets.s3.amazonaws.com/mnist",
];

const fn part(
    hosts: &'static [&'static str],
    name: &'static str,
    sha256: Option<&'static str>,
    rows: usize,
) -> Part {
    Part { data: Remote { hosts, name, sha256 }, labels: None, rows }
}

const fn libsvm(name: &'static str, rows: usize) -> Part {
    part(LIBSVM, name, None, rows)
}

const fn mnist(
    [images, images_sha256, labels, labels_sha256]: [&'static str; 4],
    rows: usize,
) -> Part {
    let labels = Some(Remote { hosts: MNIST_HOSTS, name: labels, sha256: Some(labels_sha256) });
    Part { labels, ..part(MNIST_HOSTS, images, Some(images_sha256), rows) }
}

const MNIST: &[Part] = &[
    mnist(
        [
            "train-images-idx3-ubyte.gz",
            "440fcabf73cc546fa21475e81ea370265605f56be210a4024d2ca8f203523609",
            "train-labels-idx1-ubyte.gz",
            "3552534a0a558bbed6aed32b30c495cca23d567ec52cac8be1a0730e8010255c",
        ],
        60_000,
    ),
    mnist(
        [
            "t10k-images-idx3-ubyte.gz",
            "8d422c7b0a1c1c79245a5bcf07fe86e33eeafee792b84584aec276f5a2dbc4e6",
            "t10k-labels-idx1-ubyte.gz",
            "f7ae60f92e00ec6debd23a6088c31dbd2371eca3ffa0defaefb259924204aec6",
        ],
        10_000,
    ),
];

const HIGGS: &[Part] = &[part(
    &["https://archive.ics.uci.edu/ml/machine-learning-databases/00280"],
    "HIGGS.csv.gz",
    Some("ea302c18164d4e3d916a1e2e83a9a8d07069fa6ebc7771e4c0540d54e593b698"),
    11_000_000,
)];
const SUSY: &[Part] = &[part(
    &["https://archive.ics.uci.edu/ml/machine-learning-databases/00279"],
    "SUSY.csv.gz",
    None,
    5_000_000,
)];

pub(super) const fn set(
    name: &'static str,
    credit: &'static str,
    parts: &'static [Part],
    features: usize,
    test_rows: usize,
    holdout: Holdout,
) -> NamedSet {
    NamedSet { name, alias: name, credit, parts, features, test_rows, holdout, parity: false }
}

const LECUN: &str = "LeCun, Cortes and Burges";
const BALDI: &str = "Baldi, Sadowski and Whiteson (2014)";

pub(crate) static SETS: [NamedSet; 9] = [
    set(
        "a9a",
        "Becker and Kohavi; Platt (1998)",
        &[libsvm("a9a", 32_561), libsvm("a9a.t", 16_281)],
        123,
        16_281,
        Holdout::Last,
    ),
    set(
        "w8a",
        "Platt (1998)",
        &[libsvm("w8a", 49_749), libsvm("w8a.t", 14_951)],
        300,
        14_951,
        Holdout::Last,
    ),
    NamedSet { parity: true, ..set("odd_even", LECUN, MNIST, 784, 10_000, Holdout::Last) },
    NamedSet {
        alias: "ijcnn1",
        ..set(
            "ijcnn",
            "Prokhorov (2001); Chang and Lin",
            &[libsvm("ijcnn1.bz2", 49_990), libsvm("ijcnn1.t.bz2", 91_701)],
            22,
            14_169,
            Holdout::Random,
        )
    },
    NamedSet {
        alias: "skin_nonskin",
        ..set(
            "skin",
            "Bhatt and Dhall",
            &[libsvm("skin_nonskin", 245_057)],
            3,
            24_506,
            Holdout::Random,
        )
    },
    NamedSet {
        alias: "covtype",
        ..set(
            "covertype",
            "Blackard, Colorado State University; Collobert et al. (2002)",
            &[libsvm("covtype.libsvm.binary.scale.bz2", 581_012)],
            54,
            58_101,
            Holdout::Random,
        )
    },
    set("susy", BALDI, SUSY, 18, 500_000, Holdout::Last),
    set("higgs", BALDI, HIGGS, 28, 1_100_000, Holdout::Random),
    set("mnist", LECUN, MNIST, 784, 10_000, Holdout::Last),
];

impl NamedSet {
    pub fn find(name: &str) -> Option<&'static Self> {
        SETS.iter()
            .find(|set| [set.name, set.alias].iter().any(|known| known.eq_ignore_ascii_case(name)))
    }

    pub fn rows(&self) -> usize {
        self.parts.iter().map(|part| part.rows).sum()
    }
}
