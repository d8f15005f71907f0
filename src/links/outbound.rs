//! The HTTP client settings that monitors and calls to wake-up proxies share.

use reqwest::{Client, ClientBuilder, Response, redirect};
use rustls::ClientConfig;

use crate::wire::tls;

/// Starts a client that follows no redirect and uses no proxy. Either could send credentials to a host that the
/// settings do not name.
pub fn client(tls: ClientConfig) -> ClientBuilder {
    Client::builder().tls_backend_preconfigured(tls).no_proxy().redirect(redirect::Policy::none())
}

/// The innermost error, which is the one that says what happened.
pub fn cause(error: &reqwest::Error) -> String {
    tls::cause(error)
}

/// Reads the body until it ends or has reached `bytes`. A connection is reused only if the body was read to its
/// end.
pub async fn read_up_to(response: &mut Response, bytes: usize) -> Vec<u8> {
    let mut body = Vec::new();
    while body.len() < bytes
        && let Ok(Some(chunk)) = response.chunk().await
    {
        body.extend_from_slice(&chunk);
    }
    body
}
