//! Reads 16-byte ids and keys as clients write them.

/// Parses a UUID, a key or a uaid: 32 hex digits in either case, with or without a UUID's dashes.
pub fn hex_id(text: &str) -> Option<[u8; 16]> {
    // The parser also takes the longer forms, in braces or as a URN.
    if text.len() > 36 {
        return None;
    }
    uuid::Uuid::try_parse(text).ok().map(uuid::Uuid::into_bytes)
}
