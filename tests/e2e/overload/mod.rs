//! A store that is overloaded, full or damaged.

mod disk_errors;
mod fairness;
mod repair;
mod space;
