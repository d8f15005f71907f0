//! Decodes a chunked body in place: each chunk's data moves down to join the data before it.

use super::RequestError;

const LINE_BYTES_MAX: usize = 4096;

#[derive(Default)]
pub(super) struct Chunked {
    /// How many bytes of the encoded body have been read.
    pub read: usize,
    /// How many bytes of decoded data lie at the start of the body.
    pub decoded: usize,
    expecting: Part,
}

#[derive(Clone, Copy, Default)]
enum Part {
    #[default]
    Size,
    Data(usize),
    Trailer,
    Done,
}

impl Chunked {
    /// Continues from where the last call stopped, and returns whether the body is complete.
    pub fn decode(&mut self, body: &mut [u8], limit: usize) -> Result<bool, RequestError> {
        loop {
            // Tiny chunks and trailers make the encoded body larger than the limit, but that is bounded too.
            if self.read > 2 * limit + LINE_BYTES_MAX {
                return Err(RequestError::BodyTooLarge);
            }
            self.expecting = match self.expecting {
                Part::Size => {
                    let Some(line) = self.line(body)? else { return Ok(false) };
                    match chunk_size(line)? {
                        0 => Part::Trailer,
                        size if size > limit - self.decoded => return Err(RequestError::BodyTooLarge),
                        size => Part::Data(size),
                    }
                }
                Part::Data(size) => {
                    let end = self.read + size;
                    match body.get(end..end + 2) {
                        None => return Ok(false),
                        Some(b"\r\n") => body.copy_within(self.read..end, self.decoded),
                        Some(_) => return Err(RequestError::Malformed("a chunk is longer than its size")),
                    }
                    (self.read, self.decoded) = (end + 2, self.decoded + size);
                    Part::Size
                }
                Part::Trailer => match self.line(body)? {
                    None => return Ok(false),
                    Some([]) => Part::Done,
                    Some(_) => Part::Trailer,
                },
                Part::Done => return Ok(true),
            };
        }
    }

    /// An encoded body that would bring a new decoder to where this one is.
    pub fn rewind(&self, body: &[u8]) -> Vec<u8> {
        let mut encoded = Vec::new();
        if self.decoded > 0 {
            encoded = [format!("{:x}\r\n", self.decoded).as_bytes(), &body[..self.decoded], b"\r\n"].concat();
        }
        match self.expecting {
            Part::Size => {}
            Part::Data(size) => encoded.extend(format!("{size:x}\r\n").bytes()),
            Part::Trailer => encoded.extend(b"0\r\n"),
            Part::Done => encoded.extend(b"0\r\n\r\n"),
        }
        encoded.extend(&body[self.read..]);
        encoded
    }

    fn line<'a>(&mut self, body: &'a [u8]) -> Result<Option<&'a [u8]>, RequestError> {
        let rest = &body[self.read..];
        let Some(end) = rest.iter().take(LINE_BYTES_MAX).position(|byte| *byte == b'\n') else {
            return if rest.len() < LINE_BYTES_MAX {
                Ok(None)
            } else {
                Err(RequestError::Malformed("a chunk's line is too long"))
            };
        };
        self.read += end + 1;
        match rest[..end].strip_suffix(b"\r") {
            Some(line) if !line.contains(&b'\r') => Ok(Some(line)),
            _ => Err(RequestError::Malformed("a chunk's line must end in CRLF")),
        }
    }
}

fn chunk_size(line: &[u8]) -> Result<usize, RequestError> {
    let digits = line.split(|byte| *byte == b';').next().unwrap_or_default().trim_ascii_end();
    match str::from_utf8(digits) {
        Ok(text) if !text.is_empty() && digits.iter().all(u8::is_ascii_hexdigit) => {
            usize::from_str_radix(text, 16).map_err(|_| RequestError::BodyTooLarge)
        }
        _ => Err(RequestError::Malformed("a chunk's size must be in hex")),
    }
}
