//! Copies of the pool. A copy is taken at any moment, mounted on disks of its own and changed
//! there. Its nodes are then put in place of the original's, as by a careless restore from a
//! backup. This file also flips bits in superblocks, which is the other way for nodes to disagree
//! about the state.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use fastrand::Rng;

use super::disk::bay_path;
use super::machine::Bay;
use super::media::Media;
use super::testbed::Testbed;
use crate::InodeId;
use crate::cluster::settings::{Access, OpenSettings};
use crate::crypto::{KeyInput, NewKey, Passphrase};
use crate::error::{Error, Result};
use crate::format::codec::{self, FORMAT_VERSION, Malformed};
use crate::format::files::{SUPERBLOCK_MAGIC, SuperblockFile, parse_superblock};
use crate::format::nodes::NodeId;
use crate::format::pack::PackName;
use crate::format::superblock::Rank;
use crate::node::lock_owner;
use crate::runtime::{self, Instant};
use crate::store::KeyChange;
use crate::volume::Volume;

/// What the simulator knows of the copy.
#[derive(Default)]
pub(super) struct Copies {
    /// For each node, its bay in the original and its bay in the copy.
    bays: BTreeMap<NodeId, (usize, usize)>,
    /// The rank with which the copy was last closed.
    closed_at: Option<Rank>,
    /// The epochs of the copy's mounts.
    epochs: Vec<u64>,
    /// What the copy's disks held after its last mount.
    contents: Option<Vec<Listing>>,
    /// The original's nodes that have been replaced by the copy's.
    copied_nodes: BTreeMap<NodeId, CopiedNode>,
    /// Whether the original may have any node from the copy.
    is_mixed: bool,
}

/// A node of the copy that lies in a bay of the original.
struct CopiedNode {
    bay: usize,
    generation: u64,
    /// The files that only the copy has written. The original must leave them alone.
    own_files: Listing,
}

/// The names of files, each with a digest of its bytes.
pub(super) type Listing = BTreeMap<String, [u8; 8]>;

fn listing(media: Option<&Media>, is_wanted: impl Fn(&str) -> bool) -> Listing {
    let files = media.iter().flat_map(|media| {
        let digest = |file: usize| codec::digest(&media.files[file].written);
        media.names.iter().filter_map(move |(name, file)| Some((name.clone(), digest((*file)?))))
    });
    files.filter(|(name, _)| is_wanted(name)).collect()
}

/// The name of the volume whose nodes lie in these bays.
pub(super) fn list_of(bays: &[usize]) -> PathBuf {
    Vec::from_iter(bays.iter().map(|bay| bay_path(*bay).into_os_string())).join(":".as_ref()).into()
}

fn is_superblock(name: &str) -> bool {
    name == "meta/root" || name.contains("-root-")
}

/// A node's superblock, with the index of its file. Returns `None` while it is being replaced.
fn superblock_of(media: &Media) -> Option<(usize, SuperblockFile)> {
    let mut superblocks = media.names.iter().filter(|(name, _)| name.contains("root"));
    let file = superblocks
        .next()
        .filter(|(name, _)| is_superblock(name) && superblocks.next().is_none())?;
    let file = (*file.1)?;
    Some((file, parse_superblock(&media.files[file].written).ok()?))
}

/// Whether a node has an intact superblock, even if that is being replaced.
fn has_superblock(media: &Media) -> bool {
    let files = media.names.iter().filter(|(name, _)| is_superblock(name));
    let is_intact = |file: usize| parse_superblock(&media.files[file].written).is_ok();
    files.filter_map(|(_, file)| *file).any(is_intact)
}

impl Testbed {
    /// Copies the nodes onto new disks, at one moment or one after another.
    pub fn copy_pool(&self, rng: &mut Rng) {
        let (pause, mut bays) = (rng.choice([0, 0, 500, 20_000]).unwrap(), BTreeMap::new());
        for (node, node_bay) in self.node_bays() {
            bays.insert(node, (node_bay, self.clone_bay(node_bay)));
            if pause > 0 {
                runtime::sleep(Duration::from_micros(rng.u64(..pause)));
            }
        }
        let copies = &mut *self.copies();
        (copies.bays, copies.closed_at, copies.contents) = (bays, None, None);
        copies.epochs.clear();
        self.count("pools copied", 1);
    }

    /// Adds a bay of the same kind and with the same contents, and returns its index. It counts as
    /// no node of the original.
    pub fn clone_bay(&self, bay: usize) -> usize {
        let mut machine = self.machine();
        let Bay { ref media, extra_halves, is_remote, is_bucket, .. } = machine.bays[bay];
        let media = media.clone();
        machine.bays.push(Bay { media, extra_halves, is_remote, is_bucket, ..Bay::default() });
        machine.bays.len() - 1
    }

    /// The files in these bays, except for the writer lock's owner files.
    pub fn contents_of(&self, bays: &[usize]) -> Vec<Listing> {
        let (machine, is_lasting) =
            (self.machine(), |name: &str| !name.contains(lock_owner::PREFIX));
        bays.iter().map(|bay| listing(machine.bays[*bay].media.as_ref(), is_lasting)).collect()
    }

    fn copy_contents(&self) -> Vec<Listing> {
        let bays = Vec::from_iter(self.copies().bays.values().map(|bays| bays.1));
        self.contents_of(&bays)
    }

    /// Whether some node can be read both in the copy and at its old place in the original. Only
    /// that tells a copy from nodes that have been moved, and those rightly join the others.
    fn has_twin(&self, bays: &BTreeMap<NodeId, (usize, usize)>) -> bool {
        let (node_bays, machine) = (self.node_bays(), self.machine());
        let is_readable = |bay: &Bay| {
            !bay.unplugged
                && bay.stalled_until <= Instant::now()
                && !matches!(bay.failing, Some((libc::EIO, _)))
                && bay.media.as_ref().is_some_and(has_superblock)
        };
        bays.iter().any(|(node, &(bay, copy))| {
            node_bays.get(node) == Some(&bay)
                && is_readable(&machine.bays[bay])
                && is_readable(&machine.bays[copy])
        })
    }

    /// Mounts and changes the copy a few times, while the original is not mounted. Asserts that
    /// this leaves the original untouched.
    pub fn try_copy(&self, rng: &mut Rng) {
        let bays = self.copies().bays.clone();
        if bays.is_empty() || self.copies().contents.is_some() {
            return;
        }
        let originals = Vec::from_iter(self.node_bays().into_values());
        // A stalled `PUT` of the last mount may yet become a delayed one.
        while self.machine().calls_are_stalled() {
            runtime::sleep(Duration::from_millis(300));
        }
        if !self.has_twin(&bays) {
            return;
        }
        // Any call on a bucket applies its delayed `PUT`s, so then even a probe changes its files.
        let is_still = self.machine().bays.iter().all(|bay| bay.delayed_puts.is_empty());
        let before = self.contents_of(&originals);
        let name = list_of(&Vec::from_iter(bays.values().map(|bays| bays.1)));
        let mut passphrase = self.machine().passphrase.clone();
        for _ in 0..rng.u8(1..4) {
            let mut settings = OpenSettings { force: true, ..self.settings(Access::Write) };
            let key = passphrase.as_ref().map_or(KeyInput::None, KeyInput::Given);
            let mut opened = self.open_as(&name, settings, key);
            if matches!(opened, Err(Error::SeveralStates { .. })) {
                settings.chosen_node = rng.choice(bays.keys()).copied();
                opened = self.open_as(&name, settings, key);
            }
            let Ok(volume) = opened else { break };
            let cluster = volume.store().cluster();
            self.copies().epochs.extend(cluster.epochs().own_epoch());
            let diverged = diverge(&volume, &mut passphrase, rng).and(volume.shut_down());
            self.copies().closed_at = diverged.is_ok().then(|| cluster.epochs().rank());
            self.count("copies mounted", 1);
        }
        assert!(
            !is_still || before == self.contents_of(&originals),
            "a mount of the copy has changed the original"
        );
        // The copy's disks lose what is unsynced now, so that no later power cut changes them.
        for (_, bay) in bays.values() {
            let bay = &mut self.machine().bays[*bay];
            bay.media.iter_mut().filter(|_| !bay.is_bucket).for_each(|media| media.cut_power(rng));
        }
        let contents = self.copy_contents();
        self.copies().contents = Some(contents);
    }

    /// Puts the copy's node in place of the original's. Returns false if that is not possible or
    /// not fair.
    pub fn put_back_from_copy(&self, node: NodeId) -> bool {
        // If as many nodes as a quorum may be impaired, the copy's nodes could rightly pass for the
        // original, which has gone on without the others.
        let is_minority = self.rosters().iter().all(|it| 2 * it.parity() <= it.members.len());
        let (copies, node_bay) = (&mut *self.copies(), self.node_bays().get(&node).copied());
        let Some(&(bay, source)) = copies.bays.get(&node) else { return false };
        let mut machine = self.machine();
        if !is_minority || node_bay != Some(bay) || machine.bays[bay].node != Some(node.get()) {
            return false;
        }
        let media = machine.bays[source].media.clone();
        let rank = media.as_ref().and_then(superblock_of).map(|(_, file)| file.superblock.rank());
        // A running mount stores a superblock in a bucket before it can notice that the objects
        // there have been exchanged.
        let keeps_superblock =
            !machine.bays[bay].is_bucket || machine.bays[bay].lock.upgrade().is_none();
        let is_own = |name: &str| {
            let pack = name.strip_prefix("shards/").and_then(PackName::parse);
            is_superblock(name) && keeps_superblock
                || pack.is_some_and(|pack| copies.epochs.contains(&pack.epoch))
        };
        let own_files = listing(media.as_ref(), is_own);
        let place = &mut machine.bays[bay];
        place.replace(media);
        place.recover();
        if rank.is_some() && rank == copies.closed_at && place.delayed_puts.is_empty() {
            copies
                .copied_nodes
                .insert(node, CopiedNode { bay, generation: place.generation, own_files });
        }
        copies.is_mixed = true;
        true
    }

    /// Stops checking the copy's files on a node, because the node is about to have another fault
    /// or has been dealt with by the operator.
    pub fn forget_copied_node(&self, node: NodeId) {
        self.copies().copied_nodes.remove(&node);
    }

    /// Asserts that the copy's own disks are unchanged. So are the copy's files on the original's
    /// disks, until the operator has chosen a state.
    pub fn check_copy_untouched(&self) {
        let contents = self.copy_contents();
        let (copies, machine) = (self.copies(), self.machine());
        let is_untouched = copies.contents.as_ref().is_none_or(|before| *before == contents);
        assert!(is_untouched, "a mount of the original has changed the copy");
        for (node, CopiedNode { bay, generation, own_files }) in &copies.copied_nodes {
            let bay = &machine.bays[*bay];
            let now = listing(bay.media.as_ref(), |name| own_files.contains_key(name));
            let is_kept = bay.generation != *generation || now == *own_files;
            assert!(is_kept, "node {node} from the copy has been written to");
        }
    }

    /// Notes that the operator gives up the copy's state, after checking that it is still there.
    pub fn give_up_copy(&self) {
        self.check_copy_untouched();
        let copies = &mut *self.copies();
        copies.copied_nodes.clear();
        copies.closed_at = None;
        self.count("choices", 1);
    }

    pub fn is_mixed_with_copy(&self) -> bool {
        self.copies().is_mixed
    }

    /// Notes that the volume has been fully repaired, so no node has the copy's superblock any
    /// more.
    pub fn note_unmixed(&self) {
        self.copies().is_mixed = false;
    }

    /// Flips a bit in a node's superblock, as if before its digest was computed. Does nothing and
    /// returns false unless most other nodes are sure to have the right superblock.
    pub fn flip_superblock(&self, node: NodeId, rng: &mut Rng) -> bool {
        let (node_bays, impaired) = (self.node_bays(), self.impaired());
        let is_minority = self.rosters().iter().all(|it| 2 * it.parity() < it.members.len());
        let mut machine = self.machine();
        let superblock = |bay: &usize| superblock_of(machine.bays[*bay].media.as_ref()?);
        let Some((bay, (file, intact))) =
            node_bays.get(&node).and_then(|bay| Some((*bay, superblock(bay)?)))
        else {
            return false;
        };
        let mut others = node_bays.iter().filter(|(other, _)| !impaired.contains(**other));
        if !is_minority
            || !others.all(|(_, bay)| {
                superblock(bay).is_some_and(|it| it.1.superblock == intact.superblock)
            })
        {
            return false;
        }
        let content = &mut machine.bays[bay].media.as_mut().unwrap().files[file];
        let mut payload = codec::unwrap(SUPERBLOCK_MAGIC, &content.written).unwrap().1.to_vec();
        let (share, bit) = (rng.f64(), 1 << rng.u8(..8));
        let at = (payload.len() as f64 * share) as usize;
        payload[at] ^= bit;
        let flipped = codec::wrap_as(FORMAT_VERSION, SUPERBLOCK_MAGIC, &[&payload]);
        // An unknown feature looks like the work of a later release, and the volume is then refused
        // on purpose.
        if matches!(parse_superblock(&flipped), Err(Malformed::Feature(_))) {
            return false;
        }
        content.rot(|bytes| bytes.clone_from(&flipped));
        true
    }
}

/// Changes the volume, and perhaps its passphrase, into a state that the original's users would not
/// accept.
pub(super) fn diverge(
    volume: &Volume,
    passphrase: &mut Option<Passphrase>,
    rng: &mut Rng,
) -> Result<()> {
    volume.truncate(volume.lookup(InodeId::ROOT, "shared")?.id, 0)?;
    let id = volume.create_file(InodeId::ROOT, format!("trial-{}", rng.u64(..)), 0o644)?.id;
    volume.write(id, 0, &vec![7; rng.usize(1..9000)])?;
    if let Some(old) = passphrase.as_ref().filter(|_| rng.u8(..3) == 0) {
        let new = Passphrase::new(b"the copy's").unwrap();
        volume.store().passphrase().change(old, &KeyChange::Replace(NewKey::typed(&new)))?;
        *passphrase = Some(new);
    }
    Ok(())
}
