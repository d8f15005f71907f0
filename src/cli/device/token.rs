//! Fetches a device's UAToken.

use std::time::Duration;

use reqwest::header::HeaderMap;

use super::{Handset, Stop};
use crate::cli::client;
use crate::wire::json;

const RETRY_MIN: Duration = Duration::from_millis(250);
const RETRY_MAX: Duration = Duration::from_secs(60);

impl Handset<'_> {
    pub(super) fn obtain_token(&mut self) -> Result<(), Stop> {
        let mut longest = RETRY_MIN;
        loop {
            match self.request_token()? {
                Ok(token) => return Ok(self.client.use_token(&token)?),
                Err(cause) => self.on_failure(&cause)?,
            }
            std::thread::sleep(longest.mul_f64(fastrand::f64()));
            longest = RETRY_MAX.min(2 * longest);
        }
    }

    /// The inner error is the cause of a failure that may pass.
    fn request_token(&self) -> Result<Result<String, String>, Stop> {
        let mut request = self.http.http.get(format!("{}/token", self.server.as_str().trim_end_matches('/')));
        if !self.settings.token_key.is_empty() {
            request = request.bearer_auth(self.settings.token_key.expose());
        }
        let response = match request.send() {
            Ok(response) => response,
            Err(error) => return Ok(Err(client::cause(&error))),
        };
        match response.status().as_u16() {
            200 => Ok(response.text().map_err(|error| client::cause(&error))),
            401 => Err(Stop::Failed("the server wants its token_key; set ROUSE_TOKEN_KEY".into())),
            403 => {
                let headers = response.headers().clone();
                Err(Stop::Refused(reason_for_403(&headers, &response.bytes().unwrap_or_default())))
            }
            404 if self.has_key() => {
                Err(Stop::Failed("the server has no fleets; leave /e/… off the URL".into()))
            }
            _ => Ok(Err(format!("/token answered {}", response.status()))),
        }
    }
}

/// From the server's JSON, or a proxy's line of text. A proxy's page has none worth showing.
fn reason_for_403(headers: &HeaderMap, body: &[u8]) -> String {
    let mut json = body.to_vec();
    let document = json::Parser::new(8).object(&mut json);
    let reason = document.as_ref().and_then(|document| document.root().get("reason").text());
    let is_text = headers.get("Content-Type").is_some_and(|kind| kind.as_bytes().starts_with(b"text/plain"));
    let line = str::from_utf8(body).ok().filter(|_| is_text).and_then(|text| text.lines().next());
    reason.or(line).unwrap_or("403 Forbidden").into()
}
