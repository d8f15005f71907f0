//! Mail that has gone gives its space back.
