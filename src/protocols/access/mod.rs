//! Who may sign in as a device, and how one enrols in a fleet. `docs/fleets.md` describes it.

mod admission;
mod code;
mod credentials;

pub use admission::{Admission, Applicant, Decision, check_service};
pub use code::Code;
pub use credentials::{Credentials, split_key};
