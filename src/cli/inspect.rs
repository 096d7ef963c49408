//! `inspect`.

use std::io::Read;
use std::path::{Path, PathBuf};

use clap::Args;

use super::say;
use crate::model::Clock;
use crate::pki::inspect::inspect;
use crate::service::{Error, Result};

const MAX_FILE_BYTES: u64 = 64 * 1024 * 1024;

#[derive(Args)]
pub struct Options {
    /// PEM, DER or base64; - is standard input. Several are checked against each other
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// For PKCS#12 and encrypted keys. Others can see arguments, so prefer the variable
    #[arg(long, env = "CHANCERY_INSPECT_PASSWORD", hide_env_values = true)]
    password: Option<String>,
    /// Also print each item in its other forms, private keys included
    #[arg(long)]
    convert: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(Options { files, password, convert, json }: Options) -> Result<()> {
    let contents = files.iter().map(|path| read(path)).collect::<Result<Vec<_>>>()?;
    let contents: Vec<_> = contents.iter().map(Vec::as_slice).collect();
    let report =
        inspect(&contents, &password.unwrap_or_default().into(), convert, Clock::default().now())?;
    if json {
        say(format_args!("{:#}", serde_json::json!(report)))
    } else {
        say(report.to_string().trim_end())
    }
}

pub fn read(path: &Path) -> Result<Vec<u8>> {
    let failed = |cause: &dyn std::fmt::Display| {
        Error::invalid(format!("cannot read {}: {cause}", path.display()))
    };
    let source: Box<dyn Read> = match path.to_str() {
        Some("-") => Box::new(std::io::stdin()),
        _ => Box::new(std::fs::File::open(path).map_err(|error| failed(&error))?),
    };
    let mut bytes = Vec::new();
    let length =
        source.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes).map_err(|error| failed(&error))?;
    if length as u64 > MAX_FILE_BYTES {
        Err(failed(&"it is larger than 64 MiB"))
    } else {
        Ok(bytes)
    }
}
