//! `rouse fleet`, and `rouse device` with an enrolment URL.
