//! `rouse fleet enrol`: issues an enrolment code for each name in a file, and writes the codes as CSV.

use std::fs::{self, File};
use std::io::{self, IsTerminal, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow};
use reqwest::{Method, StatusCode};
use serde::Deserialize;

use super::admin::{AdminClient, AdminError};
use super::cells;
use super::names::{self, Layout, Name};
use crate::cli::print_all;
use crate::log::printable;
use crate::wire::json;

/// This many names of the maximum length fit in the default `limits.http_body`.
const BATCH_MAX: usize = 2000;

#[derive(clap::Args)]
pub struct Flags {
    /// The fleet that the devices will join
    fleet: String,
    /// A text file with a name on each line, or a CSV file [default: standard input, as with -]
    file: Option<PathBuf>,
    /// Write the codes to this new file, which only you can read [default: standard output]
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Print the names as they are read, and issue no code
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    layout: Layout,
}

#[derive(Deserialize)]
struct Issued {
    codes: Vec<Code>,
}

#[derive(Deserialize)]
struct Code {
    name: String,
    code: String,
    expires_at: String,
}

pub fn run(flags: &Flags, admin: &AdminClient) -> Result<()> {
    if !flags.dry_run {
        admin.fleets()?.require(&flags.fleet)?;
    }
    let (source, bytes) = read_input(flags.file.as_deref())?;
    let list = names::read(&bytes, &flags.layout).map_err(|error| anyhow!("{source}: {error}"))?;
    let count = list.names.len();
    let done = if flags.dry_run {
        print_all(
            String::from_iter(list.names.iter().map(|name| cells::for_terminal(&name.text) + "\n"))
                .as_bytes(),
        )?;
        "would issue"
    } else {
        let output: &mut dyn Write = match &flags.output {
            Some(path) => &mut create_output(path)?,
            None => &mut io::stdout(),
        };
        issue_all(admin, &flags.fleet, &list.names, output)?;
        "issued"
    };
    let codes = if count == 1 { "code" } else { "codes" };
    let notes = String::from_iter(list.notes.iter().map(|note| format!("; {note}")));
    eprintln!("{}", printable(&format!("{done} {count} {codes} for fleet {}{notes}", flags.fleet)));
    Ok(())
}

/// Returns the input's name, for messages, and its contents.
fn read_input(file: Option<&Path>) -> Result<(String, Vec<u8>)> {
    if let Some(path) = file.filter(|path| *path != Path::new("-")) {
        let source = path.display().to_string();
        let bytes = fs::read(path).map_err(|error| {
            anyhow!("cannot read {source}: {error}; name a file of names, or give them on standard input")
        })?;
        return Ok((source, bytes));
    }
    if io::stdin().is_terminal() {
        eprintln!("type a name on each line, then Ctrl-D");
    }
    let mut bytes = Vec::new();
    io::stdin().read_to_end(&mut bytes).map_err(|error| anyhow!("cannot read standard input: {error}"))?;
    Ok(("standard input".into(), bytes))
}

/// Never overwrites a file, since the server cannot show its codes again.
fn create_output(path: &Path) -> Result<File> {
    let file = File::options().write(true).create_new(true).mode(0o600).open(path);
    file.map_err(|error| anyhow!("cannot create {}: {error}; give --output a new file", path.display()))
}

/// Writes each batch as it comes, so that a failure loses no code that was issued before it.
fn issue_all(admin: &AdminClient, fleet: &str, names: &[Name], output: &mut dyn Write) -> Result<()> {
    let mut write = |text: &str| {
        let written = output.write_all(text.as_bytes()).and_then(|()| output.flush());
        written.map_err(|error| anyhow!("cannot write the codes: {error}"))
    };
    // A new code voids an older one, so none is issued unless the output can be written.
    write("name,code,expires_at\n")?;
    let (mut done, mut batch_max) = (0, BATCH_MAX);
    while let Some(batch) = names[done..].chunks(batch_max).next() {
        let written = match issue(admin, fleet, batch) {
            Err(AdminError::Refused { status: StatusCode::PAYLOAD_TOO_LARGE, .. }) if batch.len() > 1 => {
                batch_max = batch.len() / 2;
                continue;
            }
            Err(error) => Err(error.into()),
            Ok(rows) => write(&rows),
        };
        written.map_err(|cause| match done {
            0 => cause,
            _ => anyhow!(
                "{cause}; the first {done} codes were written, so enrol the names from line {} on again",
                batch[0].line
            ),
        })?;
        done += batch.len();
    }
    Ok(())
}

/// Returns the codes as rows of CSV.
fn issue(admin: &AdminClient, fleet: &str, names: &[Name]) -> Result<String, AdminError> {
    let mut body = Vec::new();
    json::write_object(&mut body, |fields| {
        fields.array("names", names, |out, name| json::write_text(out, &name.text));
    });
    let Issued { codes } =
        admin.request_json(Method::POST, admin.url(&["fleets", fleet, "codes"], &[]), body)?;
    let mut rows = String::new();
    for Code { name, code, expires_at } in &codes {
        cells::push_csv_row(&mut rows, &[name, code, expires_at]);
    }
    Ok(rows)
}
