//! Copies a store that is in use. The server sends the data, and the backup command writes the new directory.
//!
//! A backup is what a power cut would have left at one moment: a snapshot of the tables, and each journal from its
//! checkpoint to its last synced frame. Recovery turns that into a complete store, as after any crash.

mod part;
mod receive;
mod send;

pub use self::part::refuse;
pub use self::receive::Progress;
pub use self::send::Source;

// SHIM
pub fn receive(
    input: &mut dyn std::io::Read,
    from: &std::path::Path,
    to: &std::path::Path,
    on_progress: &mut dyn FnMut(Progress),
) -> Result<Progress, String> {
    receive::receive(input, from, to, on_progress).map_err(|error| error.to_string())
}
