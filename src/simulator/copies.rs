//! Copies of the pool: taken at any moment, mounted on disks of their own and changed, and then used
//! as a source of nodes for the original.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use fastrand::Rng;

use super::disk::bay_path;
use super::media::Media;
use super::site::Site;
use super::world::Bay;
use crate::InodeId;
use crate::cluster::settings::{Access, OpenSettings};
use crate::crypto::{KeyInput, Passphrase};
use crate::error::{Error, Result};
use crate::format::codec::{self, FORMAT_VERSION, Malformed};
use crate::format::files::{SUPERBLOCK_MAGIC, SuperblockFile, parse_superblock};
use crate::format::nodes::NodeId;
use crate::format::pack::PackName;
use crate::format::superblock::Rank;
use crate::node::lock_owner;
use crate::runtime;
use crate::volume::Volume;

/// What the simulator knows of the copy.
#[derive(Default)]
pub(super) struct Copies {
    /// For each node, its bay in the original and its bay in the copy.
    bays: BTreeMap<NodeId, (usize, usize)>,
    /// The rank with which the copy was last closed, and the epochs of its mounts.
    closed_at: Option<Rank>,
    epochs: Vec<u64>,
    /// What the copy's disks held after its last mount.
    contents: Option<Vec<Listing>>,
    /// The original's nodes that have been put back from the copy, with what only the copy made.
    guests: BTreeMap<NodeId, Guest>,
    /// Whether the original may have any node from the copy.
    is_mixed: bool,
}

struct Guest {
    bay: usize,
    generation: u64,
    own_files: Listing,
}

/// Names, with digests of the files.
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

fn is_root(name: &str) -> bool {
    name == "meta/root" || name.contains("-root-")
}

/// The file and the contents of a node's root, unless it is being replaced.
fn root_of(media: &Media) -> Option<(usize, SuperblockFile)> {
    let mut roots = media.names.iter().filter(|(name, _)| name.contains("root"));
    let file = roots.next().filter(|(name, _)| is_root(name) && roots.next().is_none())?;
    let file = (*file.1)?;
    Some((file, parse_superblock(&media.files[file].written).ok()?))
}

impl Site {
    /// Copies the nodes onto new disks, at one moment or one after another.
    pub fn copy_pool(&self, rng: &mut Rng) {
        let (pause, mut bays) = (rng.choice([0, 0, 500, 20_000]).unwrap(), BTreeMap::new());
        for (node, home) in self.homes() {
            bays.insert(node, (home, self.clone_bay(home)));
            if pause > 0 {
                runtime::sleep(Duration::from_micros(rng.u64(..pause)));
            }
        }
        let copies = &mut *self.copies();
        (copies.bays, copies.closed_at, copies.contents) = (bays, None, None);
        copies.epochs.clear();
        self.count("pools copied", 1);
    }

    /// A new disk of the same kind and with the same contents, which is no node of the original.
    pub fn clone_bay(&self, bay: usize) -> usize {
        let mut world = self.world();
        let Bay { ref media, extra_halves, is_remote, is_bucket, .. } = world.bays[bay];
        let media = media.clone();
        world.bays.push(Bay { media, extra_halves, is_remote, is_bucket, ..Bay::default() });
        world.bays.len() - 1
    }

    /// The files in these bays, without the names of holders.
    pub fn contents_of(&self, bays: &[usize]) -> Vec<Listing> {
        let (world, is_lasting) = (self.world(), |name: &str| !name.contains(lock_owner::PREFIX));
        bays.iter().map(|bay| listing(world.bays[*bay].media.as_ref(), is_lasting)).collect()
    }

    fn copy_contents(&self) -> Vec<Listing> {
        let bays = Vec::from_iter(self.copies().bays.values().map(|bays| bays.1));
        self.contents_of(&bays)
    }

    /// Mounts the copy a few times, while the original is not mounted, and spoils its files. That
    /// must not touch the original.
    pub fn try_copy(&self, rng: &mut Rng) {
        let bays = self.copies().bays.clone();
        if bays.is_empty() || self.copies().contents.is_some() {
            return;
        }
        let originals = Vec::from_iter(self.homes().into_values());
        // A look at a bucket makes its late objects land.
        let is_still = self.world().bays.iter().all(|bay| bay.late.is_empty());
        let before = self.contents_of(&originals);
        let name = list_of(&Vec::from_iter(bays.values().map(|bays| bays.1)));
        let mut passphrase = self.world().passphrase.clone();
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
            let spoilt = spoil(&volume, &mut passphrase, rng).and(volume.shut_down());
            self.copies().closed_at = spoilt.is_ok().then(|| cluster.epochs().rank());
            self.count("copies mounted", 1);
        }
        assert!(
            !is_still || before == self.contents_of(&originals),
            "a mount of the copy has changed the original"
        );
        // After this, a power cut changes nothing there.
        for (_, bay) in bays.values() {
            let bay = &mut self.world().bays[*bay];
            bay.media.iter_mut().filter(|_| !bay.is_bucket).for_each(|media| media.cut_power(rng));
        }
        let contents = self.copy_contents();
        self.copies().contents = Some(contents);
    }

    /// Puts the copy's node in place of the original's. False if there is none to be had.
    pub fn put_back_from_copy(&self, node: NodeId) -> bool {
        // Where a quorum may be impaired, it could have gone on without the others in earnest.
        let is_minority = self.rosters().iter().all(|it| 2 * it.parity() <= it.members.len());
        let (copies, home) = (&mut *self.copies(), self.homes().get(&node).copied());
        let Some(&(bay, source)) = copies.bays.get(&node) else { return false };
        let mut world = self.world();
        if !is_minority || home != Some(bay) || world.bays[bay].node != Some(node.get()) {
            return false;
        }
        let media = world.bays[source].media.clone();
        let rank = media.as_ref().and_then(root_of).map(|(_, file)| file.superblock.rank());
        // A running mount puts a root in a bucket before it can notice that all objects are others.
        let keeps_root = !world.bays[bay].is_bucket || world.bays[bay].lock.upgrade().is_none();
        let is_own = |name: &str| {
            let pack = name.strip_prefix("shards/").and_then(PackName::parse);
            is_root(name) && keeps_root
                || pack.is_some_and(|pack| copies.epochs.contains(&pack.epoch))
        };
        let own_files = listing(media.as_ref(), is_own);
        let place = &mut world.bays[bay];
        place.replace(media);
        place.recover();
        if rank.is_some() && rank == copies.closed_at && place.late.is_empty() {
            copies.guests.insert(node, Guest { bay, generation: place.generation, own_files });
        }
        copies.is_mixed = true;
        true
    }

    /// The node is about to suffer something else, or has been dealt with by the operator.
    pub fn forget_guest(&self, node: NodeId) {
        self.copies().guests.remove(&node);
    }

    /// Until the operator has chosen, the copy's nodes keep all that is theirs. Its disks always do.
    pub fn check_copy_untouched(&self) {
        let contents = self.copy_contents();
        let (copies, world) = (self.copies(), self.world());
        let is_untouched = copies.contents.as_ref().is_none_or(|before| *before == contents);
        assert!(is_untouched, "a mount of the original has changed the copy");
        for (node, Guest { bay, generation, own_files }) in &copies.guests {
            let bay = &world.bays[*bay];
            let now = listing(bay.media.as_ref(), |name| own_files.contains_key(name));
            let is_kept = bay.generation != *generation || now == *own_files;
            assert!(is_kept, "node {node} from the copy has been written to");
        }
    }

    /// The operator gives up the copy's state, after checking that it is still there.
    pub fn give_up_copy(&self) {
        self.check_copy_untouched();
        let copies = &mut *self.copies();
        copies.guests.clear();
        copies.closed_at = None;
        self.count("choices", 1);
    }

    pub fn is_mixed_with_copy(&self) -> bool {
        self.copies().is_mixed
    }

    /// The volume has been made whole, so every node has its own root again.
    pub fn note_unmixed(&self) {
        self.copies().is_mixed = false;
    }

    /// Flips a bit in a node's root as if before its digest was made. False unless most other nodes
    /// are sure to have the root as it was.
    pub fn flip_root(&self, node: NodeId, rng: &mut Rng) -> bool {
        let (homes, impaired) = (self.homes(), self.impaired());
        let is_minority = self.rosters().iter().all(|it| 2 * it.parity() < it.members.len());
        let mut world = self.world();
        let root = |bay: &usize| root_of(world.bays[*bay].media.as_ref()?);
        let Some((bay, (file, sound))) = homes.get(&node).and_then(|bay| Some((*bay, root(bay)?)))
        else {
            return false;
        };
        let mut others = homes.iter().filter(|(other, _)| !impaired.contains(**other));
        if !is_minority
            || !others
                .all(|(_, bay)| root(bay).is_some_and(|it| it.1.superblock == sound.superblock))
        {
            return false;
        }
        let content = &mut world.bays[bay].media.as_mut().unwrap().files[file];
        let mut payload = codec::unwrap(SUPERBLOCK_MAGIC, &content.written).unwrap().1.to_vec();
        let (share, bit) = (rng.f64(), 1 << rng.u8(..8));
        let at = (payload.len() as f64 * share) as usize;
        payload[at] ^= bit;
        let flipped = codec::wrap_as(FORMAT_VERSION, SUPERBLOCK_MAGIC, &[&payload]);
        // That is how a later release looks, and the volume is refused on purpose.
        if matches!(parse_superblock(&flipped), Err(Malformed::Feature(_))) {
            return false;
        }
        content.rot(|bytes| bytes.clone_from(&flipped));
        true
    }
}

/// Makes a state that the original's users would not know.
pub(super) fn spoil(
    volume: &Volume,
    passphrase: &mut Option<Passphrase>,
    rng: &mut Rng,
) -> Result<()> {
    volume.truncate(volume.lookup(InodeId::ROOT, "beacon")?.id, 0)?;
    let id = volume.create_file(InodeId::ROOT, format!("trial-{}", rng.u64(..)), 0o644)?.id;
    volume.write(id, 0, &vec![7; rng.usize(1..9000)])?;
    if let Some(old) = passphrase.as_ref().filter(|_| rng.u8(..3) == 0) {
        let new = Passphrase::new(b"the copy's").unwrap();
        volume.store().passphrase().set_passphrase(old, &new)?;
        *passphrase = Some(new);
    }
    Ok(())
}
