//! What the links' HTTP calls have in common.

use reqwest::{Client, ClientBuilder, Response, redirect};
use rustls::ClientConfig;

use crate::wire::tls;

/// A call goes to its URL and nowhere else: a redirect or a proxy would take its credentials past the settings.
pub fn client(tls: ClientConfig) -> ClientBuilder {
    Client::builder().tls_backend_preconfigured(tls).no_proxy().redirect(redirect::Policy::none())
}

/// The innermost error, which is the one that says what happened.
pub fn cause(error: &reqwest::Error) -> String {
    tls::cause(error)
}

/// About so much of the body. Only one that is read to its end lets its connection be used again.
pub async fn read_up_to(response: &mut Response, bytes: usize) -> Vec<u8> {
    let mut body = Vec::new();
    while body.len() < bytes
        && let Ok(Some(chunk)) = response.chunk().await
    {
        body.extend_from_slice(&chunk);
    }
    body
}
