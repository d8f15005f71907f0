//! A GCM sender's XMPP stream, as far as a run needs it.

use std::io;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use memchr::memmem::find;

use super::http::Response;
use crate::control::{OWN_API_KEY, OWN_SENDER};

const END: &[u8] = b"</message>";
const HEADER: &str = "<stream:stream xmlns='jabber:client' xmlns:stream='http://etherx.jabber.org/streams'>";

/// All that a sender writes to sign in. No answer is awaited, since none changes what comes next.
pub fn greeting() -> String {
    let plain = STANDARD.encode(format!("\0{OWN_SENDER}\0{OWN_API_KEY}"));
    format!(
        "{HEADER}<auth xmlns='urn:ietf:params:xml:ns:xmpp-sasl' mechanism='PLAIN'>{plain}</auth>\
         {HEADER}<iq type='set' id='1'><bind xmlns='urn:ietf:params:xml:ns:xmpp-bind'/></iq>"
    )
}

pub fn message(to: &str, (index, sequence): (u32, u32), text: &str) -> String {
    let json = format!(r#"{{"to":"{to}","message_id":"{index}-{sequence}","data":{{"text":"{text}"}}}}"#);
    format!("<message><gcm xmlns='google:mobile:data'>{json}</gcm></message>")
}

/// Splits concatenated [`message`]s.
pub fn split_messages(mut stanzas: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || stanzas.split_off(..find(stanzas, END)? + END.len()))
}

pub enum Answer<'a> {
    /// An ack or a nack, in the form of the HTTP response that it stands for.
    Response(Response<'a>),
    /// The server wants this connection closed, once it has answered what it has taken.
    Draining,
    /// A message came after the notice of draining, and is not stored. This may overtake the acks of earlier ones.
    TooLate,
    /// The server has answered all that it took, and has ended the stream because it is stopping.
    Shutdown,
}

/// Takes an answer off the front of `input`.
/// A [`Response`] must name the message that is `awaited`, so that none goes unanswered or is answered twice unseen.
pub fn read_answer<'a>(input: &mut &'a [u8], awaited: Option<(u32, u32)>) -> io::Result<Option<Answer<'a>>> {
    let Some(end) = find(input, END) else {
        if find(input, b"<system-shutdown").is_some() {
            return Ok(Some(Answer::Shutdown));
        }
        return find(input, b"</stream:stream>").map_or(Ok(None), |_| Err(unexpected(input)));
    };
    let body = &input[find(&input[..end], b"{").unwrap_or(0)..end];
    *input = &input[end + END.len()..];
    let says = |text: &str| find(body, text.as_bytes()).is_some();
    if says("CONNECTION_DRAINING") {
        return Ok(Some(if says("control_type") { Answer::Draining } else { Answer::TooLate }));
    }
    if awaited.is_none_or(|(index, sequence)| !says(&format!(r#""message_id":"{index}-{sequence}""#))) {
        return Err(unexpected(body));
    }
    let status = match says(r#""message_type":"ack""#) {
        true => 200,
        false if says("DEVICE_UNREGISTERED") => 410,
        false if says("_MESSAGE_RATE_EXCEEDED") => 429,
        false => 400,
    };
    // A nack names no time: its error alone means "later".
    Ok(Some(Answer::Response(Response { status, has_retry_after: status == 429, body })))
}

fn unexpected(text: &[u8]) -> io::Error {
    io::Error::other(format!(
        "the server said {}",
        String::from_utf8_lossy(&text[text.len().saturating_sub(300)..])
    ))
}
