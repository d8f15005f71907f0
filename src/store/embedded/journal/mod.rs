//! A thread's redo journal: the records that it has written, in order, until a checkpoint has put them in the tables.
//!
//! A journal is a sequence of numbered frames, each of which holds whole transactions. Frames are stored back to back
//! in segments, which are files that are reused once a checkpoint has covered them.

mod files;
mod frame;
mod replay;
mod writer;

pub use self::files::SegmentFolder;
pub use self::frame::Frame;
pub use self::replay::{excerpt, replay};
pub use self::writer::{Batch, Writer};
