//! Arithmetic in GF(2^8).
