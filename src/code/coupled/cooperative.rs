//! Runs a compiled repair in two rounds.
//!
//! Every byte position of a layer is a codeword of its own. Each replacement takes an equal share
//! of these *columns*, solves it for all lost nodes, and sends the others what is theirs.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;

use super::compile::Compiled;
use crate::code::request::check_length;
use crate::code::traits::{MessageParts, join, rows_of, unsplit};
use crate::code::{Fetch, Message, NodeIndex, NodeSet, RepairPlan};

/// The plan of a cooperative repair.
#[derive(Clone)]
pub(super) struct CoupledRepair {
    lost: NodeSet,
    layers: usize,
    /// Sub-chunks per layer.
    repeat: usize,
    fetches: Arc<[Fetch]>,
    compiled: Arc<Compiled>,
}

impl CoupledRepair {
    pub(super) fn new(lost: NodeSet, layers: usize, repeat: usize, compiled: Compiled) -> Self {
        let fetches = compiled.fetches_of(repeat).into();
        Self { lost, layers, repeat, fetches, compiled: Arc::new(compiled) }
    }

    /// The bytes of each layer that the replacement `node` solves. Narrow layers may leave it none.
    fn columns(&self, sub_chunk_bytes: usize, node: NodeIndex) -> Range<usize> {
        let share = self.lost.iter().position(|lost| lost == node);
        let share = share.unwrap_or_else(|| panic!("node {node} is not being rebuilt"));
        let boundary = |share| share * self.repeat * sub_chunk_bytes / self.lost.len();
        boundary(share)..boundary(share + 1)
    }
}

impl RepairPlan for CoupledRepair {
    fn fetches(&self) -> &[Fetch] {
        &self.fetches
    }

    fn send<'a>(
        &self,
        sub_chunk_bytes: usize,
        helper: usize,
        fetched: &'a [u8],
        to: NodeIndex,
    ) -> Cow<'a, [u8]> {
        join(self.send_parts(sub_chunk_bytes, helper, fetched, to))
    }

    fn send_parts<'a>(
        &self,
        sub_chunk_bytes: usize,
        helper: usize,
        fetched: &'a [u8],
        to: NodeIndex,
    ) -> MessageParts<'a> {
        check_length(fetched, self.fetches[helper].sub_chunks(), sub_chunk_bytes);
        let (columns, layer_bytes) =
            (self.columns(sub_chunk_bytes, to), self.repeat * sub_chunk_bytes);
        if columns.len() == layer_bytes {
            return vec![fetched.into()];
        }
        fetched.chunks_exact(layer_bytes).map(|layer| layer[columns.clone()].into()).collect()
    }

    fn round_one(
        &self,
        sub_chunk_bytes: usize,
        node: NodeIndex,
        received: &[&[u8]],
        shard: &mut [u8],
    ) -> Vec<Message> {
        self.round_one_from_parts(sub_chunk_bytes, node, &unsplit(received), shard)
    }

    fn round_one_from_parts(
        &self,
        sub_chunk_bytes: usize,
        node: NodeIndex,
        received: &[MessageParts],
        shard: &mut [u8],
    ) -> Vec<Message> {
        check_length(shard, self.layers * self.repeat, sub_chunk_bytes);
        let columns = self.columns(sub_chunk_bytes, node);
        assert_eq!(received.len(), self.fetches.len(), "number of helpers");
        let rows = |(parts, fetch): (_, &Fetch)| rows_of(parts, fetch.sub_chunks(), columns.len());
        let inputs = Vec::from_iter(received.iter().zip(&self.compiled.fetches).flat_map(rows));
        let others = (self.lost - NodeSet::single(node)).iter();
        let message = |to| Message { to, bytes: vec![0; self.layers * columns.len()] };
        let mut messages = Vec::from_iter(others.map(message));
        if columns.is_empty() {
            return messages;
        }

        let theirs = messages.iter_mut().flat_map(|m| m.bytes.chunks_exact_mut(columns.len()));
        let mut outputs = Vec::from_iter(theirs);
        let mine = shard
            .chunks_exact_mut(self.repeat * sub_chunk_bytes)
            .map(|row| &mut row[columns.clone()]);
        let first = (self.lost & NodeSet::first(node.get())).len() * self.layers;
        outputs.splice(first..first, mine);
        self.compiled.program.run(&inputs, outputs);
        messages
    }

    fn round_two(
        &self,
        sub_chunk_bytes: usize,
        node: NodeIndex,
        messages: &[(NodeIndex, &[u8])],
        shard: &mut [u8],
    ) {
        check_length(shard, self.layers * self.repeat, sub_chunk_bytes);
        assert!(self.lost.contains(node), "node {node} is not being rebuilt");
        assert_eq!(messages.len(), self.lost.len() - 1, "number of messages");
        let senders: NodeSet = messages.iter().map(|&(sender, _)| sender).collect();
        assert_eq!(senders, self.lost - NodeSet::single(node), "senders of the messages");
        for &(sender, bytes) in messages {
            let columns = self.columns(sub_chunk_bytes, sender);
            assert_eq!(bytes.len(), self.layers * columns.len(), "bytes from a replacement");
            for (index, layer) in shard.chunks_exact_mut(self.repeat * sub_chunk_bytes).enumerate()
            {
                let share = &bytes[index * columns.len()..][..columns.len()];
                layer[columns.clone()].copy_from_slice(share);
            }
        }
    }
}
