//! Finds an encrypted volume's key in its roots, and tells the authentic ones from the others.

use std::cmp::Reverse;

use itertools::Itertools;

use super::{Cluster, StateConflict};
use crate::crypto::{Encryption, KeyInput, Passphrase, VolumeKey};
use crate::error::{Error, Result};
use crate::format::election::{CandidateState, Election};
use crate::format::files::SuperblockFile;
use crate::format::label::VolumeId;
use crate::format::nodes::NodeId;
use crate::format::superblock::Superblock;
use crate::node::discovery::probe::FoundNode;
use crate::text;

fn is_authentic(keys: &VolumeKey, file: &SuperblockFile) -> bool {
    keys.decrypt_notes(&file.label.layout, &file.superblock).is_some()
}

/// Unlocks the state that wins. A node from a copy may have the key under another passphrase, so a
/// passphrase that opens only a rival state is not called wrong where the user has a choice.
pub(super) fn unlock_elected(
    volume: VolumeId,
    nodes: &[&FoundNode],
    choice: Option<NodeId>,
    key: KeyInput,
) -> Result<Encryption> {
    let roots = Vec::from_iter(nodes.iter().filter_map(|found| found.superblock.as_ref()));
    let Some(election) = Election::run(&roots, choice) else { return unlock(volume, nodes, key) };
    let unlock_state = |state: &CandidateState| {
        let is_of_state = |found: &&FoundNode| {
            !state.diverged.contains(found.node) && found.rank() <= Some(state.cluster_state().rank)
        };
        unlock(volume, &Vec::from_iter(nodes.iter().copied().filter(is_of_state)), key)
    };
    match unlock_state(&election.winner) {
        Err(Error::WrongKey)
            if (election.is_contested || choice.is_some())
                && election.candidates.iter().any(|state| unlock_state(state).is_ok()) =>
        {
            let nodes = Vec::from_iter(election.winner.nodes.iter().map(u8::from));
            let states = format!(
                "{}; the state on {} has another passphrase than the one that was given",
                StateConflict::of(&election),
                text::subject(&nodes)
            );
            Err(Error::SeveralStates { states })
        }
        unlocked => unlocked,
    }
}

/// It changes nothing. One node that says so makes a volume encrypted, or another could pass a
/// plain volume off as it.
fn unlock(volume: VolumeId, nodes: &[&FoundNode], key: KeyInput) -> Result<Encryption> {
    let mut labels = nodes.iter().flat_map(|found| found.labels());
    match (labels.any(|label| label.layout.is_encrypted()), key) {
        (false, KeyInput::Given(_)) => Err(Error::NotEncrypted),
        (false, _) => Ok(Encryption::Off),
        (true, KeyInput::None) => Err(Error::KeyNeeded),
        (true, KeyInput::Withheld) => Ok(Encryption::Locked),
        (true, KeyInput::Given(passphrase)) => {
            unwrap_newest(volume, nodes, passphrase).map(Encryption::Unlocked)
        }
    }
}

/// A node that was away may have the key under an earlier passphrase, which no longer counts.
fn unwrap_newest(
    volume: VolumeId,
    nodes: &[&FoundNode],
    passphrase: &Passphrase,
) -> Result<VolumeKey> {
    let roots = nodes.iter().filter_map(|found| found.superblock.as_ref());
    let roots = Vec::from_iter(roots.sorted_by_key(|file| Reverse(file.superblock.rank())));
    let mut tried = Vec::new();
    for wrapped in roots.iter().filter_map(|file| file.superblock.contents.key.as_ref()) {
        if !tried.contains(&wrapped) {
            tried.push(wrapped);
            if let Some(keys) = passphrase.unwrap(volume, wrapped) {
                let newest = roots.iter().find(|file| is_authentic(&keys, file));
                match newest
                    .ok_or(Error::Corrupt { what: "root record" })?
                    .superblock
                    .contents
                    .key
                    .as_ref()
                {
                    Some(current) if current == wrapped => return Ok(keys),
                    _ => {}
                }
            }
        }
    }
    Err(if tried.is_empty() { Error::Corrupt { what: "root record" } } else { Error::WrongKey })
}

impl Cluster {
    pub fn encryption(&self) -> &Encryption {
        &self.secrecy
    }

    /// A root counts as damaged if the key does not vouch for it, or if its equals have outvoted it.
    pub fn discard_invalid_superblock(&self, found: &mut FoundNode) {
        found.superblock.take_if(|file| self.state.lock().outvoted.contains(file));
        found.superblock.take_if(|file| match &self.secrecy {
            Encryption::Off => false,
            Encryption::Locked => !file.label.layout.is_encrypted(),
            Encryption::Unlocked(keys) => !is_authentic(keys, file),
        });
    }

    /// Without the key, a root could be forged. So it is copied to other nodes only if more than r
    /// have it, or all that are here.
    pub(super) fn check_attested(
        &self,
        newest: &SuperblockFile,
        all: &[&SuperblockFile],
    ) -> Result<()> {
        let (Superblock { cluster: standing, contents }, roster) =
            (&newest.superblock, newest.label.layout.roster());
        let is_same = |SuperblockFile { superblock: root, label, .. }: &&&SuperblockFile| {
            (
                root.cluster.authenticated_fields(),
                &root.cluster.history,
                &root.contents,
                label.layout.roster(),
            ) == (standing.authenticated_fields(), &standing.history, contents, roster)
        };
        let parity = all.iter().map(|it| it.label.layout.roster().parity()).max().unwrap_or(0);
        let is_attested = all.iter().filter(is_same).count() >= all.len().min(parity + 1)
            && all.iter().all(|file| file.superblock.cluster.claimed <= standing.claimed);
        match self.secrecy.is_locked() && self.settings.access.writes() && !is_attested {
            true => Err(needs_key("the nodes' roots differ")),
            false => Ok(()),
        }
    }
}

/// For a process that would have done without the key, had the nodes left no doubt.
pub(crate) fn needs_key(why: &str) -> Error {
    log::warn!("warning: {why}, so this takes the key");
    Error::KeyNeeded
}
