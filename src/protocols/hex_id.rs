//! Reads 16-byte ids and keys as clients write them.

/// A UUID, a key or a uaid: 32 hex digits in either case, with a UUID's dashes or none.
pub fn hex_id(text: &str) -> Option<[u8; 16]> {
    uuid::Uuid::try_parse(text).ok().filter(|_| text.len() <= 36).map(uuid::Uuid::into_bytes)
}
