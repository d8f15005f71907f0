//! Finds where each request ends in a stream that arrives in pieces.

use super::chunked::Chunked;
use super::head::Framing;
use super::{Head, RequestError};
use crate::config::Limits;

pub struct Request<'a> {
    pub head: Head<'a>,
    pub body: &'a mut [u8],
}

pub enum Progress<'a> {
    /// The head or the body needs more input.
    Partial,
    /// The head is complete, and the body is not. This comes at most once per request.
    AwaitingBody { expects_continue: bool },
    /// A request, and the number of bytes that it took.
    Whole(Request<'a>, usize),
}

/// Remembers how far the request at the start of the input has been read.
#[derive(Default)]
pub struct Reader(Option<Body>);

struct Body {
    start: usize,
    framing: Framing,
    chunked: Chunked,
}

impl Reader {
    /// Returns input that would bring a new reader to this one's state, for a handover. A chunked body must be
    /// encoded again, since it has been decoded in place.
    pub fn rewind(self, input: Vec<u8>) -> Vec<u8> {
        match self.0 {
            Some(Body { start, framing: Framing::Chunked, chunked }) => {
                [&input[..start], &chunked.rewind(&input[start..])].concat()
            }
            _ => input,
        }
    }

    /// Parses the request at the start of `input`. Call it again with the same input and more until that is complete.
    pub fn read<'a>(&mut self, input: &'a mut [u8], limits: &Limits) -> Result<Progress<'a>, RequestError> {
        let known = self.0.take();
        let head_max = limits.http_head.bytes();
        let within = input.len().min(head_max);
        let start =
            known.as_ref().map_or_else(|| head_size(&input[..within]).unwrap_or(within), |body| body.start);
        let (head, rest) = input.split_at_mut(start);
        let parse = || Head::parse(head, limits.http_headers).map(|parsed| parsed.map(|(head, _)| head));

        let (parsed, mut body, unfinished) = match known {
            Some(body) => (None, body, Progress::Partial),
            None => {
                let Some(head) = parse()? else {
                    return if within < head_max {
                        Ok(Progress::Partial)
                    } else {
                        Err(RequestError::HeadTooLarge)
                    };
                };
                let framing = head.framing()?;
                if matches!(framing, Framing::Length(length) if length > limits.http_body.bytes()) {
                    return Err(RequestError::BodyTooLarge);
                }
                let awaiting = Progress::AwaitingBody { expects_continue: head.expects_continue()? };
                (Some(head), Body { start, framing, chunked: Chunked::default() }, awaiting)
            }
        };
        let (length, taken) = match body.framing {
            Framing::Length(length) if length <= rest.len() => (length, length),
            Framing::Chunked if body.chunked.decode(rest, limits.http_body.bytes())? => {
                (body.chunked.decoded, body.chunked.read)
            }
            _ => {
                self.0 = Some(body);
                return Ok(unfinished);
            }
        };
        // A head that came before its body is parsed again rather than kept, since the input may have moved.
        let head = match parsed {
            Some(head) => head,
            None => parse()?.ok_or(RequestError::HeadTooLarge)?,
        };
        Ok(Progress::Whole(Request { head, body: &mut rest[..length] }, start + taken))
    }
}

/// The size of the head: up to its first empty line, ignoring any before the request line. A line may end in a bare LF.
fn head_size(input: &[u8]) -> Option<usize> {
    let first = input.iter().position(|byte| !matches!(byte, b'\r' | b'\n'))?;
    memchr::memchr_iter(b'\n', &input[first..]).find_map(|end| match input[first + end + 1..] {
        [b'\n', ..] => Some(first + end + 2),
        [b'\r', b'\n', ..] => Some(first + end + 3),
        _ => None,
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// The path and body of each request in `stream`, fed `step` bytes at a time.
    fn requests(stream: &[u8], step: usize) -> Result<Vec<(String, Vec<u8>)>, RequestError> {
        let (mut reader, mut input, mut found) = (Reader::default(), Vec::new(), Vec::new());
        for piece in stream.chunks(step) {
            input.extend_from_slice(piece);
            while let Progress::Whole(request, size) = reader.read(&mut input, &Limits::default())? {
                found.push((request.head.path.to_owned(), request.body.to_vec()));
                input.drain(..size);
            }
        }
        Ok(found)
    }

    /// Encodes `body` in chunks of `chunk_bytes`, each after its `size_line`, and ends it with a trailer.
    fn chunked(body: &[u8], chunk_bytes: usize, size_line: fn(usize) -> String) -> Vec<u8> {
        let mut encoded = Vec::new();
        for data in body.chunks(chunk_bytes) {
            encoded.extend([size_line(data.len()).as_bytes(), data, b"\r\n"].concat());
        }
        encoded.extend(b"0\r\nTrailer: ignored\r\n\r\n");
        encoded
    }

    #[test]
    fn ambiguous_framing_is_refused() {
        for rest in [
            "Content-Length: 1\r\nContent-Length: 2\r\n\r\n",
            "Content-Length: +1\r\n\r\n",
            "Content-Length: \r\n\r\n",
            "Content-Length : 1\r\n\r\n",
            "Content-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n",
            "Host: another\r\n\r\n",
            "Transfer-Encoding: chunked\r\n\r\n+1\r\n",
            "Transfer-Encoding: chunked\r\n\r\n\r\n",
            "Transfer-Encoding: chunked\r\n\r\n1\nx\r\n",
            "Transfer-Encoding: chunked\r\n\r\n1\r\nxyz",
        ] {
            let stream = format!("POST / HTTP/1.1\r\nHost: h\r\n{rest}");
            assert!(matches!(requests(stream.as_bytes(), 1), Err(RequestError::Malformed(_))), "{rest:?}");
        }
    }

    #[test]
    fn a_body_is_too_large_from_its_declared_size() {
        for rest in [
            "Content-Length: 1048577\r\n\r\n",
            "Content-Length: 99999999999999999999999\r\n\r\n",
            "Transfer-Encoding: chunked\r\n\r\n1\r\nx\r\n100000\r\n",
            "Transfer-Encoding: chunked\r\n\r\nffffffffffffffff\r\n",
        ] {
            let stream = format!("POST / HTTP/1.1\r\nHost: h\r\n{rest}");
            assert_eq!(requests(stream.as_bytes(), 1), Err(RequestError::BodyTooLarge), "{rest:?}");
        }
    }

    #[test]
    fn trailers_cannot_go_on_for_ever() {
        let head = "POST / HTTP/1.1\r\nHost: h\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n";
        let stream = head.to_owned() + &"Trailer: again\r\n".repeat(200_000);
        assert_eq!(requests(stream.as_bytes(), 4096), Err(RequestError::BodyTooLarge));
    }

    proptest! {
        #[test]
        fn a_new_reader_can_take_over_anywhere(body in prop::collection::vec(any::<u8>(), 0..100), chunk in 1..40usize, step in 1..30usize) {
            let mut stream = b"POST / HTTP/1.1\r\nHost: h\r\nTransfer-Encoding: chunked\r\n\r\n".to_vec();
            stream.extend(chunked(&body, chunk, |size| format!("{size:x};a=b\r\n")));
            let (mut input, mut found) = (Vec::new(), Vec::new());
            for piece in stream.chunks(step) {
                let mut reader = Reader::default();
                input.extend_from_slice(piece);
                match reader.read(&mut input, &Limits::default()).unwrap() {
                    Progress::Whole(request, _) => found.push(request.body.to_vec()),
                    _ => input = reader.rewind(input),
                }
            }
            prop_assert_eq!(found, [body]);
        }

        #[test]
        fn pipelined_requests_may_split_anywhere(body in prop::collection::vec(any::<u8>(), 0..200), chunk in 1..60usize, step in 1..300usize) {
            let mut stream = b"POST http://h/chunked?q HTTP/1.1\r\nHost: h\r\nTransfer-Encoding: Chunked\r\n\r\n".to_vec();
            stream.extend(chunked(&body, chunk, |size| format!("{size:X};name=value\r\n")));
            stream.extend(format!("\r\nPOST /sized HTTP/1.0\r\ncontent-length: {}\r\n\r\n", body.len()).as_bytes());
            stream.extend(&body);
            prop_assert_eq!(requests(&stream, step), Ok(vec![("/chunked".into(), body.clone()), ("/sized".into(), body)]));
        }
    }
}
