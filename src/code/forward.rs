//! The repair that any code can do: one replacement decodes every lost shard and forwards the rest.

use std::borrow::Cow;

use super::request::check_length;
use super::{Code, DecodePlan, Error, Fetch, Message, NodeIndex, NodeSet, RepairPlan};

/// A repair plan in which the lowest replacement reads k whole shards.
pub(super) struct DecodeAndForward {
    lost: NodeSet,
    sub_chunks: usize,
    decode: Box<dyn DecodePlan>,
}

impl DecodeAndForward {
    pub(super) fn plan(
        code: &dyn Code,
        lost: NodeSet,
        available: NodeSet,
    ) -> Result<Box<dyn RepairPlan>, Error> {
        let sub_chunks = code.sub_chunks();
        let decode = code.plan_decode(lost, 0..sub_chunks, available)?;
        Ok(Box::new(Self { lost, sub_chunks, decode }))
    }

    /// Whether the replacement `node` is the one that decodes.
    fn decodes(&self, node: NodeIndex) -> bool {
        assert!(self.lost.contains(node), "node {node} is not being rebuilt");
        self.lost.iter().next() == Some(node)
    }
}

impl RepairPlan for DecodeAndForward {
    fn fetches(&self) -> &[Fetch] {
        self.decode.fetches()
    }

    fn send<'a>(
        &self,
        sub_chunk_bytes: usize,
        helper: usize,
        fetched: &'a [u8],
        to: NodeIndex,
    ) -> Cow<'a, [u8]> {
        check_length(fetched, self.fetches()[helper].sub_chunks(), sub_chunk_bytes);
        Cow::Borrowed(if self.decodes(to) { fetched } else { &[] })
    }

    fn round_one(
        &self,
        sub_chunk_bytes: usize,
        node: NodeIndex,
        received: &[&[u8]],
        shard: &mut [u8],
    ) -> Vec<Message> {
        check_length(shard, self.sub_chunks, sub_chunk_bytes);
        if !self.decodes(node) {
            assert_eq!(received.len(), self.fetches().len(), "number of helpers");
            received.iter().for_each(|bytes| check_length(bytes, 0, sub_chunk_bytes));
            return Vec::new();
        }
        let mut messages: Vec<Message> = self
            .lost
            .iter()
            .skip(1)
            .map(|to| Message { to, bytes: vec![0; shard.len()] })
            .collect();
        let mut out = vec![shard];
        out.extend(messages.iter_mut().map(|message| &mut message.bytes[..]));
        self.decode.decode(sub_chunk_bytes, received, &mut out);
        messages
    }

    fn round_two(
        &self,
        sub_chunk_bytes: usize,
        node: NodeIndex,
        messages: &[(NodeIndex, &[u8])],
        shard: &mut [u8],
    ) {
        check_length(shard, self.sub_chunks, sub_chunk_bytes);
        assert_eq!(messages.len(), usize::from(!self.decodes(node)), "number of messages");
        if let [(sender, bytes)] = *messages {
            assert!(self.decodes(sender), "node {sender} sends no message");
            shard.copy_from_slice(bytes);
        }
    }
}
