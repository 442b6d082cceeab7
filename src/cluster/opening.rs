//! Takes the nodes that have been found, and elects the root.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::sync::Arc;

use super::epochs::Epochs;
use super::settings::{Access, OpenSettings};
use super::unlocking::unlock_elected;
use super::{Cluster, State, StateConflict};
use crate::crypto::KeyInput;
use crate::error::{Error, Result, is_shortage};
use crate::format::election::{CandidateState, Election};
use crate::format::encryption::ENCRYPTION;
use crate::format::files::SuperblockFile;
use crate::format::label::Role;
use crate::format::nodes::{MAX_MEMBERS, NodeId, Nodes};
use crate::format::quorum::{QuorumRules, read_quorum, write_quorum};
use crate::format::superblock::VolumeContents;
use crate::node::discovery::locate::LocatedVolume;
use crate::node::discovery::probe::{FoundNode, ProbeResult};
use crate::node::io::workers::HangDetector;
use crate::node::lock_owner::LockToken;
use crate::node::member::{Node, NodeState};
use crate::node::shard::open_shards::OpenShards;
use crate::node::storage::Storage;
use crate::runtime::Mutex;

type Sightings = Vec<(NodeId, io::Result<ProbeResult>)>;

pub(crate) struct OpenedCluster {
    pub cluster: Cluster,
    /// Of the root that was elected.
    pub contents: VolumeContents,
    /// The nodes that are in use, as they were found.
    pub found: Vec<FoundNode>,
    /// Those that have the elected root.
    pub elected_nodes: Nodes,
    /// All the states that the roots name.
    pub conflict: StateConflict,
    /// Whether only the user can choose among those.
    pub is_contested: bool,
    /// Set if the user has chosen a state and accepts no loss, so that its packs must prove it whole.
    /// It has the nodes that hold another state.
    pub unproven: Option<Nodes>,
}

/// Which nodes an opening may write to. It is decided before they are locked, and again after.
#[derive(PartialEq)]
struct Intent {
    /// None may be written to, until the user has chosen a state.
    is_undecided: bool,
    /// These hold another state than the one that wins.
    left_alone: Nodes,
}

/// The newest root under the locks has other members than the one by which the nodes were found.
/// Of the nodes that showed another root the second time, or none, this one had the newest.
pub(crate) struct UnstableMembership(pub Option<PathBuf>);

impl Cluster {
    pub fn open(
        disk: Arc<dyn Storage>,
        located: LocatedVolume,
        settings: OpenSettings,
        key: KeyInput,
    ) -> Result<Result<OpenedCluster, UnstableMembership>> {
        let LocatedVolume { mut layout, probes: mut sightings } = located;
        let nodes = sightings.iter().filter_map(|(_, seen)| match seen {
            Ok(ProbeResult::Node(found)) if found.belongs_to(&layout) => Some(&**found),
            _ => None,
        });
        let secrecy =
            unlock_elected(layout.volume, &Vec::from_iter(nodes), settings.chosen_node, key)?;
        layout
            .features
            .extend((secrecy.is_encrypted() && !layout.is_encrypted()).then(|| ENCRYPTION.into()));
        let (roster, open_shards) = (layout.roster(), OpenShards::new(&disk));
        let deadline =
            HangDetector::new(settings.node_timeout, roster.members.len() - write_quorum(roster));
        let node = |id| Node::new(id, deadline.clone(), open_shards.clone());
        let members = Self {
            disk,
            settings,
            volume: layout.volume,
            secrecy,
            nodes: Nodes::first(MAX_MEMBERS).iter().map(node).collect(),
            deadline,
            open_shards,
            tenancy: LockToken::begin(),
            repair_signal: Default::default(),
            state: Mutex::new(State {
                quorums: QuorumRules { roster, former: None },
                leaving: layout.with_role(Role::Leaving),
                layout,
                epochs: Epochs::default(),
                dissenters: BTreeMap::new(),
                held_back: BTreeMap::new(),
                roots_taken: BTreeMap::new(),
                outvoted: Vec::new(),
                dispute: None,
                hold: Default::default(),
                is_released: false,
                quorum_lost_at: None,
            }),
        };
        let rank = |(_, seen): &(NodeId, io::Result<ProbeResult>)| match seen {
            Ok(ProbeResult::Node(found)) => found.rank(),
            _ => None,
        };
        for (_, sighting) in &mut sightings {
            if let Ok(ProbeResult::Node(found)) = sighting {
                members.discard_invalid_superblock(found);
            }
        }
        let ranks = Vec::from_iter(sightings.iter().map(rank));
        let intent = members
            .intent(Election::run(&members.roots(&sightings), settings.chosen_node).as_ref());
        let mut unmarked = members.seize_all(&mut sightings, &intent)?;
        let roots = members.roots(&sightings);
        let election = Election::run(&roots, settings.chosen_node);
        if !intent.is_undecided || !settings.access.writes() {
            unmarked.extend(members.overrule_rivals()?);
        }
        let election = election.ok_or(Error::Corrupt { what: "root record" })?;
        members.check_decided(&election)?;
        if !election.winner.file.label.layout.has_same_members(&members.layout())
            || members.intent(Some(&election)) != intent
        {
            let changed = sightings.iter().zip(ranks).filter(|(now, then)| rank(now) != *then);
            let newest = changed.max_by_key(|(now, then)| rank(now).max(*then));
            let home =
                newest.map(|((id, _), _)| members.layout().locations[id.get()].path().into());
            return Ok(Err(UnstableMembership(home)));
        }
        let contents = members.adopt(&election, &roots)?;
        let (holders, dispute) = (election.winner.nodes, StateConflict::of(&election));
        let is_contested = election.is_contested;
        let needs_proof = settings.chosen_node.is_some() && settings.access == Access::Write;
        let unproven = needs_proof.then_some(election.winner.diverged);
        // The dissenters are judged once the others have been heard.
        for file in roots.iter().filter(|file| !intent.left_alone.contains(file.label.node)) {
            members.state.lock().epochs.hear(file.label.node, &file.superblock.cluster);
        }

        let found: Vec<_> =
            sightings.into_iter().filter_map(|(id, seen)| members.identify(id, seen)).collect();
        for found in &found {
            let node = members.node(found.node);
            node.set_space(found.space);
            node.set_state(NodeState::Online, "");
            if found.lacks_label_or_superblock() {
                node.read_failed(&ErrorKind::InvalidData.into());
            }
            // A node that has been made anew may be the only one to have been told.
            let own = found
                .superblock
                .as_ref()
                .and_then(|it| it.superblock.cluster.node_records.get(found.node.get()));
            if own.is_some_and(|memory| memory.is_behind) {
                node.set_behind(true);
            }
        }
        unmarked.iter().for_each(|(id, error)| members.set_aside(*id, error));
        if settings.access != Access::Salvage {
            members.check_readable()?;
        }
        Ok(Ok(OpenedCluster {
            cluster: members,
            contents,
            found,
            elected_nodes: holders,
            conflict: dispute,
            is_contested,
            unproven,
        }))
    }

    /// What was seen at a node's home, if it is that node.
    fn as_node<'a>(
        &self,
        id: NodeId,
        sighting: &'a io::Result<ProbeResult>,
    ) -> Option<&'a FoundNode> {
        let Ok(ProbeResult::Node(found)) = sighting else { return None };
        (found.node == id && found.belongs_to(&self.state.lock().layout)).then_some(found)
    }

    /// Returns the nodes that could not be made to name this process, and why.
    fn seize_all(
        &self,
        sightings: &mut Sightings,
        intent: &Intent,
    ) -> Result<Vec<(NodeId, io::Error)>> {
        let present = sightings.iter().filter_map(|(id, seen)| self.as_node(*id, seen));
        let (present, roster) =
            (present.map(|found| found.node).collect::<Nodes>() - intent.left_alone, self.roster());
        // An open that is bound to fail leaves the nodes as they are.
        let writes = self.settings.access.writes()
            && !intent.is_undecided
            && (present & roster.members).len() >= read_quorum(roster);
        // Of two processes on one machine, the one that gets the first lock gets all.
        let mut locked = Nodes::EMPTY;
        for (id, sighting) in sightings.iter_mut().filter(|(id, _)| present.contains(*id)) {
            let Ok(ProbeResult::Node(found)) = sighting else { continue };
            match self
                .node(*id)
                .attach_with(&found.backend, |vault| Ok(vault.try_lock()?.then_some(())))
            {
                Ok(Some(())) => locked.insert(*id),
                Ok(None) => {
                    return Err(Error::InUse {
                        path: self.layout().locations[id.get()].path().into(),
                    });
                }
                Err(error) => *sighting = Err(error),
            }
        }
        let start = |id| {
            let own = self.tenancy.owner();
            (id, self.node(id).run(move |vault| vault.acquire(&own, writes)))
        };
        let tasks = Vec::from_iter(locked.iter().map(start));
        let mut outcomes =
            BTreeMap::from_iter(tasks.into_iter().map(|(id, task)| (id, task.wait())));
        let mut unmarked = Vec::new();
        for (id, sighting) in sightings {
            match (outcomes.remove(id), &mut *sighting) {
                (Some(Ok(seized)), Ok(ProbeResult::Node(found))) => {
                    self.state.lock().hold.note(*id, &seized);
                    found.refresh_superblock(seized.superblock.as_deref());
                    self.discard_invalid_superblock(found);
                    unmarked.extend(seized.registered.err().map(|error| (*id, error)));
                }
                (Some(Err(error)), _) => *sighting = Err(error),
                _ => {}
            }
            if sighting.as_ref().is_err_and(is_shortage)
                && let Err(error) = std::mem::replace(sighting, Ok(ProbeResult::Absent))
            {
                return Err(Error::Short(error));
            }
        }
        Ok(unmarked)
    }

    /// The roots of the nodes that stand at their homes.
    fn roots<'a>(&self, sightings: &'a Sightings) -> Vec<&'a SuperblockFile> {
        let root = |(id, seen): &'a (NodeId, _)| self.as_node(*id, seen)?.superblock.as_ref();
        sightings.iter().filter_map(root).collect()
    }

    fn intent(&self, election: Option<&Election>) -> Intent {
        let is_chosen = self.settings.chosen_node.is_some();
        let is_undecided = election.is_some_and(|it| it.is_contested) && !is_chosen;
        let decided = election.filter(|_| !is_undecided && !is_chosen);
        Intent { is_undecided, left_alone: decided.map_or(Nodes::EMPTY, |it| it.winner.diverged) }
    }

    /// Fails if the election needs a word from the user that has not been given.
    fn check_decided(&self, election: &Election) -> Result<()> {
        let (OpenSettings { access, chosen_node: choice, .. }, winner) =
            (self.settings, &election.winner);
        match choice {
            None if election.is_contested && access.writes() => {
                Err(StateConflict::of(election).into())
            }
            None => Ok(()),
            Some(node) if !winner.nodes.contains(node) => Err(Error::NoState { node: node.0 }),
            Some(_) if !access.writes() => Ok(()),
            Some(_) if self.secrecy.is_locked() => Err(Error::KeyNeeded),
            Some(_) if winner.is_complete() || access == Access::AcceptLoss => Ok(()),
            // Its packs may show that it is whole, once it has been read.
            Some(_) if winner.has_own_journal() => Ok(()),
            Some(node) => {
                let states = StateConflict::of(election).to_string();
                Err(Error::IncompleteState { node: node.0, states })
            }
        }
    }

    /// Makes the winner's state the one in memory, and returns what its root names.
    fn adopt(&self, election: &Election, roots: &[&SuperblockFile]) -> Result<VolumeContents> {
        let CandidateState { file: newest, nodes: holders, diverged: dissenters, outvoted, .. } =
            election.winner;
        let agreeing = roots.iter().copied().filter(|it| !dissenters.contains(it.label.node));
        self.check_attested(newest, &Vec::from_iter(agreeing))?;
        let mut contents = newest.superblock.contents.clone();
        if let Some(keys) = self.secrecy.key() {
            contents.notes =
                keys.decrypt_notes(&newest.label.layout, &newest.superblock).unwrap_or_default();
        }
        let standing = &newest.superblock.cluster;
        for (node, memory) in self.nodes.iter().zip(&standing.node_records) {
            node.set_errors(memory.errors);
            node.set_size(memory.size);
            node.set_behind(memory.is_behind);
        }
        let mut epochs = Epochs::starting_from(standing);
        if election.is_contested || self.settings.chosen_node.is_some() {
            // The other nodes' shards are of use, since the record of each pack vouches for them.
            let is_other = |it: &&&SuperblockFile| {
                dissenters.contains(it.label.node) || it.superblock.rank() > standing.rank
            };
            let others = Vec::from_iter(roots.iter().filter(is_other));
            others.iter().for_each(|it| epochs.give_up(it.superblock.rank()));
            let own = roots.iter().map(|it| it.label.node).collect::<Nodes>()
                - others.iter().map(|it| it.label.node).collect();
            contents.keep_mirrors_among(own);
            // What they lack is known only once they have been listed.
            (self.all() - holders).iter().for_each(|id| self.node(id).set_behind(true));
        }
        let is_outvoted = |it: &&SuperblockFile| outvoted.contains(it.label.node);
        let state = &mut *self.state.lock();
        state.outvoted = roots.iter().copied().filter(is_outvoted).cloned().collect();
        (state.epochs, state.quorums.former) = (epochs, standing.former_roster);
        Ok(contents)
    }
}
