//! Notices that nodes have been put back from a backup, where their roots alone do not show it.
//!
//! A root that is one step ahead on a few nodes looks like the work of a crash, and a backup that was
//! taken since the last root looks like no difference at all. But a pack is on all the nodes of its
//! stripe before anything names it. So the newest packs tell the two apart.

use std::io::ErrorKind;
use std::sync::Arc;

use super::Store;
use crate::error::{Error, Result, sift};
use crate::format::history::is_unique_epoch;
use crate::format::nodes::{NodeId, Nodes};
use crate::format::quorum::read_quorum;
use crate::node::backend::NodeBackend;
use crate::node::discovery::probe::FoundNode;
use crate::node::storage::AccessPattern;
use crate::pack::Pack;

/// How many of the newest data packs are looked for. Several, since a stripe may leave nodes out.
const NEWEST_PACKS: usize = 4;

/// Nodes that hold an older state.
pub(super) struct Rollback {
    pub nodes: Nodes,
    /// Whether they are enough to read that state's packs.
    pub is_whole: bool,
}

impl Store {
    /// Takes the nodes that have been put back out of `joining`, unless the state in memory can be read
    /// whole without them. Joining would delete what only their own state has.
    pub(super) fn hold_back_older_state(&self, joining: &mut Vec<FoundNode>) {
        let is_put_back = |found: &FoundNode| self.members.is_rolled_back(found);
        if !self.members.settings().access.writes() || !joining.iter().any(is_put_back) {
            return;
        }
        // A root may have been written since the node was looked at, so it is read again while none
        // can be. A node that does not answer is left to the next look.
        let _no_new_root = self.journal.pause();
        joining.retain_mut(|found| !is_put_back(found) || self.read_root_again(found));
        let put_back: Nodes =
            joining.iter().filter(|found| is_put_back(found)).map(|it| it.node).collect();
        let others = self.members.readable() - put_back;
        if !self.is_whole_on(others) {
            let held = joining.extract_if(.., |found| put_back.contains(found.node));
            held.for_each(|found| self.members.exclude_rolled_back(&found));
        }
    }

    /// Whether these nodes have enough of every pack to read it, as far as the table knows.
    fn is_whole_on(&self, nodes: Nodes) -> bool {
        self.segments.class_counts().iter().all(|(kind, _)| kind.margin(nodes) >= 0)
    }

    /// False if the node's root cannot be read.
    fn read_root_again(&self, found: &mut FoundNode) -> bool {
        let vault = found.backend.clone();
        let read =
            self.members.node(found.node).call(move || vault.read_label_and_superblock()).wait();
        let Ok([_, Ok(root)]) = read else { return false };
        found.refresh_superblock(Some(&root));
        self.members.discard_invalid_superblock(found);
        true
    }

    /// The nodes that hold an older state, if so many do that the one in memory cannot be read whole.
    pub(super) fn find_rollback(&self, found: &[FoundNode]) -> Result<Option<Rollback>> {
        let (rank, parity) = (self.members.rank(), self.members.roster().parity());
        let is_behind = |it: &&FoundNode| it.rank().is_some_and(|own| own != (0, 0) && own < rank);
        let behind: Nodes = found.iter().filter(is_behind).map(|it| it.node).collect();
        let mirrors = self.journal.pause().contents().journal.map(|journal| journal.mirrors);
        if behind.len() <= parity && mirrors.is_none() {
            return Ok(None);
        }
        let mut packs = self.segments.all();
        let metadata = packs.split_off(packs.partition_point(|pack| !pack.id().is_metadata()));
        // Without the key, the table has deleted packs too.
        let count = if self.members.encryption().is_locked() { 0 } else { NEWEST_PACKS };
        for pack in metadata.last().into_iter().chain(packs.iter().rev().take(count)) {
            let may_lack = match pack.id().is_metadata() {
                true => parity,
                false => parity.max(pack.geometry().parity()),
            };
            let lacking = self.nodes_that_lack(pack)?;
            let is_whole = lacking.len() + may_lack >= pack.stripe().nodes().len();
            if (lacking & behind).len() > may_lack {
                return Ok(Some(Rollback { nodes: lacking & behind, is_whole }));
            }
            if let Some(mirrors) = mirrors.filter(|_| lacking.len() > may_lack) {
                let short = self.journal.mirrors_that_end_early()?;
                // The mirrors that were put back may all lie outside this pack's stripe.
                let older = if (mirrors & lacking).is_empty() { short } else { mirrors & lacking };
                if !older.is_empty() && (older - short).is_empty() {
                    return Ok(Some(Rollback { nodes: lacking | older, is_whole }));
                }
            }
        }
        Ok(None)
    }

    /// Keeps the mounted state, which `node` must have, and gives up the others.
    pub fn choose_own_state(&self, node: NodeId, accepts_loss: bool) -> Result<()> {
        self.members.choose_own_state(node, |rivals| {
            let has_losses = !self.is_whole_on(self.members.readable());
            // On fewer nodes, no data that only the other state has can be read.
            let is_rival_readable = rivals.len() >= read_quorum(self.members.roster());
            !accepts_loss && (has_losses || is_rival_readable && self.lacks_packs(Nodes::EMPTY))
        })
    }

    /// Whether any pack may be on too few nodes to be read. It lists every node, and reads the packs
    /// that some node lacks, since a backup's files may be cut short.
    ///
    /// `others` hold another state. A copy in format 1 or 2 gave its packs the same names as the
    /// original did, so those count only on the remaining nodes.
    pub(super) fn lacks_packs(&self, others: Nodes) -> bool {
        let strangers = |pack: &Pack| {
            if is_unique_epoch(pack.info().name.epoch) { Nodes::EMPTY } else { others }
        };
        let is_lost = |pack: &Pack| {
            let helpers = self.segments.intact_positions(pack) - pack.stripe().on(strangers(pack));
            !pack.is_retired() && helpers.len() < pack.geometry().data()
        };
        // A listing leaves out a whole file that still has its temporary name, so only reading decides.
        let doubtful = self.segments.list_holders().into_iter().filter_map(|(pack, holders)| {
            (!(pack.stripe().nodes() - (holders - strangers(&pack))).is_empty()).then_some(pack)
        });
        let mut verified = self.segments.verify(doubtful.collect(), Nodes::EMPTY);
        verified.any(|verified| verified.ok().is_none_or(|(pack, _)| is_lost(&pack)))
    }

    /// The nodes of a pack's stripe that answer that they have no file of it.
    fn nodes_that_lack(&self, pack: &Arc<Pack>) -> Result<Nodes> {
        let (name, nodes) = (pack.info().name, pack.stripe().nodes() & self.members.readable());
        let look =
            move |vault: &dyn NodeBackend| vault.open_pack(name, AccessPattern::Scattered)?.len();
        let mut lacking = Nodes::EMPTY;
        for (node, answer) in self.members.run_each(nodes, |_| look) {
            if sift(answer).map_err(Error::Short)?.is_err_and(|it| it.kind() == ErrorKind::NotFound)
            {
                lacking.insert(node);
            }
        }
        Ok(lacking)
    }
}
