//! Saves what can be read of a damaged store.
