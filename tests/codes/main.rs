//! Tests of the erasure codes, through their public interface.

mod codeword;
mod coupled;
mod decode;
mod encode;
mod layers;
mod properties;
mod repair;
mod types;
