//! Notices that nodes have been *rolled back*, by putting them back from a backup, where their
//! superblocks alone do not show it.
//!
//! A superblock that is one step ahead on a few nodes looks like the work of a crash, and a backup
//! that was taken since the last superblock looks like no difference at all. But a pack is on all
//! the nodes of its stripe before anything names it. So the newest packs tell the two apart.
//!
//! There is no lock of its own. The commit lock keeps the superblocks still while they are read
//! again.

use std::io::ErrorKind;
use std::sync::Arc;

use crate::cluster::Cluster;
use crate::config::store::{MAX_PACKS_CHECKED_FOR_ROLLBACK, PACKS_CHECKED_FOR_ROLLBACK};
use crate::error::{Error, Result, separate_shortage};
use crate::format::history::is_unique_epoch;
use crate::format::nodes::{NodeId, Nodes};
use crate::format::pack::PackId;
use crate::format::quorum::read_quorum;
use crate::format::superblock::Rank;
use crate::journal::{GroupCommit, Journal, JournalMirrors};
use crate::node::backend::NodeBackend;
use crate::node::discovery::probe::FoundNode;
use crate::node::storage::AccessPattern;
use crate::pack::{Pack, PackStore};

/// Nodes that hold an older state.
pub(super) struct Rollback {
    pub nodes: Nodes,
    /// Whether they are enough to read that state's packs.
    pub is_readable: bool,
}

/// Compares the state in memory with the packs that the nodes really have.
pub(crate) struct RollbackDetector {
    cluster: Arc<Cluster>,
    packs: Arc<PackStore>,
    commits: Arc<GroupCommit>,
    mirrors: Arc<JournalMirrors>,
}

impl RollbackDetector {
    pub(super) fn new(cluster: &Arc<Cluster>, packs: &Arc<PackStore>, journal: &Journal) -> Self {
        Self {
            cluster: cluster.clone(),
            packs: packs.clone(),
            commits: journal.commits().clone(),
            mirrors: journal.mirrors().clone(),
        }
    }

    /// Keeps the mounted state, which `node` must have, and gives up the others. Unless the user
    /// `accepts_loss`, it refuses a state of which some data cannot be read.
    pub fn choose_own_state(&self, node: NodeId, accepts_loss: bool) -> Result<()> {
        let members = self.cluster.members();
        self.cluster.divergence().choose_own_state(node, |others| {
            let has_losses = !self.can_read_all_from(members.readable());
            // On fewer nodes, no data that only the other state has can be read.
            let is_other_readable = others.len() >= read_quorum(members.roster());
            !accepts_loss && (has_losses || is_other_readable && self.may_lack_packs(Nodes::EMPTY))
        })
    }

    /// Takes the rolled-back nodes out of `joining`, unless all of the state in memory can be read
    /// without them. Joining would delete what only their own state has.
    pub(super) fn exclude_rolled_back(&self, joining: &mut Vec<FoundNode>) {
        let divergence = self.cluster.divergence();
        let is_rolled_back = |found: &FoundNode| divergence.is_rolled_back(found);
        if !self.cluster.settings().access.writes() || !joining.iter().any(is_rolled_back) {
            return;
        }
        // A superblock may have been written since the node was probed, so it is read again while
        // none can be. A node that does not answer is left to the next probe.
        let _commit_lock = self.commits.lock();
        joining.retain_mut(|found| !is_rolled_back(found) || self.read_superblock_again(found));
        let rolled_back: Nodes =
            joining.iter().filter(|found| is_rolled_back(found)).map(|it| it.node).collect();
        if !self.can_read_all_from(self.cluster.members().readable() - rolled_back) {
            let excluded = joining.extract_if(.., |found| rolled_back.contains(found.node));
            excluded.for_each(|found| divergence.exclude_rolled_back(&found));
        }
    }

    /// Whether `nodes` have enough of every pack to read it, as far as the table knows.
    fn can_read_all_from(&self, nodes: Nodes) -> bool {
        !self.packs.table().has_class(|class| class.margin(nodes) < 0)
    }

    /// Refreshes the superblock in `found`, and says whether it could be read.
    fn read_superblock_again(&self, found: &mut FoundNode) -> bool {
        let (node, backend) = (self.cluster.members().node(found.node), found.backend.clone());
        let read = node.call(move || backend.read_label_and_superblock()).wait();
        let Ok([_, Ok(superblock)]) = read else { return false };
        found.refresh_superblock(Some(&superblock));
        self.cluster.divergence().discard_invalid_superblock(found);
        true
    }

    /// At the opening, finds the nodes that hold an older state, if so many do that part of the
    /// state in memory cannot be read.
    pub(super) fn find_rollback(&self, found: &[FoundNode]) -> Result<Option<Rollback>> {
        let (rank, parity) =
            (self.cluster.epochs().rank(), self.cluster.members().roster().parity());
        let is_behind =
            |it: &&FoundNode| it.rank().is_some_and(|own| own != Rank::NEW_NODE && own < rank);
        let behind: Nodes = found.iter().filter(is_behind).map(|it| it.node).collect();
        let mirrors = self.commits.lock().contents().journal.map(|it| it.mirrors);
        if behind.len() <= parity && mirrors.is_none() {
            return Ok(None);
        }
        let table = self.packs.table();
        let metadata = table.list_from(PackId::FIRST_METADATA, usize::MAX);
        // Without the key, the table has deleted data packs too.
        let count =
            if self.cluster.encryption().is_locked() { 0 } else { MAX_PACKS_CHECKED_FOR_ROLLBACK };
        let newest_data = table.list_below(PackId::FIRST_METADATA, count);
        let last_log = metadata.iter().rfind(|pack| pack.id().is_log());
        let mut whole_packs = 0;
        for pack in last_log.into_iter().chain(&newest_data) {
            if whole_packs == PACKS_CHECKED_FOR_ROLLBACK {
                break;
            }
            let tolerated = match pack.id().is_metadata() {
                true => parity,
                false => parity.max(pack.geometry().parity()),
            };
            let missing = self.nodes_missing(pack)?;
            whole_packs += usize::from(missing.is_empty() && !pack.id().is_metadata());
            let is_readable = missing.len() + tolerated >= pack.stripe().nodes().len();
            if (missing & behind).len() > tolerated {
                return Ok(Some(Rollback { nodes: missing & behind, is_readable }));
            }
            // A backup from since the last superblock shows in mirrors that end early.
            if let Some(mirrors) = mirrors.filter(|_| missing.len() > tolerated) {
                let short = self.mirrors.ending_early()?;
                // The mirrors that were rolled back may all lie outside this pack's stripe.
                let older = if (mirrors & missing).is_empty() { short } else { mirrors & missing };
                if !older.is_empty() && (older - short).is_empty() {
                    return Ok(Some(Rollback { nodes: missing | older, is_readable }));
                }
            }
        }
        Ok(None)
    }

    /// Whether any pack may be on too few nodes to be read. This lists every node, and reads the
    /// packs that some node lacks, since a backup's files may be cut short.
    ///
    /// `others` hold another state. A copy in format 1 or 2 gave its packs the same names as the
    /// original did, so such packs count only on the remaining nodes.
    pub(super) fn may_lack_packs(&self, others: Nodes) -> bool {
        let untrusted = |pack: &Pack| {
            if is_unique_epoch(pack.info().name.epoch) { Nodes::EMPTY } else { others }
        };
        let is_lost = |pack: &Pack| {
            let intact =
                self.packs.health().intact_positions(pack) - pack.stripe().on(untrusted(pack));
            !pack.is_retired() && intact.len() < pack.geometry().data()
        };
        // A listing leaves out a whole file that still has its temporary name, so only reading
        // decides.
        let doubtful = self.packs.lister().list_holders().filter_map(|(pack, holders)| {
            (!(pack.stripe().nodes() - (holders - untrusted(&pack))).is_empty()).then_some(pack)
        });
        let mut verified = self.packs.verifier().verify(doubtful, Nodes::EMPTY);
        verified.any(|verified| verified.ok().is_none_or(|(pack, _)| is_lost(&pack)))
    }

    /// The nodes of a pack's stripe that answer that they have no file of it.
    fn nodes_missing(&self, pack: &Arc<Pack>) -> Result<Nodes> {
        let (name, nodes) =
            (pack.info().name, pack.stripe().nodes() & self.cluster.members().readable());
        let open = move |backend: &dyn NodeBackend| {
            backend.open_pack(name, AccessPattern::Scattered)?.len()
        };
        let mut missing = Nodes::EMPTY;
        for (node, answer) in self.cluster.io().run_each(nodes, |_| open) {
            let answer = separate_shortage(answer).map_err(Error::Short)?;
            if answer.is_err_and(|error| error.kind() == ErrorKind::NotFound) {
                missing.insert(node);
            }
        }
        Ok(missing)
    }
}
