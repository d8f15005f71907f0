//! Writes frames. The server neither masks nor fragments.

use super::{FINAL, opcode};

/// This much is reserved up front, so that a new buffer does not grow in several steps.
const SHORT_FRAME_BYTES: usize = 64;

/// Appends a text frame whose payload `fill` writes in place.
pub fn write_text(out: &mut Vec<u8>, fill: impl FnOnce(&mut Vec<u8>)) {
    write_frame(out, opcode::TEXT, fill);
}

pub fn write_ping(out: &mut Vec<u8>) {
    write_frame(out, opcode::PING, |_| {});
}

pub fn write_pong(out: &mut Vec<u8>, payload: &[u8]) {
    write_frame(out, opcode::PONG, |out| out.extend_from_slice(payload));
}

pub fn write_close(out: &mut Vec<u8>, code: u16, reason: &str) {
    write_frame(out, opcode::CLOSE, |out| {
        out.extend_from_slice(&code.to_be_bytes());
        out.extend_from_slice(reason.as_bytes());
    });
}

/// Leaves room for a 16-bit length, which a usual notification needs, and moves the payload only for other sizes.
fn write_frame(out: &mut Vec<u8>, opcode: u8, fill: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len();
    out.reserve(SHORT_FRAME_BYTES);
    out.extend_from_slice(&[FINAL | opcode, 126, 0, 0]);
    fill(out);
    let extended = start + 2..start + 4;
    match out.len() - extended.end {
        length @ ..=125 => {
            out[start + 1] = length as u8;
            out.drain(extended);
        }
        length @ ..=0xffff => out[extended].copy_from_slice(&(length as u16).to_be_bytes()),
        length => {
            out[start + 1] = 127;
            out.splice(extended, (length as u64).to_be_bytes());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_length_takes_its_shortest_form() {
        let forms: [(usize, &[u8]); 5] = [
            (0, &[0x81, 0]),
            (125, &[0x81, 125]),
            (126, &[0x81, 126, 0, 126]),
            (65_535, &[0x81, 126, 255, 255]),
            (65_536, &[0x81, 127, 0, 0, 0, 0, 0, 1, 0, 0]),
        ];
        for (length, header) in forms {
            let (mut out, payload) = (b"earlier".to_vec(), vec![b'x'; length]);
            write_text(&mut out, |out| out.extend_from_slice(&payload));
            assert_eq!(out, [b"earlier", header, &payload].concat());
        }
    }
}
