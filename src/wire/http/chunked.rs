//! Decodes a chunked body in place: each chunk's data moves down to join the data before it.

use super::Fault;

const LINE_BYTES_MAX: usize = 4096;

#[derive(Default)]
pub(super) struct Chunked {
    /// How much of the encoded body has been read.
    pub read: usize,
    /// How much decoded data lies at its start.
    pub decoded: usize,
    expecting: Part,
}

#[derive(Clone, Copy, Default)]
enum Part {
    #[default]
    Size,
    Data(usize),
    Trailer,
    Nothing,
}

impl Chunked {
    /// Goes on from where the last call stopped, and says whether the body is whole.
    pub fn decode(&mut self, body: &mut [u8], limit: usize) -> Result<bool, Fault> {
        loop {
            // Tiny chunks and trailers may add to the size, though not without end.
            if self.read > 2 * limit + LINE_BYTES_MAX {
                return Err(Fault::BodyTooLarge);
            }
            self.expecting = match self.expecting {
                Part::Size => {
                    let Some(line) = self.line(body)? else { return Ok(false) };
                    match chunk_size(line)? {
                        0 => Part::Trailer,
                        size if size > limit - self.decoded => return Err(Fault::BodyTooLarge),
                        size => Part::Data(size),
                    }
                }
                Part::Data(size) => {
                    let end = self.read + size;
                    match body.get(end..end + 2) {
                        None => return Ok(false),
                        Some(b"\r\n") => body.copy_within(self.read..end, self.decoded),
                        Some(_) => return Err(Fault::Malformed("a chunk is longer than its size")),
                    }
                    (self.read, self.decoded) = (end + 2, self.decoded + size);
                    Part::Size
                }
                Part::Trailer => match self.line(body)? {
                    None => return Ok(false),
                    Some([]) => Part::Nothing,
                    Some(_) => Part::Trailer,
                },
                Part::Nothing => return Ok(true),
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
            Part::Nothing => encoded.extend(b"0\r\n\r\n"),
        }
        encoded.extend(&body[self.read..]);
        encoded
    }

    fn line<'a>(&mut self, body: &'a [u8]) -> Result<Option<&'a [u8]>, Fault> {
        let rest = &body[self.read..];
        let Some(end) = rest.iter().take(LINE_BYTES_MAX).position(|byte| *byte == b'\n') else {
            return if rest.len() < LINE_BYTES_MAX {
                Ok(None)
            } else {
                Err(Fault::Malformed("a chunk's line is too long"))
            };
        };
        self.read += end + 1;
        match rest[..end].strip_suffix(b"\r") {
            Some(line) if !line.contains(&b'\r') => Ok(Some(line)),
            _ => Err(Fault::Malformed("a chunk's line must end in CRLF")),
        }
    }
}

fn chunk_size(line: &[u8]) -> Result<usize, Fault> {
    let digits = line.split(|byte| *byte == b';').next().unwrap_or_default().trim_ascii_end();
    match str::from_utf8(digits) {
        Ok(text) if !text.is_empty() && digits.iter().all(u8::is_ascii_hexdigit) => {
            usize::from_str_radix(text, 16).map_err(|_| Fault::BodyTooLarge)
        }
        _ => Err(Fault::Malformed("a chunk's size must be in hex")),
    }
}
