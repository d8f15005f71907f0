//! Fetches a device's UAToken.

use std::time::Duration;

use anyhow::anyhow;
use reqwest::header::HeaderMap;

use super::{Device, Stop};
use crate::cli::client;
use crate::wire::json;

const RETRY_MIN: Duration = Duration::from_millis(250);
const RETRY_MAX: Duration = Duration::from_secs(60);

enum TokenError {
    /// The request is worth repeating.
    Transient {
        cause: String,
    },
    Fatal(Stop),
}

impl Device<'_> {
    /// Requests a token until the server gives one, with a random exponential back-off.
    pub(super) fn obtain_token(&mut self) -> Result<(), Stop> {
        let mut backoff = RETRY_MIN;
        loop {
            match self.request_token() {
                Ok(token) => return Ok(self.client.use_token(&token)?),
                Err(TokenError::Transient { cause }) => self.on_failure(&cause)?,
                Err(TokenError::Fatal(stop)) => return Err(stop),
            }
            std::thread::sleep(backoff.mul_f64(fastrand::f64()));
            backoff = RETRY_MAX.min(2 * backoff);
        }
    }

    fn request_token(&self) -> Result<String, TokenError> {
        let transient = |error: reqwest::Error| TokenError::Transient { cause: client::cause(&error) };
        let fatal = |message: &'static str| TokenError::Fatal(Stop::Failed(anyhow!(message)));
        let mut request = self.http.get(format!("{}/token", self.server.as_str().trim_end_matches('/')));
        if !self.settings.token_key.is_empty() {
            request = request.bearer_auth(self.settings.token_key.expose());
        }
        let response = request.send().map_err(transient)?;
        match response.status().as_u16() {
            200 => response.text().map_err(transient),
            401 => Err(fatal("the server wants its token_key; set ROUSE_TOKEN_KEY")),
            403 => {
                let headers = response.headers().clone();
                let reason = reason_for_403(&headers, &response.bytes().unwrap_or_default());
                Err(TokenError::Fatal(Stop::Refused(reason)))
            }
            404 if self.has_key() => Err(fatal("the server has no fleets; leave /e/… off the URL")),
            _ => Err(TokenError::Transient { cause: format!("/token answered {}", response.status()) }),
        }
    }
}

/// Takes the reason from the server's JSON, or from the first line of a proxy's plain text. An HTML page is ignored.
fn reason_for_403(headers: &HeaderMap, body: &[u8]) -> String {
    let mut json = body.to_vec();
    let document = json::Parser::new(8).object(&mut json);
    let reason = document.as_ref().and_then(|document| document.root().get("reason").text());
    let is_text = headers.get("Content-Type").is_some_and(|kind| kind.as_bytes().starts_with(b"text/plain"));
    let line = if is_text { str::from_utf8(body).ok().and_then(|text| text.lines().next()) } else { None };
    reason.or(line).unwrap_or("403 Forbidden").into()
}
