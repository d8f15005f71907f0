//! A thread's redo journal: the records that it has written, in order, until a checkpoint has put them in the tables.
//!
//! A journal is a run of numbered frames, each of whole transactions. Frames lie end to end in segments, which
//! are files that are written over once a checkpoint has covered them.

mod files;
mod frame;
mod replay;
mod writer;

pub use self::files::Folder;
pub use self::frame::Frame;
pub use self::replay::{excerpt, replay};
pub use self::writer::{Batch, Writer};
