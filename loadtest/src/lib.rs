//! The parts of rouse's load tester that the server's own tests use too.

pub mod disk;
