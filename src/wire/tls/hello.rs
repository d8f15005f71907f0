//! Reads from a ClientHello how large a record the client can take, which rustls ignores.
//!
//! rustls acknowledges neither extension, so the client is still free to send records of any size. Validating the
//! hello is left to rustls too: one that does not parse here just has no limit.

use rustls::{ContentType, HandshakeType};

use super::compact::CONTENT_BYTES_MAX;

/// RFC 6066 section 4.
const MAX_FRAGMENT_LENGTH: usize = 1;
/// RFC 8449.
const RECORD_SIZE_LIMIT: usize = 28;
const RECORD_SIZE_LIMIT_MIN: usize = 64;
const SUPPORTED_VERSIONS: usize = 43;
const TLS_13: [u8; 2] = [3, 4];

/// The most input that is waited for. A longer hello, counting its records' headers, is not from a small device.
const INPUT_BYTES_MAX: usize = 16 << 10;
/// The most records that a hello may span, since each read parses them all again.
const RECORDS_MAX: usize = 64;

/// The most content that a record to this client may have, or `None` until the whole hello is in `input`.
pub fn content_bytes_max(input: &[u8]) -> Option<usize> {
    match first_message(Reader(input)) {
        Message::Incomplete if input.len() < INPUT_BYTES_MAX => None,
        Message::Hello(hello) => Some(limit_in(Reader(&hello)).unwrap_or(CONTENT_BYTES_MAX)),
        _ => Some(CONTENT_BYTES_MAX),
    }
}

enum Message {
    Incomplete,
    /// A ClientHello, without its type and length.
    Hello(Vec<u8>),
    Other,
}

fn first_message(mut records: Reader) -> Message {
    let mut joined = Vec::new();
    for _ in 0..RECORDS_MAX {
        let Some(&[kind, major, _minor, high, low]) = records.0.first_chunk() else {
            return Message::Incomplete;
        };
        let length = usize::from(u16::from_be_bytes([high, low]));
        if kind != u8::from(ContentType::Handshake)
            || major != 3
            || !(1..=CONTENT_BYTES_MAX).contains(&length)
        {
            return Message::Other;
        }
        let Some(fragment) = records.take(3).and_then(|_| records.vector(2)) else {
            return Message::Incomplete;
        };
        joined.extend_from_slice(fragment.0);

        let mut message = Reader(&joined);
        if message.take(1) != Some(&[HandshakeType::ClientHello.into()]) {
            return Message::Other;
        }
        if let Some(hello) = message.vector(3) {
            return Message::Hello(hello.0.into());
        }
    }
    Message::Other
}

fn limit_in(mut hello: Reader) -> Option<usize> {
    // The version and the random bytes, and then the session's id, the suites and the compression methods.
    hello.take(2 + 32)?;
    for length_bytes in [1, 2, 1] {
        hello.vector(length_bytes)?;
    }
    let (mut extensions, mut limit, mut is_tls13) = (hello.vector(2)?, usize::MAX, false);
    while !extensions.0.is_empty() {
        match (extensions.number(2)?, extensions.vector(2)?.0) {
            (MAX_FRAGMENT_LENGTH, &[power @ 1..=4]) => limit = limit.min(256 << power),
            (RECORD_SIZE_LIMIT, &[high, low]) => {
                limit = limit.min(usize::from(u16::from_be_bytes([high, low])).max(RECORD_SIZE_LIMIT_MIN))
            }
            (SUPPORTED_VERSIONS, [_length, versions @ ..]) => {
                is_tls13 = versions.as_chunks().0.contains(&TLS_13)
            }
            _ => {}
        }
    }
    // In TLS 1.3 either limit takes in the byte that gives the content's type.
    Some((limit - usize::from(is_tls13)).min(CONTENT_BYTES_MAX))
}

struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn take(&mut self, bytes: usize) -> Option<&'a [u8]> {
        self.0.split_off(..bytes)
    }

    fn number(&mut self, bytes: usize) -> Option<usize> {
        Some(self.take(bytes)?.iter().fold(0, |number, byte| number << 8 | usize::from(*byte)))
    }

    /// Reads a TLS vector: a length of `length_bytes` bytes, and then that much content.
    fn vector(&mut self, length_bytes: usize) -> Option<Self> {
        let length = self.number(length_bytes)?;
        self.take(length).map(Self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    type Extension<'a> = (u8, &'a [u8]);

    fn vector(length_bytes: usize, content: &[u8]) -> Vec<u8> {
        [&content.len().to_be_bytes()[8 - length_bytes..], content].concat()
    }

    fn hello(extensions: &[Extension], fragment_bytes: usize) -> Vec<u8> {
        let extensions =
            extensions.iter().flat_map(|(kind, data)| [vec![0, *kind], vector(2, data)].concat());
        let lists =
            [vector(1, &[]), vector(2, &[0x13, 1]), vector(1, &[0]), vector(2, &Vec::from_iter(extensions))];
        let message = [vec![1], vector(3, &[vec![3; 34], lists.concat()].concat())].concat();
        message.chunks(fragment_bytes).flat_map(|part| [vec![22, 3, 1], vector(2, part)].concat()).collect()
    }

    #[test]
    fn the_smaller_of_the_two_limits_holds() {
        const TLS_13: Extension = (43, &[4, 3, 3, 3, 4]);
        let cases: [(&[Extension], usize); 11] = [
            (&[], 16384),
            (&[TLS_13], 16384),
            (&[(1, &[1])], 512),
            (&[(0, b"other"), (1, &[3]), (43, &[2, 3, 3])], 2048),
            (&[(1, &[3]), TLS_13], 2047),
            (&[(1, &[5])], 16384),
            (&[TLS_13, (28, &[8, 1])], 2048),
            (&[TLS_13, (28, &[0x40, 1])], 16384),
            (&[TLS_13, (28, &[0, 0])], 63),
            (&[(28, &[4, 0]), (1, &[3])], 1024),
            (&[(28, &[0xff, 0xff]), (1, &[4])], 4096),
        ];
        for (extensions, expected) in cases {
            assert_eq!(content_bytes_max(&hello(extensions, 1000)), Some(expected), "{extensions:?}");
        }
    }

    #[test]
    fn a_hello_is_waited_for_however_it_is_split() {
        for fragment_bytes in [1, 3, 20, 1000] {
            let input = hello(&[(1, &[3])], fragment_bytes);
            assert!((0..input.len()).all(|end| content_bytes_max(&input[..end]).is_none()));
            assert_eq!(content_bytes_max(&input), Some(2048));
        }
    }

    #[test]
    fn what_is_no_hello_or_has_no_end_is_left_to_rustls_at_once() {
        let endless = &hello(&[(21, &[0; 30_000])], 1000)[..INPUT_BYTES_MAX];
        for input in [
            b"GET /",
            &[22, 9, 9, 0, 1],
            &[22, 3, 1, 0, 0],
            &[22, 3, 1, 0xff, 0],
            &[22, 3, 1, 0, 1, 2][..],
            endless,
        ] {
            assert_eq!(content_bytes_max(input), Some(CONTENT_BYTES_MAX));
        }
    }
}
