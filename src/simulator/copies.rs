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
use crate::crypto::{Key, Passphrase};
use crate::error::{Error, Result};
use crate::format::codec::{self, FORMAT_VERSION, Malformed};
use crate::format::files::{ROOT_MAGIC, RootFile, parse_root};
use crate::format::nodes::NodeId;
use crate::format::pack::PackName;
use crate::format::root::Rank;
use crate::runtime;
use crate::store::{Access, Settings};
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
type Listing = BTreeMap<String, [u8; 8]>;

fn listing(media: Option<&Media>, is_wanted: impl Fn(&str) -> bool) -> Listing {
    let files = media.iter().flat_map(|media| {
        let digest = |file: usize| codec::digest(&media.files[file].written);
        media.names.iter().filter_map(move |(name, file)| Some((name.clone(), digest((*file)?))))
    });
    files.filter(|(name, _)| is_wanted(name)).collect()
}

fn is_root(name: &str) -> bool {
    name == "meta/root" || name.contains("-root-")
}

/// The file and the contents of a node's root, unless it is being replaced.
fn root_of(media: &Media) -> Option<(usize, RootFile)> {
    let mut roots = media.names.iter().filter(|(name, _)| name.contains("root"));
    let file = roots.next().filter(|(name, _)| is_root(name) && roots.next().is_none())?;
    let file = (*file.1)?;
    Some((file, parse_root(&media.files[file].written).ok()?))
}

impl Site {
    /// Copies the nodes onto new disks, at one moment or one after another.
    pub fn copy_pool(&self, rng: &mut Rng) {
        let (pause, mut bays) = (rng.choice([0, 0, 500, 20_000]).unwrap(), BTreeMap::new());
        for (node, home) in self.homes() {
            let mut world = self.world();
            let Bay { media, extra_halves, is_remote, is_bucket, .. } = &world.bays[home];
            let (media, extra_halves) = (media.clone(), *extra_halves);
            let (is_remote, is_bucket) = (*is_remote, *is_bucket);
            world.bays.push(Bay { media, extra_halves, is_remote, is_bucket, ..Bay::default() });
            bays.insert(node, (home, world.bays.len() - 1));
            drop(world);
            if pause > 0 {
                runtime::sleep(Duration::from_micros(rng.u64(..pause)));
            }
        }
        let copies = &mut *self.copies();
        (copies.bays, copies.closed_at, copies.contents) = (bays, None, None);
        copies.epochs.clear();
        self.count("pools copied", 1);
    }

    fn copy_contents(&self) -> Vec<Listing> {
        let (copies, world) = (self.copies(), self.world());
        copies
            .bays
            .values()
            .map(|bays| listing(world.bays[bays.1].media.as_ref(), |_| true))
            .collect()
    }

    /// Mounts the copy a few times, while the original is not mounted, and spoils its files. That
    /// must not touch the original.
    pub fn try_copy(&self, rng: &mut Rng) {
        let bays = self.copies().bays.clone();
        if bays.is_empty() || self.copies().contents.is_some() {
            return;
        }
        let originals = || {
            let world = self.world();
            let own = world.bays.iter().filter(|bay| bay.node.is_some() && bay.late.is_empty());
            own.map(|bay| listing(bay.media.as_ref(), |_| true)).collect::<Vec<_>>()
        };
        // A look at a bucket makes its late objects land.
        let is_still = self.world().bays.iter().all(|bay| bay.late.is_empty());
        let before = originals();
        let paths = Vec::from_iter(bays.values().map(|bays| bay_path(bays.1).into_os_string()));
        let name = PathBuf::from(paths.join(":".as_ref()));
        let mut passphrase = self.world().passphrase.clone();
        for _ in 0..rng.u8(1..4) {
            let mut settings = Settings { force: true, ..self.settings(Access::Write) };
            let key = passphrase.as_ref().map_or(Key::None, Key::Given);
            let mut opened = self.open_as(&name, settings, key);
            if matches!(opened, Err(Error::SeveralStates { .. })) {
                settings.choice = rng.choice(bays.keys()).copied();
                opened = self.open_as(&name, settings, key);
            }
            let Ok(volume) = opened else { break };
            let members = volume.store().members();
            if members.layout().paths().any(|path| !paths.iter().any(|own| own == path)) {
                assert!(
                    members.layout().off_limits().is_empty(),
                    "a copy uses the original's nodes"
                );
            }
            self.copies().epochs.extend(members.own_epoch());
            let spoilt = spoil(&volume, &mut passphrase, rng).and(volume.shut_down());
            self.copies().closed_at = spoilt.is_ok().then(|| members.rank());
            self.count("copies mounted", 1);
        }
        assert!(!is_still || before == originals(), "a mount of the copy has changed the original");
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
        let rank = media.as_ref().and_then(root_of).map(|(_, file)| file.root.rank());
        let is_own = |name: &str| {
            let pack = name.strip_prefix("shards/").and_then(PackName::parse);
            is_root(name) || pack.is_some_and(|pack| copies.epochs.contains(&pack.epoch))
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
            || !others.all(|(_, bay)| root(bay).is_some_and(|it| it.1.root == sound.root))
        {
            return false;
        }
        let content = &mut world.bays[bay].media.as_mut().unwrap().files[file];
        let mut payload = codec::unwrap(ROOT_MAGIC, &content.written).unwrap().1.to_vec();
        let (share, bit) = (rng.f64(), 1 << rng.u8(..8));
        let at = (payload.len() as f64 * share) as usize;
        payload[at] ^= bit;
        let flipped = codec::wrap_as(FORMAT_VERSION, ROOT_MAGIC, &[&payload]);
        // That is how a later release looks, and the volume is refused on purpose.
        if matches!(parse_root(&flipped), Err(Malformed::Feature(_))) {
            return false;
        }
        content.rot(|bytes| bytes.clone_from(&flipped));
        true
    }
}

/// Makes a state that the original's users would not know.
fn spoil(volume: &Volume, passphrase: &mut Option<Passphrase>, rng: &mut Rng) -> Result<()> {
    volume.truncate(volume.lookup(InodeId::ROOT, "beacon")?.id, 0)?;
    let id = volume.create_file(InodeId::ROOT, format!("trial-{}", rng.u64(..)), 0o644)?.id;
    volume.write(id, 0, &vec![7; rng.usize(1..9000)])?;
    if let Some(old) = passphrase.as_ref().filter(|_| rng.u8(..3) == 0) {
        let new = Passphrase::new(b"the copy's").unwrap();
        volume.store().set_passphrase(old, &new)?;
        *passphrase = Some(new);
    }
    Ok(())
}
