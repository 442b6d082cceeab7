//! Unwraps an encrypted volume's key from its superblocks, with the user's passphrase.
//!
//! Every superblock holds the key, wrapped under each passphrase of its time. Only the passphrases
//! of the newest authentic superblock count. The slots are tried one at a time, and each only once
//! however many nodes have it. These functions do no I/O and take no lock.

use std::cmp::Reverse;

use itertools::Itertools;

use super::conflict::{StateConflict, name_nodes};
use crate::crypto::{Encryption, KeyInput, Passphrase, VolumeKey};
use crate::error::{Error, Result};
use crate::format::election::{CandidateState, Election};
use crate::format::encryption::WrappedKey;
use crate::format::files::SuperblockFile;
use crate::format::label::VolumeId;
use crate::format::nodes::NodeId;
use crate::node::discovery::probe::FoundNode;

/// Unlocks the state that wins the election among `nodes`.
///
/// A node from a copy may have the key under another passphrase. So where the user has a choice of
/// states, a passphrase that opens only a losing state is not called wrong.
pub(super) fn unlock_elected(
    volume: VolumeId,
    nodes: &[&FoundNode],
    chosen_node: Option<NodeId>,
    key: KeyInput,
) -> Result<Encryption> {
    let files = Vec::from_iter(nodes.iter().filter_map(|found| found.superblock.as_ref()));
    let Some(election) = Election::run(&files, chosen_node) else {
        return unlock(volume, nodes, key);
    };
    let unlock_state = |state: &CandidateState| {
        let is_of_state = |found: &&FoundNode| {
            !state.diverged.contains(found.node) && found.rank() <= Some(state.cluster_state().rank)
        };
        unlock(volume, &Vec::from_iter(nodes.iter().copied().filter(is_of_state)), key)
    };
    match unlock_state(&election.winner) {
        Err(Error::WrongKey)
            if (election.is_contested || chosen_node.is_some())
                && election.candidates.iter().any(|state| unlock_state(state).is_ok()) =>
        {
            let states = format!(
                "{}; the state on {} has another passphrase than the one that was given",
                StateConflict::of(&election),
                name_nodes(election.winner.nodes)
            );
            Err(Error::SeveralStates { states })
        }
        unlocked => unlocked,
    }
}

/// Matches what the user has given with what the labels say. The volume counts as encrypted if any
/// one label says so. Otherwise a forged node could pass an unencrypted volume off as this one.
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

/// Unwraps the key, if `passphrase` opens a slot of the newest authentic superblock. A node that
/// was away may have a slot that has since been changed or removed, which no longer counts.
fn unwrap_newest(
    volume: VolumeId,
    nodes: &[&FoundNode],
    passphrase: &Passphrase,
) -> Result<VolumeKey> {
    let corrupt = || Error::Corrupt { what: "superblock" };
    let files = nodes.iter().filter_map(|found| found.superblock.as_ref());
    let files = Vec::from_iter(files.sorted_by_key(|file| Reverse(file.superblock.rank())));
    let mut tried = Vec::new();
    for wrapped in files.iter().flat_map(|file| wrapped_keys(file)) {
        if tried.contains(&wrapped) {
            continue;
        }
        tried.push(wrapped);
        let Some(key) = passphrase.unwrap(volume, wrapped).map_err(Error::Short)? else { continue };
        let newest = files.iter().find(|file| key.authenticates(file)).ok_or_else(corrupt)?;
        if wrapped_keys(newest).any(|it| it == wrapped) {
            return Ok(key);
        }
    }
    Err(if tried.is_empty() { corrupt() } else { Error::WrongKey })
}

fn wrapped_keys(file: &SuperblockFile) -> impl Iterator<Item = &WrappedKey> {
    file.superblock.contents.keys.iter().flat_map(|slots| slots.iter()).map(|slot| &slot.key)
}

/// Whether a process without the key may copy `newest` to other nodes. It cannot tell a forged
/// superblock from an authentic one, so more than r of `all` must agree with it, or all of them.
pub(super) fn is_attested(newest: &SuperblockFile, all: &[&SuperblockFile]) -> bool {
    let ours = &newest.superblock;
    let agrees = |file: &&&SuperblockFile| {
        let theirs = &file.superblock;
        theirs.cluster.authenticated_fields() == ours.cluster.authenticated_fields()
            && theirs.cluster.history == ours.cluster.history
            && theirs.cluster.offline == ours.cluster.offline
            && theirs.contents == ours.contents
            && file.label.layout.roster() == newest.label.layout.roster()
    };
    let parity = all.iter().map(|file| file.label.layout.roster().parity()).max().unwrap_or(0);
    all.iter().filter(agrees).count() >= all.len().min(parity + 1)
        && all.iter().all(|file| file.superblock.cluster.claimed <= ours.cluster.claimed)
}

/// Logs `why` a command needs the key after all, though it usually does without, and returns the
/// error.
pub(crate) fn needs_key(why: &str) -> Error {
    log::warn!("warning: {why}, so this needs the key");
    Error::KeyNeeded
}
