//! Decodes a client's frames, unmasking them in place.

use super::{FINAL, opcode};
use crate::model::CloseReason;

const RESERVED_BITS: u8 = 0x70;
const MASKED: u8 = 0x80;
const CONTROL_BYTES_MAX: u64 = 125;

#[derive(Debug, PartialEq, Eq)]
pub enum Message<'a> {
    /// Valid UTF-8, left as mutable bytes so that it can be parsed in place.
    Text(&'a mut [u8]),
    Binary(&'a mut [u8]),
    Ping(&'a [u8]),
    Pong,
    Close(Option<u16>),
    /// Part of a message that is not yet whole.
    Fragment,
}

/// Reassembles messages from frames. It holds memory only while a fragmented message is incomplete.
#[derive(Default)]
pub struct Decoder {
    /// The opcode of the incomplete fragmented message.
    continuing: Option<u8>,
    fragments: Vec<u8>,
    /// How much of `fragments` is known to be UTF-8.
    checked: usize,
}

struct Header {
    is_final: bool,
    opcode: u8,
    length: u64,
    /// The header's size without the masking key, which follows it.
    size: usize,
}

impl Decoder {
    pub fn is_idle(&self) -> bool {
        self.continuing.is_none()
    }

    pub fn held_bytes(&self) -> usize {
        self.fragments.capacity()
    }

    /// Returns input that would bring a new decoder to this one's state: the fragments so far, as one frame.
    pub fn rewind(self) -> Vec<u8> {
        let Some(opcode) = self.continuing else { return Vec::new() };
        let mut frame = vec![opcode];
        match self.fragments.len() {
            length @ ..=125 => frame.push(MASKED | length as u8),
            length @ ..=0xffff => {
                frame.extend([MASKED | 126].into_iter().chain((length as u16).to_be_bytes()))
            }
            length => frame.extend([MASKED | 127].into_iter().chain((length as u64).to_be_bytes())),
        }
        // A key of zeros masks nothing.
        frame.extend([0; 4]);
        frame.extend(self.fragments);
        frame
    }

    /// Reads the frame at the start of `input`, and says how many bytes it took. `None` asks for more input.
    /// A message over `limit` is refused from its frame's header.
    pub fn decode<'a>(
        &'a mut self,
        input: &'a mut [u8],
        limit: usize,
    ) -> Result<Option<(usize, Message<'a>)>, CloseReason> {
        if self.is_idle() {
            *self = Self::default();
        }
        let Some(header) = self.header(input)? else { return Ok(None) };
        if header.opcode < opcode::CLOSE && header.length > (limit - self.fragments.len()) as u64 {
            return Err(CloseReason::TooBig);
        }
        let size = header.size + 4 + header.length as usize;
        let Some((key, payload)) = input.get_mut(header.size..size).and_then(<[u8]>::split_first_chunk_mut)
        else {
            return Ok(None);
        };
        unmask(payload, *key);
        let message = match header.opcode {
            opcode::PING => Message::Ping(payload),
            opcode::PONG => Message::Pong,
            opcode::CLOSE => Message::Close(close_code(payload)?),
            opcode::TEXT if header.is_final => {
                simdutf8::basic::from_utf8(payload).map_err(|_| CloseReason::NotUtf8)?;
                Message::Text(payload)
            }
            opcode::BINARY if header.is_final => Message::Binary(payload),
            _ => self.join(&header, payload)?,
        };
        Ok(Some((size, message)))
    }

    fn header(&self, input: &[u8]) -> Result<Option<Header>, CloseReason> {
        let [first, second, rest @ ..] = input else { return Ok(None) };
        let (is_final, opcode, short) = (first & FINAL != 0, first & 0x0f, u64::from(second & !MASKED));
        let expected = match opcode {
            opcode::CONTINUATION => !self.is_idle(),
            opcode::TEXT | opcode::BINARY => self.is_idle(),
            opcode::CLOSE | opcode::PING | opcode::PONG => is_final && short <= CONTROL_BYTES_MAX,
            _ => false,
        };
        if !expected || first & RESERVED_BITS != 0 || second & MASKED == 0 {
            return Err(CloseReason::BadFrame);
        }
        let (length, size, least) = match short {
            126 => (rest.first_chunk().map(|bytes| u16::from_be_bytes(*bytes).into()), 4, 126),
            127 => (rest.first_chunk().map(|bytes| u64::from_be_bytes(*bytes)), 10, 0x1_0000),
            _ => (Some(short), 2, 0),
        };
        match length {
            Some(length) if length < least || length >> 63 != 0 => Err(CloseReason::BadFrame),
            length => Ok(length.map(|length| Header { is_final, opcode, length, size })),
        }
    }

    /// Adds a fragment. Text fails at the first fragment that cannot become UTF-8.
    fn join(&mut self, header: &Header, payload: &[u8]) -> Result<Message<'_>, CloseReason> {
        let is_text = *self.continuing.get_or_insert(header.opcode) == opcode::TEXT;
        self.fragments.extend_from_slice(payload);
        if is_text {
            self.checked += match simdutf8::compat::from_utf8(&self.fragments[self.checked..]) {
                Ok(text) => text.len(),
                Err(cut) if cut.error_len().is_none() && !header.is_final => cut.valid_up_to(),
                Err(_) => return Err(CloseReason::NotUtf8),
            };
        }
        if !header.is_final {
            return Ok(Message::Fragment);
        }
        self.continuing = None;
        Ok(if is_text { Message::Text(&mut self.fragments) } else { Message::Binary(&mut self.fragments) })
    }
}

fn unmask(payload: &mut [u8], key: [u8; 4]) {
    let (words, tail) = payload.as_chunks_mut();
    for word in words {
        *word = (u32::from_ne_bytes(*word) ^ u32::from_ne_bytes(key)).to_ne_bytes();
    }
    for (byte, mask) in tail.iter_mut().zip(key) {
        *byte ^= mask;
    }
}

fn close_code(payload: &[u8]) -> Result<Option<u16>, CloseReason> {
    if payload.is_empty() {
        return Ok(None);
    }
    let (code, reason) = payload.split_first_chunk().ok_or(CloseReason::BadFrame)?;
    match u16::from_be_bytes(*code) {
        code @ (1000..=1003 | 1007..=1014 | 3000..=4999) => {
            str::from_utf8(reason).map(|_| Some(code)).map_err(|_| CloseReason::NotUtf8)
        }
        _ => Err(CloseReason::BadFrame),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn frame(first: u8, payload: &[u8]) -> Vec<u8> {
        let key = [0x12, 0x34, 0x56, 0x78];
        let mut frame = match payload.len() {
            length @ ..=125 => vec![first, MASKED | length as u8],
            length => [[first, MASKED | 126], (length as u16).to_be_bytes()].concat(),
        };
        frame.extend(key);
        frame.extend(payload.iter().zip(key.iter().cycle()).map(|(byte, mask)| byte ^ mask));
        frame
    }

    /// The text messages in `stream`, fed `step` bytes at a time. A new decoder takes over before every third step.
    fn texts(stream: &[u8], step: usize, limit: usize) -> Result<Vec<Vec<u8>>, CloseReason> {
        let (mut decoder, mut input, mut texts) = (Decoder::default(), Vec::new(), Vec::new());
        for (index, piece) in stream.chunks(step).enumerate() {
            if index % 3 == 2 {
                input.splice(..0, std::mem::take(&mut decoder).rewind());
            }
            input.extend_from_slice(piece);
            while let Some((size, message)) = decoder.decode(&mut input, limit)? {
                if let Message::Text(text) = message {
                    texts.push(text.to_vec());
                }
                input.drain(..size);
            }
        }
        Ok(texts)
    }

    #[test]
    fn each_violation_has_its_reason() {
        let cases = [
            (vec![0x81, 0x00], CloseReason::BadFrame),
            (frame(0xc1, b"reserved bit"), CloseReason::BadFrame),
            (frame(0x83, b"reserved opcode"), CloseReason::BadFrame),
            (frame(0x80, b"continues nothing"), CloseReason::BadFrame),
            ([frame(0x01, b"a"), frame(0x81, b"interrupts")].concat(), CloseReason::BadFrame),
            (frame(0x09, b"fragmented ping"), CloseReason::BadFrame),
            (frame(0x89, &[0; 126]), CloseReason::BadFrame),
            (vec![0x81, 0xfe, 0, 5], CloseReason::BadFrame),
            (frame(0x88, &[3]), CloseReason::BadFrame),
            (frame(0x88, &1005u16.to_be_bytes()), CloseReason::BadFrame),
            (frame(0x88, &[3, 232, 0xff]), CloseReason::NotUtf8),
            (frame(0x81, b"\xed\xa0\x80"), CloseReason::NotUtf8),
            (frame(0x01, b"fails before the last fragment \xff"), CloseReason::NotUtf8),
            ([frame(0x01, b"\xe2\x82"), frame(0x80, b"")].concat(), CloseReason::NotUtf8),
            (vec![0x81, 0xfe, 0, 201], CloseReason::TooBig),
            ([frame(0x01, &[b'a'; 120]), vec![0x80, MASKED | 81]].concat(), CloseReason::TooBig),
        ];
        for (stream, reason) in cases {
            assert_eq!(texts(&stream, 1, 200), Err(reason), "{stream:x?}");
        }
    }

    proptest! {
        #[test]
        fn fragments_and_reads_may_split_anywhere(text in ".{1,300}", fragment in 1..400usize, step in 1..50usize) {
            let pieces: Vec<_> = text.as_bytes().chunks(fragment).collect();
            let mut stream = Vec::new();
            for (index, piece) in pieces.iter().enumerate() {
                let last = if index + 1 == pieces.len() { FINAL } else { 0 };
                stream.extend(frame(last | u8::from(index == 0), piece));
                stream.extend(frame(0x89, b"between"));
            }
            prop_assert_eq!(texts(&stream.repeat(2), step, text.len()), Ok(vec![text.into_bytes(); 2]));
        }

        #[test]
        fn noise_reads_the_same_however_it_is_split(stream in prop::collection::vec(prop_oneof![0x80..0x8bu8, 0..3u8, any::<u8>()], 1..64)) {
            prop_assert_eq!(texts(&stream, 1, 100), texts(&stream, 64, 100));
        }
    }
}
