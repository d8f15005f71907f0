//! Certificates and keys as people have them.
