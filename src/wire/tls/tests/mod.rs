//! Sessions against rustls's client, in every suite.

mod bad_input;
mod conversations;
mod lifecycle;

const ALERT: u8 = 21;
const HANDSHAKE: u8 = 22;
const DATA: u8 = 23;

fn key_update(requests_answer: bool) -> [u8; 5] {
    [24, 0, 0, 1, requests_answer.into()]
}
