//! Finds an event's content in a request that the parser refused, so that the rest can be read without it.
//!
//! A homeserver passes on JSON that the parser does not take: nesting past `limits.nesting`, a number past 64 bits,
//! or half a surrogate pair.

use std::ops::Range;

/// The notification's members are inside the request's braces and its own.
const MEMBER_DEPTH: usize = 2;

/// The range between the braces of `content`. Only strings and brackets are tracked here: the parser checks the rest.
pub fn find_content(request: &[u8]) -> Option<Range<usize>> {
    let (mut at, mut depth, mut last_string, mut start) = (0, 0usize, &[][..], None);
    while let Some(&byte) = request.get(at) {
        at += 1;
        match byte {
            b'"' => {
                last_string = string_at(&request[at..])?;
                at += last_string.len() + 1;
            }
            b'{' | b'[' => {
                if depth == MEMBER_DEPTH && last_string == b"content" {
                    start = Some(at);
                }
                depth += 1;
            }
            b'}' | b']' => {
                depth = depth.checked_sub(1)?;
                if let (MEMBER_DEPTH, Some(start)) = (depth, start) {
                    return Some(start..at - 1);
                }
            }
            _ => {}
        }
    }
    None
}

/// `text` up to the first quote that is not escaped.
fn string_at(text: &[u8]) -> Option<&[u8]> {
    let mut at = 0;
    loop {
        match text.get(at)? {
            b'"' => return Some(&text[..at]),
            b'\\' => at += 2,
            _ => at += 1,
        }
    }
}
