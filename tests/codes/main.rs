//! The codes, through their public interface.

mod codeword;
mod decode;
mod encode;
mod properties;
mod repair;
mod types;
