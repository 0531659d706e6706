//! Downloads that resume, retry a bounded number of times, and are checked before they count.

use std::fs::{self, File};
use std::io::{self, Read, Seek, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use sha2::{Digest, Sha256};
use ureq::tls::{PemItem, RootCerts, TlsConfig, parse_pem};

use super::catalogue::Remote;
use crate::data::read::Listener;
use crate::{Error, Result};

/// Attempts in a row that may bring no new byte, and attempts in all.
const FRUITLESS: u32 = 4;
const ATTEMPTS: u32 = 50;

pub(crate) struct Downloader<'a> {
    /// A folder that has every file, to use in place of their own hosts.
    pub mirror: Option<&'a str>,
    /// The wait after a first failure; it doubles with each further one.
    pub pause: Duration,
    pub listener: &'a dyn Listener,
}

impl Downloader<'_> {
    /// The file in `folder`, downloaded unless it is there. Until it is whole and checked, it has
    /// another name.
    pub fn fetch(&self, remote: &Remote, folder: &Path) -> Result<PathBuf> {
        let (path, partial) =
            (folder.join(remote.name), folder.join(format!("{}.part", remote.name)));
        if path.exists() {
            return Ok(path);
        }
        let local = |error| Error::io(&partial, error);
        let mut file =
            File::options().read(true).append(true).create(true).open(&partial).map_err(local)?;
        let roots = trusted_roots(
            std::env::var_os("SSL_CERT_FILE")
                .filter(|path| !path.is_empty())
                .as_deref()
                .map(Path::new),
        )?;
        let hosts = self.mirror.as_ref().map_or(remote.hosts, std::slice::from_ref);
        let (mut fruitless, mut longest) = (0, file.metadata().map_err(local)?.len());
        for attempt in 1.. {
            let url = format!(
                "{}/{}",
                hosts[fruitless as usize % hosts.len()].trim_end_matches('/'),
                remote.name
            );
            let Err(error) = self.resume(&url, &roots, &mut file) else { break };
            let len = file.metadata().map_err(local)?.len();
            (fruitless, longest) =
                (if len > longest { 0 } else { fruitless + 1 }, longest.max(len));
            let refused = matches!(error, ureq::Error::StatusCode(400..=407 | 410))
                && fruitless as usize >= hosts.len();
            if refused || fruitless == FRUITLESS || attempt == ATTEMPTS {
                return Err(Error::Invalid(format!(
                    "{url} could not be downloaded: {error}; run the command again to resume, or give --mirror URL"
                )));
            }
            self.listener.notice(format!("{url}: {error}; trying again"));
            std::thread::sleep(self.pause * (1 << fruitless));
        }
        if let Some(expected) = remote.sha256 {
            let actual = sha256(&mut file).map_err(local)?;
            if actual != expected {
                fs::remove_file(&partial).map_err(local)?;
                let message =
                    format!("the download has SHA-256 {actual}, not {expected}, and was deleted");
                return Err(Error::format(remote.name, None, message));
            }
        }
        file.sync_all().map_err(local)?;
        drop(file);
        fs::rename(&partial, &path).map_err(local)?;
        Ok(path)
    }

    /// Appends the rest of `url` to `file`.
    fn resume(&self, url: &str, roots: &RootCerts, file: &mut File) -> Result<(), ureq::Error> {
        let mut done = file.metadata()?.len();
        let request = agent(url, roots).get(url);
        let response =
            if done > 0 { request.header("Range", format!("bytes={done}-")) } else { request }
                .call();
        let response = match response {
            // What we have is whole or too long; only a fresh start can tell.
            Err(error @ ureq::Error::StatusCode(416)) => {
                return file.set_len(0).map_err(Into::into).and(Err(error));
            }
            response => response?,
        };
        let range = response.headers().get("Content-Range").and_then(|range| range.to_str().ok());
        let mut total = range.and_then(|range| range.rsplit('/').next()?.parse().ok());
        if response.status() != 206 {
            file.set_len(0)?;
            (done, total) = (0, response.body().content_length());
        } else if !range.is_some_and(|range| range.starts_with(&format!("bytes {done}-"))) {
            file.set_len(0)?;
            return Err(io::Error::other("the server sent another range than was asked for").into());
        }
        let (mut body, mut buffer) = (response.into_body().into_reader(), vec![0; 1 << 16]);
        while let read @ 1.. = body.read(&mut buffer)? {
            file.write_all(&buffer[..read])?;
            done += read as u64;
            self.listener.progress(done, total);
        }
        match total {
            Some(total) if done != total => {
                Err(io::Error::other(format!("{done} of {total} bytes came")).into())
            }
            _ => Ok(()),
        }
    }
}

/// The authorities in a PEM file, such as a company's own, or else Mozilla's.
pub(super) fn trusted_roots(file: Option<&Path>) -> Result<RootCerts> {
    let Some(path) = file else { return Ok(RootCerts::WebPki) };
    let unusable = |cause: &dyn std::fmt::Display| {
        Error::Invalid(format!(
            "SSL_CERT_FILE names {}, which cannot be used: {cause}",
            path.display()
        ))
    };
    let pem = fs::read(path).map_err(|error| unusable(&error))?;
    let mut roots = Vec::new();
    for item in parse_pem(&pem) {
        if let PemItem::Certificate(root) = item.map_err(|error| unusable(&error))? {
            roots.push(root);
        }
    }
    if roots.is_empty() { Err(unusable(&"it holds no certificate")) } else { Ok(roots.into()) }
}

fn agent(url: &str, roots: &RootCerts) -> ureq::Agent {
    // The provider with post-quantum ciphers needs minutes of C compilation; the data are public.
    #[allow(deprecated)]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let tls = TlsConfig::builder()
        .root_certs(roots.clone())
        .unversioned_rustls_crypto_provider(provider)
        .build();
    let patience = Some(Duration::from_secs(30));
    let config = ureq::Agent::config_builder()
        .tls_config(tls)
        .timeout_connect(patience)
        .timeout_per_read(patience);
    // A proxy cannot reach a mirror on this machine.
    let uri = url.parse::<ureq::http::Uri>().unwrap_or_default();
    let local = matches!(uri.host(), Some("localhost" | "127.0.0.1" | "[::1]"));
    if local { config.proxy(None) } else { config }.build().into()
}

fn sha256(file: &mut File) -> io::Result<String> {
    let (mut hasher, mut buffer) = (Sha256::new(), vec![0; 1 << 16]);
    file.rewind()?;
    while let read @ 1.. = file.read(&mut buffer)? {
        hasher.update(&buffer[..read]);
    }
    Ok(hasher.finalize().iter().map(|byte| format!("{byte:02x}")).collect())
}
