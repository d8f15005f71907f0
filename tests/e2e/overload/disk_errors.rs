//! A disk that is full, or that fails.
