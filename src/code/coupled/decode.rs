//! Runs a compiled decode, of whole shards or of part of them.

use std::sync::Arc;

use super::compile::Compiled;
use crate::code::request::Request;
use crate::code::{DecodePlan, Fetch};

/// The plan of a decode.
pub(super) struct CoupledDecode {
    request: Request,
    fetches: Vec<Fetch>,
    compiled: Arc<Compiled>,
    /// Sub-chunks per row of the program.
    repeat: usize,
}

impl CoupledDecode {
    pub(super) fn new(request: Request, compiled: Arc<Compiled>, repeat: usize) -> Self {
        Self { request, fetches: compiled.fetches_of(repeat), compiled, repeat }
    }
}

impl DecodePlan for CoupledDecode {
    fn fetches(&self) -> &[Fetch] {
        &self.fetches
    }

    fn decode(&self, sub_chunk_bytes: usize, fetched: &[&[u8]], out: &mut [&mut [u8]]) {
        self.request.check_buffers(&self.fetches, sub_chunk_bytes, fetched, out);
        self.compiled.run(self.repeat * sub_chunk_bytes, fetched, out);
    }
}
