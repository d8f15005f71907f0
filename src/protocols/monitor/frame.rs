//! The TCP transport's four frames. Each is a type of 16 bits, a length of 32 and a body, big endian.

use super::Block;
use crate::config;

const CONNECT_REQUEST: u16 = 1;
const CONNECT_RESPONSE: u16 = 2;
const PUBLISH_MESSAGE: u16 = 3;
const PUBLISH_MESSAGE_RECEIVED: u16 = 4;

const VERSION: u16 = 1;

pub const OK: u16 = 200;
pub const BAD_REQUEST: u16 = 400;
pub const FORBIDDEN: u16 = 403;
pub const UNAVAILABLE: u16 = 503;

/// The limit on a ConnectRequest, which bounds the memory that an unauthenticated client can take.
const CONNECT_BYTES_MAX: usize = 10 + 2 * config::Monitor::CREDENTIAL_BYTES_MAX;

#[derive(Debug, PartialEq)]
pub struct Connect<'a> {
    pub user: &'a [u8],
    pub password: &'a [u8],
    pub monitor: u32,
}

#[derive(Debug, PartialEq)]
pub struct Received {
    pub block: u16,
    pub status: u16,
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum FrameError {
    #[error("the first frame is not a ConnectRequest; a client that speaks TLS needs monitor.tls_listen")]
    NotConnect,
    #[error("the ConnectRequest is too long")]
    ConnectTooLong,
    #[error("the only version is 1")]
    Version,
    #[error("the ConnectRequest's lengths do not add up")]
    ConnectLengths,
    #[error("a frame is not a PublishMessageReceived")]
    NotReceived,
    #[error("a PublishMessageReceived has a wrong length, or no status")]
    BadReceived,
}

/// A frame and its size in bytes, or `None` if more input is needed.
pub type Parsed<T> = Result<Option<(T, usize)>, FrameError>;

fn take<const N: usize>(input: &mut &[u8]) -> Option<[u8; N]> {
    input.split_off(..N)?.try_into().ok()
}

fn take_u16(input: &mut &[u8]) -> Option<u16> {
    take(input).map(u16::from_be_bytes)
}

fn take_text<'a>(input: &mut &'a [u8]) -> Option<&'a [u8]> {
    let size = take_u16(input)?;
    input.split_off(..size.into())
}

pub fn parse_connect(mut input: &[u8]) -> Parsed<Connect<'_>> {
    if take_u16(&mut input).is_some_and(|kind| kind != CONNECT_REQUEST) {
        return Err(FrameError::NotConnect);
    }
    let Some(size) = take(&mut input).map(|size| u32::from_be_bytes(size) as usize) else { return Ok(None) };
    if size > CONNECT_BYTES_MAX {
        return Err(FrameError::ConnectTooLong);
    }
    let Some(mut body) = input.get(..size) else { return Ok(None) };
    if take_u16(&mut body) != Some(VERSION) {
        return Err(FrameError::Version);
    }
    match (take_text(&mut body), take_text(&mut body), take(&mut body).map(u32::from_be_bytes), body) {
        (Some(user), Some(password), Some(monitor), []) => {
            Ok(Some((Connect { user, password, monitor }, 6 + size)))
        }
        _ => Err(FrameError::ConnectLengths),
    }
}

/// Parses a PublishMessageReceived, with or without its length, since Digi's Python clients leave that out.
/// The two forms cannot be confused: read as a body, the length would have the invalid status 4.
pub fn parse_received(mut input: &[u8]) -> Parsed<Received> {
    let whole = input.len();
    if take_u16(&mut input).is_some_and(|kind| kind != PUBLISH_MESSAGE_RECEIVED) {
        return Err(FrameError::NotReceived);
    }
    input = input.strip_prefix(&4u32.to_be_bytes()).unwrap_or(input);
    match (take_u16(&mut input), take_u16(&mut input)) {
        (Some(block), Some(status @ 100..600)) => Ok(Some((Received { block, status }, whole - input.len()))),
        (Some(_), Some(_)) => Err(FrameError::BadReceived),
        _ => Ok(None),
    }
}

fn frame(kind: u16, body: &[&[u8]]) -> Vec<u8> {
    let size = body.iter().map(|part| part.len() as u32).sum::<u32>();
    [&[&kind.to_be_bytes()[..], &size.to_be_bytes()], body].concat().concat()
}

pub fn connect_response(status: u16) -> Vec<u8> {
    frame(CONNECT_RESPONSE, &[&status.to_be_bytes(), &VERSION.to_be_bytes()])
}

pub fn publish_message(id: u16, block: &Block) -> Vec<u8> {
    let (encoding, size) = ([block.is_compressed.into(), block.format as u8], block.payload.len() as u32);
    let body: [&[u8]; 5] =
        [&id.to_be_bytes(), &block.events.to_be_bytes(), &encoding, &size.to_be_bytes(), &block.payload];
    frame(PUBLISH_MESSAGE, &body)
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn a_connect_request_is_read_once_it_is_whole(
            user in vec(any::<u8>(), 0..20), password in vec(any::<u8>(), 0..20), monitor: u32,
        ) {
            let [user_size, password_size] = [&user, &password].map(|text| (text.len() as u16).to_be_bytes());
            let bytes = frame(1, &[&[0, 1], &user_size, &user, &password_size, &password, &monitor.to_be_bytes()]);
            for cut in 0..bytes.len() {
                prop_assert_eq!(parse_connect(&bytes[..cut]), Ok(None));
            }
            let followed = [&bytes[..], &[0, 4]].concat();
            let expected = Connect { user: &user, password: &password, monitor };
            prop_assert_eq!(parse_connect(&followed), Ok(Some((expected, bytes.len()))));
        }

        #[test]
        fn acks_of_both_forms_are_read_however_they_are_split(
            acks in vec((prop_oneof![0..6u16, any::<u16>()], any::<bool>()), 0..20), step in 1..12usize,
        ) {
            let write = |&(block, has_length): &(u16, bool)| {
                [&[0, 4][..], if has_length { &[0, 0, 0, 4] } else { &[] }, &block.to_be_bytes(), &[0, 200]].concat()
            };
            let (mut input, mut read) = (Vec::new(), Vec::new());
            for piece in acks.iter().flat_map(write).collect::<Vec<_>>().chunks(step) {
                input.extend(piece);
                while let Some((received, size)) = parse_received(&input).unwrap() {
                    read.push(received);
                    input.drain(..size);
                }
            }
            prop_assert_eq!(read, acks.iter().map(|&(block, _)| Received { block, status: OK }).collect::<Vec<_>>());
        }

        #[test]
        fn no_frame_takes_more_than_there_is(
            bytes in vec(prop_oneof![8 => Just(0), 4 => 0..5u8, 1 => any::<u8>()], 0..24),
        ) {
            let connect = parse_connect(&bytes).map(|read| read.unzip().1);
            let sizes = [connect, parse_received(&bytes).map(|read| read.unzip().1)];
            prop_assert!(sizes.into_iter().flatten().flatten().all(|size| (6..=bytes.len()).contains(&size)));
        }
    }
}
