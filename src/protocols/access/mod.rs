//! Who may sign in as a device, and how one enrols in a fleet. `docs/fleets.md` describes it.

mod admission;
mod code;
mod pass;

pub use admission::{Admission, Applicant, Verdict, check_service};
pub use code::Code;
pub use pass::{Pass, split_key};
