//! As much of a WebSocket client as a device needs. No server under test fragments its messages.

pub const TEXT: u8 = 0x1;
pub const CLOSE: u8 = 0x8;
pub const PING: u8 = 0x9;
pub const PONG: u8 = 0xa;

const FINAL: u8 = 0x80;
const MASKED: u8 = 0x80;

/// The key guards against caching proxies, not against anyone, so all devices can share one.
pub fn upgrade(authority: &str, path: &str) -> String {
    format!(
        "GET {path} HTTP/1.1\r\nHost: {authority}\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n\
         Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: cm91c2UtbG9hZHRlc3QhIQ==\r\n\r\n"
    )
}

pub fn write(opcode: u8, payload: &[u8], out: &mut Vec<u8>) {
    out.push(FINAL | opcode);
    match u16::try_from(payload.len()) {
        Ok(length @ ..126) => out.push(MASKED | length as u8),
        Ok(length) => out.extend([MASKED | 126].into_iter().chain(length.to_be_bytes())),
        Err(_) => out.extend([MASKED | 127].into_iter().chain((payload.len() as u64).to_be_bytes())),
    }
    let mask = fastrand::u32(..).to_ne_bytes();
    out.extend(mask);
    out.extend(payload.iter().enumerate().map(|(at, byte)| byte ^ mask[at % 4]));
}

/// Takes a frame's opcode and payload off the front of `input`, if all of it is there.
pub fn read<'a>(input: &mut &'a [u8]) -> Option<(u8, &'a [u8])> {
    let ([first, second], rest) = input.split_first_chunk()?;
    let (length, rest) = match second & !MASKED {
        126 => rest.split_first_chunk().map(|(length, rest)| (u16::from_be_bytes(*length).into(), rest))?,
        127 => rest.split_first_chunk().map(|(length, rest)| (u64::from_be_bytes(*length), rest))?,
        length => (length.into(), rest),
    };
    let (payload, rest) = rest.split_at_checked(length.try_into().ok()?)?;
    *input = rest;
    Some((first & 0x0f, payload))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_frame_is_read_only_once_it_is_whole() {
        let frame = [&[FINAL | TEXT, 126, 1, 0][..], &[b'x'; 256]].concat();
        assert!((0..frame.len()).all(|length| read(&mut &frame[..length]).is_none()));
        let two = [&frame[..], &[FINAL | PING, 0]].concat();
        let mut input = &two[..];
        assert_eq!(read(&mut input), Some((TEXT, &frame[4..])));
        assert_eq!(read(&mut input), Some((PING, &[][..])));
    }
}
