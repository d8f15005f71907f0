//! `rouse send`: signs a notification and posts it to a push URL.

use std::path::PathBuf;

use anyhow::{Result, anyhow, bail};

use super::client::{self, Trust};
use super::sender_key;
use crate::config::Span;
use crate::model::{Clock, random};
use crate::wire::json;

#[derive(clap::Args)]
pub struct Flags {
    /// The push URL that the device was given
    #[arg(value_parser = client::url)]
    url: url::Url,
    /// The text to deliver
    #[arg(allow_hyphen_values = true)]
    message: String,
    /// The RSA private key to sign with, in PEM [default: the one that `rouse device` made]
    #[arg(long, value_name = "FILE")]
    key: Option<PathBuf>,
    /// How long the message may wait for its device, as in 90 or 2h [default: the server's limit]
    #[arg(long, value_name = "TIME", value_parser = |text: &str| Span::try_from(text.to_owned()))]
    ttl: Option<Span>,
    /// An id that is passed on to the device [default: random]
    #[arg(long)]
    id: Option<String>,
    /// A priority that is passed on to the device
    #[arg(long)]
    priority: Option<String>,
    #[command(flatten)]
    trust: Trust,
}

pub fn run(flags: &Flags) -> Result<()> {
    let signature =
        sender_key::sign(&flags.key.clone().unwrap_or_else(sender_key::default_path), &flags.message)?;
    let mut body = Vec::new();
    json::write_object(&mut body, |fields| {
        fields
            .text("messageType", "notification")
            .text("message", &flags.message)
            .text("signature", &signature);
        fields.text("id", &flags.id.clone().unwrap_or_else(|| hex::encode(random::<8>())));
        fields.number("timestamp", Clock::start().now().calendar.0);
        if let Some(ttl) = flags.ttl {
            fields.plain("ttl", ttl.as_secs_f64());
        }
        if let Some(priority) = &flags.priority {
            fields.text("priority", priority);
        }
    });

    let request =
        client::http_client(flags.trust.tls_settings(&flags.url)?, &flags.url, None)?.post(flags.url.clone());
    let response = request.header("Content-Type", "application/json").body(body).send().map_err(|error| {
        anyhow!(client::unreachable(flags.url.origin().ascii_serialization(), &client::cause(&error)))
    })?;
    let status = response.status();
    let detail = response.headers().get("Rouse-Detail").and_then(|detail| detail.to_str().ok());
    let detail = detail.map(|detail| format!("; {detail}")).unwrap_or_default();
    let mut body = response.bytes().unwrap_or_default().to_vec();
    let document = json::Parser::new(8).object(&mut body);
    let field = |name| document.as_ref().and_then(|document| document.root().get(name).text());
    if field("status") != Some("ACCEPTED") {
        bail!("refused with {status}: {}{detail}", field("reason").unwrap_or("is that a push URL?"));
    }
    println!("ACCEPTED");
    Ok(())
}
