//! One client that asks for too much, and the others.
