//! `rouse store repair`.
