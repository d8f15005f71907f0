//! What the server asks of its host, and what it finds there.
