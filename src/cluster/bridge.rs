//! Forwarding methods for callers that do not use the parts yet.
#![allow(dead_code)]

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::{Cluster, NodeSessions, StateConflict};
use crate::error::Result;
use crate::format::label::{Layout, Roster, VolumeId};
use crate::format::nodes::{NodeId, Nodes};
use crate::format::quorum::QuorumRules;
use crate::format::superblock::{Rank, Superblock, VolumeContents};
use crate::node::backend::{LockAcquisition, NodeBackend};
use crate::node::discovery::probe::{FoundNode, ProbeResult};
use crate::node::member::{Node, NodeState};
use crate::node::shard::open_shards::OpenShards;
use crate::node::storage::Storage;
use crate::runtime::Signal;

impl Cluster {
    #[deprecated = "use cluster.members().volume(..)"]
    pub fn volume(&self) -> VolumeId {
        self.members().volume()
    }

    #[deprecated = "use cluster.members().open_shards(..)"]
    pub fn open_shards(&self) -> &Arc<OpenShards> {
        self.members().open_shards()
    }

    #[deprecated = "use cluster.members().node(..)"]
    pub fn node(&self, id: NodeId) -> &Node {
        self.members().node(id)
    }

    #[deprecated = "use cluster.members().layout(..)"]
    pub fn layout(&self) -> Layout {
        self.members().layout()
    }

    #[deprecated = "use cluster.members().quorum_rules(..)"]
    pub fn quorum_rules(&self) -> QuorumRules {
        self.members().quorum_rules()
    }

    #[deprecated = "use cluster.members().roster(..)"]
    pub fn roster(&self) -> Roster {
        self.members().roster()
    }

    #[deprecated = "use cluster.members().leaving(..)"]
    pub fn leaving(&self) -> Nodes {
        self.members().leaving()
    }

    #[deprecated = "use cluster.members().all(..)"]
    pub fn all(&self) -> Nodes {
        self.members().all()
    }

    #[deprecated = "use cluster.members().buckets(..)"]
    pub fn buckets(&self) -> Nodes {
        self.members().buckets()
    }

    #[deprecated = "use cluster.members().bucket_bytes(..)"]
    pub fn bucket_bytes(&self, id: NodeId) -> Option<u64> {
        self.members().bucket_bytes(id)
    }

    #[deprecated = "use cluster.members().off_limits(..)"]
    pub fn off_limits(&self) -> Nodes {
        self.members().off_limits()
    }

    #[deprecated = "use cluster.members().on_same_mount(..)"]
    pub fn on_same_mount(&self, id: NodeId, others: Nodes) -> Nodes {
        self.members().on_same_mount(id, others)
    }

    #[deprecated = "use cluster.members().share_one_disk(..)"]
    pub fn share_one_disk(&self, nodes: Nodes) -> bool {
        self.members().share_one_disk(nodes)
    }

    #[deprecated = "use cluster.members().readable(..)"]
    pub fn readable(&self) -> Nodes {
        self.members().readable()
    }

    #[deprecated = "use cluster.members().is_readable(..)"]
    pub fn is_readable(&self, id: NodeId) -> bool {
        self.members().is_readable(id)
    }

    #[deprecated = "use cluster.members().online(..)"]
    pub fn online(&self) -> Nodes {
        self.members().online()
    }

    #[deprecated = "use cluster.members().absent(..)"]
    pub fn absent(&self) -> Nodes {
        self.members().absent()
    }

    #[deprecated = "use cluster.members().sessions(..)"]
    pub fn sessions(&self, nodes: Nodes) -> NodeSessions {
        self.members().sessions(nodes)
    }

    #[deprecated = "use cluster.members().gone_since(..)"]
    pub fn gone_since(&self, sessions: &NodeSessions) -> Nodes {
        self.members().gone_since(sessions)
    }

    #[deprecated = "use cluster.members().note_closing(..)"]
    pub fn note_closing(&self) {
        self.members().note_closing()
    }

    #[deprecated = "use cluster.members().revise(..)"]
    pub fn revise(&self, change: impl FnOnce(&mut Layout)) {
        self.members().revise(change)
    }

    #[deprecated = "use cluster.epochs().rank(..)"]
    pub fn rank(&self) -> Rank {
        self.epochs().rank()
    }

    #[deprecated = "use cluster.epochs().next_rank(..)"]
    pub fn next_rank(&self) -> Rank {
        self.epochs().next_rank()
    }

    #[deprecated = "use cluster.epochs().own_epoch(..)"]
    pub fn own_epoch(&self) -> Option<u64> {
        self.epochs().own_epoch()
    }

    #[deprecated = "use cluster.epochs().is_established(..)"]
    pub fn is_established(&self) -> bool {
        self.epochs().is_established()
    }

    #[deprecated = "use cluster.epochs().has_skipped_any(..)"]
    pub fn has_skipped_any(&self) -> bool {
        self.epochs().has_skipped_any()
    }

    #[deprecated = "use cluster.epochs().is_in_history(..)"]
    pub fn is_in_history(&self, epoch: u64) -> bool {
        self.epochs().is_in_history(epoch)
    }

    #[deprecated = "use cluster.epochs().overrule_absent_nodes(..)"]
    pub fn overrule_absent_nodes(&self) {
        self.epochs().overrule_absent_nodes()
    }

    #[deprecated = "use cluster.epochs().advance_rank(..)"]
    pub fn advance_rank(&self) {
        self.epochs().advance_rank()
    }

    #[deprecated = "use cluster.epochs().establish(..)"]
    pub fn establish(&self) {
        self.epochs().establish()
    }

    #[deprecated = "use cluster.writer_lock().acquire_on(..)"]
    pub fn acquire_on(
        &self,
        node: &Node,
        backend: &Arc<dyn NodeBackend>,
        writes: bool,
    ) -> io::Result<Option<LockAcquisition>> {
        self.writer_lock().acquire_on(node, backend, writes)
    }

    #[deprecated = "use cluster.writer_lock().release(..)"]
    pub fn release(&self) {
        self.writer_lock().release()
    }

    #[deprecated = "use cluster.quorum().check_readable(..)"]
    pub fn check_readable(&self) -> Result<()> {
        self.quorum().check_readable()
    }

    #[deprecated = "use cluster.quorum().check_authoritative(..)"]
    pub fn check_authoritative(&self) -> Result<()> {
        self.quorum().check_authoritative()
    }

    #[deprecated = "use cluster.quorum().check_quorate(..)"]
    pub fn check_quorate(&self) -> Result<()> {
        self.quorum().check_quorate()
    }

    #[deprecated = "use cluster.quorum().is_met_by(..)"]
    pub fn is_met_by(&self, nodes: Nodes) -> bool {
        self.quorum().is_met_by(nodes)
    }

    #[deprecated = "use cluster.quorum().check_reached(..)"]
    pub fn check_reached(&self, reached: Nodes) -> Result<()> {
        self.quorum().check_reached(reached)
    }

    #[deprecated = "use cluster.quorum().lost_for(..)"]
    pub fn lost_for(&self) -> Duration {
        self.quorum().lost_for()
    }

    #[deprecated = "use cluster.health().repair_signal(..)"]
    pub fn repair_signal(&self) -> &Signal {
        self.health().repair_signal()
    }

    #[deprecated = "use cluster.health().note_change(..)"]
    pub fn note_change(&self) {
        self.health().note_change()
    }

    #[deprecated = "use cluster.health().set_aside(..)"]
    pub fn set_aside(&self, id: NodeId, error: &io::Error) {
        self.health().set_aside(id, error)
    }

    #[deprecated = "use cluster.health().listing_failed(..)"]
    pub fn listing_failed(&self, id: NodeId, error: &io::Error) {
        self.health().listing_failed(id, error)
    }

    #[deprecated = "use cluster.health().detach(..)"]
    pub fn detach(&self, id: NodeId, state: NodeState, reason: impl ToString) {
        self.health().detach(id, state, reason)
    }

    #[deprecated = "use cluster.health().note_removed(..)"]
    pub fn note_removed(&self, id: NodeId) {
        self.health().note_removed(id)
    }

    #[deprecated = "use cluster.io().run_each(..)"]
    pub fn run_each<T: Send + 'static, Job>(
        &self,
        nodes: Nodes,
        job_for: impl FnMut(NodeId) -> Job,
    ) -> Vec<(NodeId, io::Result<T>)>
    where
        Job: Fn(&dyn NodeBackend) -> io::Result<T> + Send + 'static,
    {
        self.io().run_each(nodes, job_for)
    }

    #[deprecated = "use cluster.io().write_each(..)"]
    pub fn write_each<T: Send + 'static, Job>(
        &self,
        nodes: Nodes,
        job_for: impl FnMut(NodeId) -> Job,
    ) -> Result<Vec<(NodeId, T)>>
    where
        Job: Fn(&dyn NodeBackend) -> io::Result<T> + Send + 'static,
    {
        self.io().write_each(nodes, job_for)
    }

    #[deprecated = "use cluster.io().write_to(..)"]
    pub fn write_to<Job>(&self, nodes: Nodes, job_for: impl FnMut(NodeId) -> Job) -> Result<Nodes>
    where
        Job: Fn(&dyn NodeBackend) -> io::Result<()> + Send + 'static,
    {
        self.io().write_to(nodes, job_for)
    }

    #[deprecated = "use cluster.io().collect_writes(..)"]
    pub fn collect_writes<T>(
        &self,
        outcomes: impl IntoIterator<Item = (NodeId, io::Result<T>)>,
    ) -> Result<Vec<(NodeId, T)>> {
        self.io().collect_writes(outcomes)
    }

    #[deprecated = "use cluster.io().prepare(..)"]
    pub fn prepare(&self, nodes: Nodes) -> Result<Nodes> {
        self.io().prepare(nodes)
    }

    #[deprecated = "use cluster.io().measure(..)"]
    pub fn measure(&self, nodes: Nodes) {
        self.io().measure(nodes)
    }

    #[deprecated = "use cluster.divergence().discard_invalid_superblock(..)"]
    pub fn discard_invalid_superblock(&self, found: &mut FoundNode) {
        self.divergence().discard_invalid_superblock(found)
    }

    #[deprecated = "use cluster.divergence().is_current(..)"]
    pub fn is_current(&self, found: &FoundNode, rank: Rank) -> bool {
        self.divergence().is_current(found, rank)
    }

    #[deprecated = "use cluster.divergence().is_ahead(..)"]
    pub fn is_ahead(&self, found: &FoundNode) -> bool {
        self.divergence().is_ahead(found)
    }

    #[deprecated = "use cluster.divergence().is_rolled_back(..)"]
    pub fn is_rolled_back(&self, found: &FoundNode) -> bool {
        self.divergence().is_rolled_back(found)
    }

    #[deprecated = "use cluster.divergence().exclude_rolled_back(..)"]
    pub fn exclude_rolled_back(&self, found: &FoundNode) {
        self.divergence().exclude_rolled_back(found)
    }

    #[deprecated = "use cluster.divergence().conflict(..)"]
    pub fn conflict(&self) -> Option<StateConflict> {
        self.divergence().conflict()
    }

    #[deprecated = "use cluster.divergence().note_conflict(..)"]
    pub fn note_conflict(&self, conflict: StateConflict) {
        self.divergence().note_conflict(conflict)
    }

    #[deprecated = "use cluster.divergence().choose_own_state(..)"]
    pub fn choose_own_state(&self, node: NodeId, may_lose: impl Fn(Nodes) -> bool) -> Result<()> {
        self.divergence().choose_own_state(node, may_lose)
    }

    #[deprecated = "use cluster.superblocks().build(..)"]
    pub fn build_superblock(
        &self,
        layout: &Layout,
        former_roster: Option<Roster>,
        contents: VolumeContents,
    ) -> Superblock {
        self.superblocks().build(layout, former_roster, contents)
    }

    #[deprecated = "use cluster.superblocks().build_at(..)"]
    pub fn build_superblock_at(
        &self,
        rank: Option<Rank>,
        layout: &Layout,
        former_roster: Option<Roster>,
        contents: VolumeContents,
    ) -> Superblock {
        self.superblocks().build_at(rank, layout, former_roster, contents)
    }

    #[deprecated = "use cluster.superblocks().write(..)"]
    pub fn write_superblock(&self, nodes: Nodes, contents: VolumeContents) -> Result<Nodes> {
        self.superblocks().write(nodes, contents)
    }

    #[deprecated = "use cluster.superblocks().write_labels(..)"]
    pub fn write_labels(&self, nodes: Nodes) -> Result<Nodes> {
        self.superblocks().write_labels(nodes)
    }

    #[deprecated = "use cluster.superblocks().publish(..)"]
    pub fn publish_superblock(&self, contents: VolumeContents) -> Result<()> {
        self.superblocks().publish(contents)
    }

    #[deprecated = "use cluster.superblocks().claim_epoch(..)"]
    pub fn claim_epoch(&self, contents: impl FnOnce() -> VolumeContents) -> Result<u64> {
        self.superblocks().claim_epoch(contents)
    }

    #[deprecated = "use cluster.attacher().identify(..)"]
    pub fn identify(&self, id: NodeId, probed: io::Result<ProbeResult>) -> Option<FoundNode> {
        self.attacher().identify(id, probed)
    }

    #[deprecated = "use cluster.attacher().admit(..)"]
    pub fn admit(&self, found: FoundNode) -> Option<io::Result<()>> {
        self.attacher().admit(found)
    }

    #[deprecated = "use cluster.attacher().recreate(..)"]
    pub fn recreate(&self, id: NodeId) -> Option<io::Result<()>> {
        self.attacher().recreate(id)
    }

    #[deprecated = "use cluster.attacher().create_location(..)"]
    pub fn create_location(&self, node: &Node, path: &Path) -> io::Result<Arc<dyn NodeBackend>> {
        self.attacher().create_location(node, path)
    }

    #[deprecated = "use cluster.attacher().staging_node(..)"]
    pub fn staging_node(&self, id: NodeId) -> Node {
        self.attacher().staging_node(id)
    }

    #[deprecated = "use cluster.attacher().adopt_staged(..)"]
    pub fn adopt_staged(&self, staged: &Node) {
        self.attacher().adopt_staged(staged)
    }

    #[deprecated = "use cluster.storage()"]
    pub fn disk(&self) -> &Arc<dyn Storage> {
        self.storage()
    }
}
