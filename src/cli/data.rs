//! `astr data`: the paper's data sets.

use std::time::Duration;

use clap::{Args, Subcommand};

use super::console::{self, Spinner, grouped};
use super::reading::CacheArgs;
use crate::Result;
use crate::data::named::{Downloader, NamedSet, SETS};

#[derive(Args)]
pub struct Data {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    cache: CacheArgs,
}

#[derive(Subcommand)]
enum Action {
    /// List the data sets, and which are fetched
    List,
    /// Download a data set and cache it; an interrupted download resumes
    Fetch {
        #[arg(value_name = "NAME", value_parser = named_set)]
        set: &'static NamedSet,
        /// The address of a folder that has the files, in place of their publishers
        #[arg(long, env = "ASTR_MIRROR", value_name = "URL")]
        mirror: Option<String>,
    },
}

fn named_set(name: &str) -> Result<&'static NamedSet, String> {
    NamedSet::find(name).ok_or_else(|| {
        format!("expected one of {}", SETS.each_ref().map(|set| set.name).join(", "))
    })
}

impl Data {
    pub fn run(&self) -> Result<()> {
        let cache = self.cache.cache();
        let Action::Fetch { set, mirror } = &self.action else {
            let mut text = format!(
                "{:<10} {:>10} {:>10} {:>8}  fetched  credit\n",
                "name", "train", "test", "features"
            );
            for set in &SETS {
                let (train, test) = (grouped(set.rows() - set.test_rows), grouped(set.test_rows));
                let fetched = if cache.has(set) { "yes" } else { "no" };
                text += &format!(
                    "{:<10} {train:>10} {test:>10} {:>8}  {fetched:<7}  {}\n",
                    set.name, set.features, set.credit
                );
            }
            console::notice(format!("the cache is {}", cache.0.display()));
            return console::print(&text);
        };
        let spinner = Spinner::new(format!("Fetching {}", set.name));
        cache.fetch(
            set,
            &Downloader {
                mirror: mirror.as_deref(),
                pause: Duration::from_millis(500),
                listener: &spinner,
            },
        )?;
        drop(spinner);
        console::print(&format!(
            "{0} is in {1}; `astr train {0}` uses it. Credit: {2}.\n",
            set.name,
            cache.0.display(),
            set.credit
        ))
    }
}
