//! Decodes base64 leniently, since clients write it in every variant.

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;

/// Takes either alphabet, padded or not, and the line breaks that the `base64` command adds.
pub fn decode(text: &str) -> Option<Vec<u8>> {
    let digits = text.bytes().filter_map(|byte| match byte {
        b'-' => Some(b'+'),
        b'_' => Some(b'/'),
        _ => (byte != b'=' && !byte.is_ascii_whitespace()).then_some(byte),
    });
    STANDARD_NO_PAD.decode(digits.collect::<Vec<_>>()).ok()
}
