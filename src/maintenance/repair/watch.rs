//! Checks each node by its path, since an open descriptor outlives `rm`, and acts on what it sees.

use std::collections::BTreeMap;
use std::io;
use std::time::Duration;

use super::SETTLE;
use super::newcomer::disk_margin::SeenDisks;
use super::polling::BucketPolling;
use super::probe::{self, Look, Sight};
use super::retry::RetryBackoff;
use crate::cluster::{Cluster, NOT_RECREATED};
use crate::error::{Error, is_shortage};
use crate::format::codec::Digest;
use crate::format::label::NodeLocation;
use crate::format::nodes::{NodeId, Nodes};
use crate::format::quorum::write_quorum;
use crate::format::superblock::Rank;
use crate::node::discovery::probe::{FoundNode, ProbeResult};
use crate::node::io::workers::JobHandle;
use crate::node::member::NodeState;
use crate::node::storage::FileStamp;
use crate::runtime::Instant;
use crate::store::Store;

/// A node that has not answered by then is heard in a later round.
const PATIENCE: Duration = Duration::from_millis(100);

/// Nodes that cannot tell whether their packs have been touched are listed this often, and less often
/// by so much for each pack.
const AUDIT_EVERY: Duration = Duration::from_secs(5);
const AUDIT_PAUSE_PER_PACK: Duration = Duration::from_millis(50);

#[derive(Clone, Copy)]
pub(super) enum Urgency {
    Routine {
        recreate: bool,
    },
    /// A user has asked: wait for every node, for nothing else, and go on without a majority.
    Now {
        recreate: bool,
    },
}

/// What a node's label and root are judged by: the root's rank, the layout's revision, and whether
/// anything could be mended.
type Standard = (Rank, u32, bool);

struct Probe {
    task: JobHandle<Look>,
    home: NodeLocation,
    /// As it was when the look began. A node that shows less has fallen behind.
    standard: Standard,
}

#[derive(Default)]
struct Watched {
    probe: Option<Probe>,
    /// The stamps that its label and root had when they were last read.
    read: Option<([FileStamp; 2], Standard)>,
    /// Whether it was found to need a try, which has not been made yet.
    is_waiting: bool,
    /// For a node that is gone in whole or in part, what it had left.
    remains: Option<Digest>,
    retry: RetryBackoff,
    is_audit_due: bool,
}

pub(crate) struct Watcher {
    nodes: BTreeMap<NodeId, Watched>,
    /// When any node's `remains` last changed.
    lost_at: Instant,
    audit_at: Instant,
    polling: BucketPolling,
    disks: SeenDisks,
}

type Seen = BTreeMap<NodeId, (io::Result<ProbeResult>, Rank)>;

impl Watcher {
    pub fn new() -> Self {
        Self {
            nodes: BTreeMap::new(),
            lost_at: Instant::now(),
            audit_at: Instant::now() + AUDIT_EVERY,
            polling: BucketPolling::new(),
            disks: SeenDisks::default(),
        }
    }

    pub fn note_question(&mut self) {
        self.polling.note_question();
    }

    pub fn is_settled(&self) -> bool {
        self.lost_at.elapsed() >= SETTLE || self.nodes.values().all(|node| node.remains.is_none())
    }

    /// Returns the nodes that it recreated.
    pub fn round(&mut self, store: &Store, urgency: Urgency) -> Nodes {
        let (Urgency::Routine { recreate } | Urgency::Now { recreate }) = urgency;
        let now = matches!(urgency, Urgency::Now { .. });
        self.disks.update(store.members());
        let (mut seen, doubted) = self.look(store, now);
        follow_swaps(store.members(), &mut seen);

        let (mut joining, mut vacant) = (Vec::new(), Nodes::EMPTY);
        for (index, (sighting, rank)) in seen {
            let (found, watched) =
                (store.members().identify(index, sighting), self.nodes.entry(index).or_default());
            let state = store.members().node(index).state();
            // What a leaving node lacks goes to the others.
            let is_vacant = state == NodeState::Missing
                && found.is_none()
                && store.members().roster().members.contains(index);
            let remains = found
                .as_ref()
                .map_or(is_vacant.then(Digest::default), |found| found.remaining_packs);
            if std::mem::replace(&mut watched.remains, remains) != remains && remains.is_some() {
                self.lost_at = Instant::now();
            }
            if matches!(state, NodeState::Offline | NodeState::Foreign) && found.is_none() {
                watched.retry.forgive();
            }
            vacant |= if is_vacant { Nodes::single(index) } else { Nodes::EMPTY };
            let found = found.filter(|found| needs_admission(store, found, rank));
            watched.is_waiting = found.is_some();
            joining.extend(found);
        }

        let (settled, is_urgent) = (now || self.is_settled(), lacks_quorum(store));
        let mut may_try = |index: NodeId| {
            let retry = &mut self.nodes.entry(index).or_default().retry;
            // Making a directory anew costs the users nothing.
            (now || retry.is_due(is_urgent || vacant.contains(index)))
                .then(|| retry.note_try())
                .is_some()
        };
        joining.retain(|found| {
            (settled || found.remaining_packs.is_none())
                && has_room(store, found.node)
                && may_try(found.node)
        });
        store.admit(joining);
        let mut recreated = Nodes::EMPTY;
        if recreate && settled && may_recreate(store, vacant, now) {
            recreated = vacant.iter().filter(|&index| may_try(index)).collect();
            recreated -= self.leave_missing(store.members(), recreated);
            store.recreate_nodes(recreated);
        }
        for index in (recreated & store.members().online()).iter() {
            self.nodes.remove(&index);
        }
        store.segments().set_aside_full_nodes();
        if settled && !now {
            store.segments().request_rescan(doubted);
        }
        recreated & store.members().online()
    }

    /// Returns those of the `missing` nodes that would weaken the volume if they were made at their
    /// homes, and gives each that reason.
    fn leave_missing(&self, members: &Cluster, missing: Nodes) -> Nodes {
        let mut left = Nodes::EMPTY;
        for (id, error) in self.disks.refusals(members, missing) {
            let reason = format!("{NOT_RECREATED}: {error} to `epsfs replace`");
            if members.node(id).condition().reason != reason {
                log::warn!("node {id} stays missing: {reason}");
            }
            members.detach(id, NodeState::Missing, reason);
            left.insert(id);
        }
        left
    }

    fn start_probes(&mut self, store: &Store, afresh: bool) {
        let (members, is_urgent) = (store.members(), lacks_quorum(store));
        let layout = members.layout();
        let standard = (members.rank(), layout.revision, members.check_authoritative().is_ok());
        self.nodes.retain(|id, _| layout.location(*id).is_some());
        let events = layout.buckets().iter().map(|id| members.node(id).condition());
        let events = events.map(|it| it.session + it.failures).sum();
        let polls_buckets = self.polling.is_due(events, self.is_settled());
        for (id, home) in layout.locations() {
            let (node, watched) = (members.node(id), self.nodes.entry(id).or_default());
            if node.detect_hang() {
                members.detach(id, NodeState::Hung, "it does not answer");
                watched.probe = None;
                if !node.workers.revive() {
                    continue;
                }
            }
            let is_online = node.state() == NodeState::Online;
            if is_online {
                watched.retry.note_online();
            }
            let wants_try = watched.is_waiting || !is_online && standard.2;
            let is_due =
                afresh || wants_try && watched.retry.is_due(is_urgent) && has_room(store, id);
            let known = watched.read.filter(|(_, then)| *then == standard && !is_due);
            // What was seen at an earlier home says nothing of the node.
            watched.probe.take_if(|probe| probe.home != *home);
            if afresh || watched.probe.is_none() && (polls_buckets || !home.is_bucket()) {
                let task = probe::start(members, id, home.path(), known.map(|(stamps, _)| stamps));
                watched.probe = Some(Probe { task, home: home.clone(), standard });
            }
        }
    }

    /// What stands at each node's home, for those that answer in time and may have changed. And the
    /// nodes whose packs should be listed.
    fn look(&mut self, store: &Store, wait: bool) -> (Seen, Nodes) {
        self.start_probes(store, wait);
        // Nodes that are lost together should be heard together.
        let has_losses = self.nodes.values().any(|node| node.remains.is_some());
        let patience =
            if has_losses && !store.members().buckets().is_empty() { SETTLE } else { PATIENCE };
        let (until, mut seen, mut doubted) = (Instant::now() + patience, Seen::new(), Nodes::EMPTY);
        let is_audit_due = Instant::now() >= self.audit_at;
        if is_audit_due {
            let packs = store.segments().counts().0 as u32;
            self.audit_at = Instant::now() + AUDIT_EVERY + AUDIT_PAUSE_PER_PACK * packs;
        }
        for (&id, watched) in &mut self.nodes {
            let Some(probe) = watched.probe.take() else { continue };
            let look = match wait {
                true => probe.task.wait_while(|| true),
                false => probe.task.poll(until.saturating_duration_since(Instant::now())),
            };
            watched.is_audit_due |= is_audit_due;
            let (glance, sight) = match look {
                None => {
                    watched.probe = Some(probe);
                    continue;
                }
                // A look that this machine could not afford says nothing of the node.
                Some(Err(error)) if is_shortage(&error) => continue,
                Some(Err(error)) => (None, Sight::Seen(Err(error))),
                Some(Ok(Look { glance, sight })) => (glance, sight),
            };
            let is_audit_due = std::mem::take(&mut watched.is_audit_due);
            if glance.as_ref().is_some_and(|glance| glance.needs_rescan.unwrap_or(is_audit_due)) {
                doubted.insert(id);
            }
            match sight {
                Sight::Unchanged(space) => store.members().node(id).set_space(space),
                Sight::Seen(Err(error)) if is_shortage(&error) => {}
                Sight::Seen(sighting) => {
                    watched.read = glance.and_then(|it| it.stamps).zip(Some(probe.standard));
                    seen.insert(id, (sighting, probe.standard.0));
                }
            }
        }
        (seen, doubted)
    }
}

fn lacks_quorum(store: &Store) -> bool {
    !store.members().is_met_by(store.members().online())
}

/// Labels say who is who: a node that stands in another's home, and not in its own, trades with it.
fn follow_swaps(members: &Cluster, seen: &mut Seen) {
    let occupant = |seen: &Seen, id: NodeId| match seen.get(&id) {
        Some((Ok(ProbeResult::Node(found)), _)) if found.volume == members.volume() => {
            Some(found.node)
        }
        _ => None,
    };
    for here in seen.keys().copied().collect::<Vec<_>>() {
        // Each trade brings one node home.
        while let Some(owner) = occupant(seen, here).filter(|owner| *owner != here)
            && matches!(&seen[&here].0, Ok(ProbeResult::Node(found)) if found.belongs_to(&members.layout()))
            && occupant(seen, owner) != Some(owner)
            && (members.off_limits() & Nodes::from_iter([here, owner])).is_empty()
            && let Some(theirs) = seen.remove(&owner)
        {
            members.revise(|layout| {
                let [own, other] = [here, owner].map(|id| layout.locations[id.get()].clone());
                let moved = |node: &NodeLocation, place: &NodeLocation| NodeLocation {
                    incarnation: node.incarnation,
                    role: node.role,
                    ..place.clone()
                };
                (layout.locations[here.get()], layout.locations[owner.get()]) =
                    (moved(&own, &other), moved(&other, &own));
            });
            let ours = seen.insert(here, theirs);
            seen.extend(ours.map(|ours| (owner, ours)));
        }
    }
}

fn needs_admission(store: &Store, found: &FoundNode, rank: Rank) -> bool {
    let node = store.members().node(found.node);
    node.set_space(found.space);
    let is_current = store.members().is_current(found, rank);
    let in_use = node.is_attached_to(&*found.backend) && node.state().is_readable();
    if store.members().check_authoritative().is_err() {
        // Nothing could be mended, so a node that is being read needs nothing.
        return !in_use;
    }
    if found.remaining_packs.is_some() {
        store.members().detach(found.node, NodeState::Missing, "its label or root is gone");
    }
    !(in_use && is_current && node.state() == NodeState::Online)
}

/// A full node would only fail again, so it stays aside while it can.
fn has_room(store: &Store, index: NodeId) -> bool {
    store.members().node(index).state() != NodeState::Full
        || lacks_quorum(store)
        || store.segments().can_catch_up(index)
}

/// Two minorities that each rebuilt the other would become two volumes. So it takes a majority,
/// or the user's word.
pub(crate) fn may_recreate(store: &Store, vacant: Nodes, by_order: bool) -> bool {
    let roster = store.members().roster();
    let present = (store.members().readable() & roster.members).len();
    let is_sure = match store.members().check_authoritative() {
        Ok(()) => present > roster.members.len() / 2,
        Err(Error::MaybeStale) => false,
        Err(_) => return false,
    };
    if store.members().check_readable().is_err() {
        return false;
    }
    let would_help = !vacant.is_empty() || present >= write_quorum(roster);
    // Only with the key can a root record that the absent nodes no longer count.
    let overrule = !is_sure && by_order && would_help && !store.members().encryption().is_locked();
    let warn = |error: &Error| log::warn!("{error}");
    is_sure || overrule && store.overrule_absent_nodes().inspect_err(warn).is_ok()
}
