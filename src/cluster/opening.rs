//! Opens a cluster on the nodes that discovery has found.
//!
//! 1. The key is unwrapped, so that forged superblocks can be left out.
//! 2. A first election decides which nodes may be written to.
//! 3. Those nodes are locked, and their superblocks are read again under the lock.
//! 4. A second election decides the state. If it disagrees with the first on the members or on the
//!    nodes to write to, the caller must find the nodes again.
//! 5. The winner becomes the state in memory, and the nodes that agree with it go online.
//!
//! A node that the user has taken offline has a vote, since it may have been taken online since. If
//! the winner says that it is still offline, it is not locked, and counts as absent.
//!
//! Nothing is written here but owner files. No other thread has the cluster yet.

use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::sync::Arc;

use super::Cluster;
use super::conflict::StateConflict;
use super::settings::{Access, OpenSettings};
use super::unlocking::{is_attested, needs_key, unlock_elected};
use crate::crypto::KeyInput;
use crate::error::{Error, Result, is_shortage};
use crate::format::election::{CandidateState, Election};
use crate::format::encryption::ENCRYPTION;
use crate::format::files::SuperblockFile;
use crate::format::label::Layout;
use crate::format::nodes::{NodeId, Nodes};
use crate::format::quorum::read_quorum;
use crate::format::superblock::{Rank, VolumeContents};
use crate::node::discovery::locate::LocatedVolume;
use crate::node::discovery::probe::{FoundNode, ProbeResult};
use crate::node::member::NodeState;
use crate::node::storage::Storage;

/// A node's number, and what a probe has found at its location.
type Probed = (NodeId, io::Result<ProbeResult>);

/// A cluster that has been opened, and what its election found.
pub(crate) struct OpenedCluster {
    pub cluster: Cluster,
    /// What the elected superblock names.
    pub contents: VolumeContents,
    /// The nodes that are in use, as they were found.
    pub found: Vec<FoundNode>,
    /// The nodes that have the elected superblock.
    pub elected_nodes: Nodes,
    /// The nodes that are at their locations, but that the user has taken offline.
    pub offline_at_hand: Nodes,
    /// All the states that the superblocks name, even if there is only one.
    pub conflict: StateConflict,
    /// Whether only the user can choose among those states.
    pub is_contested: bool,
    /// Set if the user has chosen a state and accepts no loss, so that its packs must prove it
    /// complete. The set has the nodes that hold another state.
    pub unproven: Option<Nodes>,
}

/// The opening must be repeated, because the election came out differently once the nodes were
/// locked, or because registering had to wait for a takeover. The path is that of the node with the
/// newest superblock among those that showed another the second time, or none.
pub(crate) struct UnstableMembership(pub Option<PathBuf>);

/// Which nodes an opening may write to. It is worked out before they are locked, and again after.
#[derive(PartialEq)]
struct WriteScope {
    /// Whether no node may be written to until the user has chosen a state.
    is_undecided: bool,
    /// The nodes that hold another state than the one that wins.
    excluded: Nodes,
    /// The nodes that are left alone because the user has taken them offline.
    offline: Nodes,
}

impl WriteScope {
    /// `present` are the nodes that stand at their locations.
    fn of(
        election: Option<&Election>,
        layout: &Layout,
        present: Nodes,
        settings: OpenSettings,
    ) -> Self {
        let (chosen_node, roster) = (settings.chosen_node, layout.roster());
        // With fewer than k nodes, `node online` cannot help, and a rescue needs every shard.
        let is_rescue = settings.access == Access::Salvage
            && (present & roster.members).len() < read_quorum(roster);
        let marking = election.filter(|_| !settings.opens_offline_nodes && !is_rescue);
        let offline =
            marking.map_or(Nodes::EMPTY, |it| it.winner.cluster_state().offline.nodes_in(layout));
        let is_undecided = election.is_some_and(|it| it.is_contested) && chosen_node.is_none();
        let decided = election.filter(|_| !is_undecided && chosen_node.is_none());
        let excluded = decided.map_or(Nodes::EMPTY, |it| it.winner.diverged);
        Self { is_undecided, excluded, offline }
    }
}

impl Cluster {
    /// Locks the nodes, elects a superblock, and puts the nodes that agree with it online.
    pub fn open(
        storage: Arc<dyn Storage>,
        located: LocatedVolume,
        settings: OpenSettings,
        key: KeyInput,
    ) -> Result<Result<OpenedCluster, UnstableMembership>> {
        let LocatedVolume { mut layout, mut probes } = located;
        let chosen_node = settings.chosen_node;
        let nodes = probes.iter().filter_map(any_node).filter(|found| found.belongs_to(&layout));
        let encryption = unlock_elected(layout.volume, &Vec::from_iter(nodes), chosen_node, key)?;
        if encryption.is_encrypted() && !layout.is_encrypted() {
            layout.features.push(ENCRYPTION.into());
        }
        let cluster = Self::new(storage, layout.clone(), settings, encryption);
        for (_, probed) in &mut probes {
            if let Ok(ProbeResult::Node(found)) = probed {
                cluster.divergence().discard_invalid_superblock(found);
            }
        }

        let ranks_before = Vec::from_iter(probes.iter().map(rank_of));
        let first_election = Election::run(&superblocks(&layout, &probes), chosen_node);
        let present = present_nodes(&layout, &probes);
        let scope = WriteScope::of(first_election.as_ref(), &layout, present, settings);
        let mut unwritable = lock_nodes(&cluster, &layout, &mut probes, &scope)?;
        let files = superblocks(&layout, &probes);
        let election = Election::run(&files, chosen_node);
        if !scope.is_undecided || !settings.access.writes() {
            let opposed = cluster.writer_lock().opposed_nodes();
            let failures = cluster.writer_lock().overrule_other_owners()?;
            // A full node spends no ballast on an owner file while it names another owner. Once
            // that owner's file is gone, a second opening can register there.
            let cleared = opposed - failures.iter().map(|(id, _)| *id).collect::<Nodes>();
            if unwritable.iter().any(|(id, _)| cleared.contains(*id)) {
                return Ok(Err(UnstableMembership(None)));
            }
            unwritable.extend(failures);
        }
        let election = election.ok_or(Error::Corrupt { what: "superblock" })?;
        check_decided(&election, settings, cluster.encryption().is_locked())?;
        if !election.winner.file.label.layout.has_same_members(&layout)
            || WriteScope::of(Some(&election), &layout, present, settings) != scope
        {
            let changed =
                probes.iter().zip(ranks_before).filter(|(now, then)| rank_of(now) != *then);
            let newest = changed.max_by_key(|(now, then)| rank_of(now).max(*then));
            let path = newest.map(|((id, _), _)| layout.locations[id.get()].path().into());
            return Ok(Err(UnstableMembership(path)));
        }

        let contents = adopt_winner(&cluster, &election, &files)?;
        let (elected_nodes, conflict) = (election.winner.nodes, StateConflict::of(&election));
        let is_contested = election.is_contested;
        let needs_proof = chosen_node.is_some() && settings.access == Access::Write;
        let unproven = needs_proof.then_some(election.winner.diverged);
        // The diverged nodes are examined only once all the others count as witnesses.
        let unused = scope.excluded | scope.offline;
        for file in files.iter().filter(|file| !unused.contains(file.label.node)) {
            cluster.epochs().note_witness(file.label.node, &file.superblock.cluster);
        }
        probes.retain(|(id, _)| !scope.offline.contains(*id));
        scope.offline.iter().for_each(|id| cluster.health().keep_offline(id));
        let found = put_online(&cluster, probes);
        cluster.drives().refresh();
        unwritable.iter().for_each(|(id, error)| cluster.health().set_aside(*id, error));
        if settings.access != Access::Salvage {
            cluster.quorum().check_readable()?;
        }
        Ok(Ok(OpenedCluster {
            cluster,
            contents,
            found,
            elected_nodes,
            offline_at_hand: present & scope.offline,
            conflict,
            is_contested,
            unproven,
        }))
    }
}

/// The node that a probe has found, of whatever volume and number.
fn any_node((_, probed): &Probed) -> Option<&FoundNode> {
    if let Ok(ProbeResult::Node(found)) = probed { Some(found) } else { None }
}

fn rank_of(probed: &Probed) -> Option<Rank> {
    any_node(probed)?.rank()
}

/// The node that a probe has found, if it is the one that belongs at that location.
fn expected_node<'a>(layout: &Layout, probed: &'a Probed) -> Option<&'a FoundNode> {
    any_node(probed).filter(|found| found.node == probed.0 && found.belongs_to(layout))
}

/// The nodes that stand at their locations.
fn present_nodes(layout: &Layout, probes: &[Probed]) -> Nodes {
    probes.iter().filter_map(|probed| Some(expected_node(layout, probed)?.node)).collect()
}

/// The superblocks of the nodes that stand at their locations.
fn superblocks<'a>(layout: &Layout, probes: &'a [Probed]) -> Vec<&'a SuperblockFile> {
    probes.iter().filter_map(|probed| expected_node(layout, probed)?.superblock.as_ref()).collect()
}

/// Locks the nodes within `scope`, and updates `probes` with what is read under the lock. Returns
/// the nodes on which this process could not register, and why.
fn lock_nodes(
    cluster: &Cluster,
    layout: &Layout,
    probes: &mut [Probed],
    scope: &WriteScope,
) -> Result<Vec<(NodeId, io::Error)>> {
    let (lock, roster) = (cluster.writer_lock(), layout.roster());
    let present = present_nodes(layout, probes) - scope.excluded - scope.offline;
    // An opening that is bound to fail leaves the nodes as they are.
    let writes = cluster.settings().access.writes()
        && !scope.is_undecided
        && (present & roster.members).len() >= read_quorum(roster);
    // The file locks are taken in order, so of two processes on one machine, one gets all of them.
    let mut locked = Nodes::EMPTY;
    for (id, probed) in probes.iter_mut().filter(|(id, _)| present.contains(*id)) {
        let Ok(ProbeResult::Node(found)) = probed else { continue };
        match lock.lock_file(*id, &found.backend) {
            Ok(true) => locked.insert(*id),
            Ok(false) => {
                return Err(Error::InUse { path: layout.locations[id.get()].path().into() });
            }
            Err(error) => *probed = Err(error),
        }
    }
    let (mut outcomes, mut unregistered) = (lock.acquire_on_locked(locked, writes), Vec::new());
    for (id, probed) in probes {
        match (outcomes.remove(id), &mut *probed) {
            (Some(Ok(acquisition)), Ok(ProbeResult::Node(found))) => {
                lock.note_acquisition(*id, &acquisition);
                found.refresh_superblock(acquisition.superblock.as_deref());
                cluster.divergence().discard_invalid_superblock(found);
                unregistered.extend(acquisition.registered.err().map(|error| (*id, error)));
            }
            (Some(Err(error)), _) => *probed = Err(error),
            _ => {}
        }
        if probed.as_ref().is_err_and(is_shortage)
            && let Err(error) = std::mem::replace(probed, Ok(ProbeResult::Absent))
        {
            return Err(Error::Short(error));
        }
    }
    Ok(unregistered)
}

/// Fails if the election needs a choice that the user has not made, or the choice cannot be
/// honoured.
fn check_decided(election: &Election, settings: OpenSettings, is_locked: bool) -> Result<()> {
    let (access, winner) = (settings.access, &election.winner);
    match settings.chosen_node {
        None if election.is_contested && access.writes() => Err(StateConflict::of(election).into()),
        None => Ok(()),
        Some(node) if !winner.nodes.contains(node) => Err(Error::NoState { node: node.0 }),
        Some(_) if !access.writes() => Ok(()),
        Some(_) if is_locked => Err(Error::KeyNeeded),
        Some(_) if winner.is_complete() || access == Access::AcceptLoss => Ok(()),
        // The state's packs may show that it is complete, once its journal has been read.
        Some(_) if winner.has_own_journal() => Ok(()),
        Some(node) => {
            let states = StateConflict::of(election).to_string();
            Err(Error::IncompleteState { node: node.0, states })
        }
    }
}

/// Makes the winner's state the one in memory, and returns what its superblock names.
fn adopt_winner(
    cluster: &Cluster,
    election: &Election,
    files: &[&SuperblockFile],
) -> Result<VolumeContents> {
    let (members, encryption) = (cluster.members(), cluster.encryption());
    let CandidateState { file: winner, nodes, diverged, outvoted, .. } = election.winner;
    let agreeing = files.iter().copied().filter(|file| !diverged.contains(file.label.node));
    if encryption.is_locked()
        && cluster.settings().access.writes()
        && !is_attested(winner, &Vec::from_iter(agreeing))
    {
        return Err(needs_key("the nodes' superblocks differ"));
    }
    let (elected, mut contents) = (&winner.superblock.cluster, winner.superblock.contents.clone());
    if let Some(key) = encryption.key() {
        let notes = key.decrypt_notes(&winner.label.layout, &winner.superblock);
        contents.notes = notes.unwrap_or_default();
    }
    for (node, record) in members.every_node().zip(&elected.node_records) {
        node.set_errors(record.errors);
        node.set_size(record.size);
        node.set_behind(record.is_behind);
    }
    cluster.drives().start_from(&elected.drives);
    cluster.epochs().start_from(elected);
    members.set_taken_offline(elected.offline.nodes_in(&members.layout()));
    if election.is_contested || cluster.settings().chosen_node.is_some() {
        // The other states are given up, so that their nodes are used. Their shards are safe to
        // read, since the digests in each pack's record verify them. Their journal mirrors are not.
        let (others, own): (Vec<&SuperblockFile>, Vec<_>) = files.iter().partition(|file| {
            diverged.contains(file.label.node) || file.superblock.rank() > elected.rank
        });
        cluster.epochs().give_up(others.iter().map(|file| file.superblock.rank()));
        contents.keep_mirrors_among(own.iter().map(|file| file.label.node).collect());
        // Which packs the other nodes are missing is known only once they have been listed.
        (members.all() - nodes).iter().for_each(|id| members.node(id).set_behind(true));
    }
    let outvoted = files.iter().copied().filter(|file| outvoted.contains(file.label.node));
    cluster.divergence().set_outvoted(outvoted.cloned().collect());
    Ok(contents)
}

/// Puts the usable nodes online and returns them. The others get the state and reason of their
/// absence.
fn put_online(cluster: &Cluster, probes: Vec<Probed>) -> Vec<FoundNode> {
    let identify = |(id, probed)| cluster.attacher().identify(id, probed);
    let usable = Vec::from_iter(probes.into_iter().filter_map(identify));
    for found in &usable {
        let node = cluster.members().node(found.node);
        node.set_space(found.space);
        node.set_state(NodeState::Online, "");
        if found.lacks_label_or_superblock() {
            node.read_failed(&ErrorKind::InvalidData.into());
        }
        // A recreated node may be the only one whose superblock says that it is behind.
        let records = found.superblock.as_ref().map(|file| &file.superblock.cluster.node_records);
        if records.and_then(|it| it.get(found.node.get())).is_some_and(|record| record.is_behind) {
            node.set_behind(true);
        }
    }
    usable
}
