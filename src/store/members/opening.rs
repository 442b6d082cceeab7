//! Takes the nodes that have been found, and elects the root.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::sync::Arc;

use super::epochs::Epochs;
use super::quorum::{Quorums, read_quorum, write_quorum};
use super::unlocking::unlock;
use super::{Members, State};
use crate::crypto::Key;
use crate::error::{Error, Result, is_shortage};
use crate::format::label::Role;
use crate::format::nodes::{MAX_MEMBERS, NodeId, Nodes};
use crate::format::root::Contents;
use crate::format::secrets::ENCRYPTION;
use crate::node::descriptors::OpenShards;
use crate::node::disk::Disk;
use crate::node::holder::Tenancy;
use crate::node::locate::Located;
use crate::node::member::{Node, NodeState};
use crate::node::sighting::{Found, Sighting};
use crate::node::workers::Deadline;
use crate::runtime::Mutex;
use crate::store::settings::{Access, Settings};

type Sightings = Vec<(NodeId, io::Result<Sighting>)>;

/// The newest root's contents too, and the nodes as they were found.
pub(crate) type Opened = (Members, Contents, Vec<Found>);

/// The newest root under the locks has other members than the one by which the nodes were found.
/// Of the nodes that showed another root the second time, or none, this one had the newest.
pub(crate) struct Wavering(pub Option<PathBuf>);

impl Members {
    pub fn open(
        disk: Arc<dyn Disk>,
        located: Located,
        settings: Settings,
        key: Key,
    ) -> Result<Result<Opened, Wavering>> {
        let Located { mut layout, mut sightings } = located;
        let nodes = sightings.iter().filter_map(|(_, seen)| match seen {
            Ok(Sighting::Node(found)) if found.belongs_to(&layout) => Some(&**found),
            _ => None,
        });
        let secrecy = unlock(layout.volume, &Vec::from_iter(nodes), key)?;
        layout
            .features
            .extend((secrecy.is_encrypted() && !layout.is_encrypted()).then(|| ENCRYPTION.into()));
        let (roster, open_shards) = (layout.roster(), OpenShards::new(&disk));
        let deadline =
            Deadline::new(settings.node_timeout, roster.members.len() - write_quorum(roster));
        let node = |id| Node::new(id, deadline.clone(), open_shards.clone());
        let members = Self {
            disk,
            settings,
            volume: layout.volume,
            secrecy,
            nodes: Nodes::first(MAX_MEMBERS).iter().map(node).collect(),
            deadline,
            open_shards,
            tenancy: Tenancy::begin(),
            trouble: Default::default(),
            state: Mutex::new(State {
                quorums: Quorums { roster, former: None },
                leaving: layout.with_role(Role::Leaving),
                layout,
                epochs: Epochs::default(),
                hold: Default::default(),
                is_released: false,
                quorum_lost_at: None,
            }),
        };
        let rank = |(_, seen): &(NodeId, io::Result<Sighting>)| match seen {
            Ok(Sighting::Node(found)) => found.rank(),
            _ => None,
        };
        let ranks = Vec::from_iter(sightings.iter().map(rank));
        let mut unmarked = members.seize_all(&mut sightings)?;
        unmarked.extend(members.overrule_rivals()?);
        let Some(contents) = members.elect(&sightings)? else {
            let changed = sightings.iter().zip(ranks).filter(|(now, then)| rank(now) != *then);
            let newest = changed.max_by_key(|(now, then)| rank(now).max(*then));
            let home = newest.map(|((id, _), _)| members.layout().homes[id.get()].path().into());
            return Ok(Err(Wavering(home)));
        };

        let found: Vec<_> =
            sightings.into_iter().filter_map(|(id, seen)| members.recognise(id, seen)).collect();
        for found in &found {
            let node = members.node(found.node);
            node.set_space(found.space);
            node.set_state(NodeState::Online, "");
            if found.is_ruined() {
                node.read_failed(&ErrorKind::InvalidData.into());
            }
            // A node that has been made anew may be the only one to have been told.
            let own =
                found.root.as_ref().and_then(|it| it.root.standing.memories.get(found.node.get()));
            if own.is_some_and(|memory| memory.is_behind) {
                node.set_behind(true);
            }
            members.hear(found);
        }
        unmarked.iter().for_each(|(id, error)| members.set_aside(*id, error));
        if settings.access != Access::Salvage {
            members.check_readable()?;
        }
        Ok(Ok((members, contents, found)))
    }

    /// What was seen at a node's home, if it is that node.
    fn as_node<'a>(&self, id: NodeId, sighting: &'a io::Result<Sighting>) -> Option<&'a Found> {
        let Ok(Sighting::Node(found)) = sighting else { return None };
        (found.node == id && found.belongs_to(&self.state.lock().layout)).then_some(found)
    }

    /// Returns the nodes that could not be made to name this process, and why.
    fn seize_all(&self, sightings: &mut Sightings) -> Result<Vec<(NodeId, io::Error)>> {
        let present = sightings.iter().filter_map(|(id, seen)| self.as_node(*id, seen));
        let (present, roster): (Nodes, _) =
            (present.map(|found| found.node).collect(), self.roster());
        // An open that is bound to fail leaves the nodes as they are.
        let writes = self.settings.access.writes()
            && (present & roster.members).len() >= read_quorum(roster);
        // Of two processes on one machine, the one that gets the first lock gets all.
        let mut locked = Nodes::EMPTY;
        for (id, sighting) in sightings.iter_mut().filter(|(id, _)| present.contains(*id)) {
            let Ok(Sighting::Node(found)) = sighting else { continue };
            match self
                .node(*id)
                .attach_with(&found.vault, |vault| Ok(vault.try_lock()?.then_some(())))
            {
                Ok(Some(())) => locked.insert(*id),
                Ok(None) => {
                    return Err(Error::InUse { path: self.layout().homes[id.get()].path().into() });
                }
                Err(error) => *sighting = Err(error),
            }
        }
        let start = |id| {
            let own = self.tenancy.holder();
            (id, self.node(id).run(move |vault| vault.seize(&own, writes)))
        };
        let tasks = Vec::from_iter(locked.iter().map(start));
        let mut outcomes =
            BTreeMap::from_iter(tasks.into_iter().map(|(id, task)| (id, task.wait())));
        let mut unmarked = Vec::new();
        for (id, sighting) in sightings {
            match (outcomes.remove(id), &mut *sighting) {
                (Some(Ok(seized)), Ok(Sighting::Node(found))) => {
                    self.state.lock().hold.note(*id, &seized);
                    found.renew_root(seized.root.as_deref());
                    self.vet(found);
                    unmarked.extend(seized.marked.err().map(|error| (*id, error)));
                }
                (Some(Err(error)), _) => *sighting = Err(error),
                _ => {}
            }
            if sighting.as_ref().is_err_and(is_shortage)
                && let Err(error) = std::mem::replace(sighting, Ok(Sighting::Absent))
            {
                return Err(Error::Short(error));
            }
        }
        Ok(unmarked)
    }

    /// None if the newest root has other members than were looked for.
    fn elect(&self, sightings: &Sightings) -> Result<Option<Contents>> {
        let files =
            sightings.iter().filter_map(|(id, seen)| self.as_node(*id, seen)?.root.as_ref());
        let files = Vec::from_iter(files);
        let newest = files.iter().max_by_key(|file| {
            (file.root.rank(), file.label.layout.revision, file.root.standing.claimed)
        });
        let newest = newest.ok_or(Error::Corrupt { what: "root record" })?;
        if !newest.label.layout.has_members_of(&self.layout()) {
            return Ok(None);
        }
        self.check_attested(newest, &files)?;
        let mut contents = newest.root.contents.clone();
        if let Some(keys) = self.secrecy.keys() {
            contents.notes = keys.notes_of(&newest.label.layout, &newest.root).unwrap_or_default();
        }
        let standing = &newest.root.standing;
        for (node, memory) in self.nodes.iter().zip(&standing.memories) {
            node.set_errors(memory.errors);
            node.set_size(memory.size);
            node.set_behind(memory.is_behind);
        }
        let state = &mut *self.state.lock();
        (state.epochs, state.quorums.former) = (Epochs::starting_from(standing), standing.former);
        Ok(Some(contents))
    }
}
