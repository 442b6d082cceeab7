//! The estimated checkpoint size, against records that do not compress. The reserve follows that
//! estimate, so a full volume can delete only if it is an upper bound.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::time::UNIX_EPOCH;

use super::*;
use crate::crypto::Passphrase;
use crate::volume::{AttributeUpdate, NewInode, XattrMode};

/// A run's first filter and index, which the reserve's slack covers.
const RUN_OVERHEAD_BYTES: u64 = 1024;

/// Makes a file of some kind under a name, with as much noise as that kind can hold.
type Maker = fn(&Volume, &OsString, &mut Rng) -> Result<()>;

/// Each kind, with the length of its names and the number of files that fill several blocks.
const KINDS: [(&str, Maker, usize, usize); 7] = [
    ("short names", |volume, name, rng| with_odd_stat(volume, name, rng).map(drop), 4, 500),
    ("long names", |volume, name, rng| with_odd_stat(volume, name, rng).map(drop), 255, 500),
    ("links", symlink, 255, 60),
    ("tiny attributes", |volume, name, rng| with_xattrs(volume, name, rng, (4, 0)), 4, 100),
    ("long attributes", |volume, name, rng| with_xattrs(volume, name, rng, (250, 3000)), 4, 20),
    ("whole blocks", |volume, name, rng| with_xattrs(volume, name, rng, (250, 32_600)), 4, 4),
    ("shared extents", with_scattered_extents, 4, 40),
];

/// Any bytes that a name may have.
fn noise(rng: &mut Rng, len: usize) -> Vec<u8> {
    std::iter::repeat_with(|| rng.u8(1..)).filter(|byte| *byte != b'/').take(len).collect()
}

fn name_of(number: usize, len: usize) -> OsString {
    OsString::from_vec(noise(&mut Rng::with_seed(number as u64), len))
}

fn with_odd_stat(volume: &Volume, name: &OsString, rng: &mut Rng) -> Result<InodeId> {
    let (uid, gid) = (rng.u32(..), rng.u32(..));
    let new = NewInode { uid, gid, ..NewInode::with_mode(libc::S_IFREG | rng.u32(..0o1000)) };
    let id = volume.create_inode(InodeId::ROOT, name, new)?.id;
    runtime::sleep(Duration::from_nanos(rng.u64(..1000)));
    let mut time =
        || Some(UNIX_EPOCH + Duration::new(rng.u64(..1 << 62), rng.u32(..1_000_000_000)));
    let (accessed, modified, size) = (time(), time(), Some(rng.u64(..1 << 60)));
    let update = AttributeUpdate { accessed, modified, size, ..AttributeUpdate::default() };
    volume.set_attributes(id, update).map(|_| id)
}

fn symlink(volume: &Volume, name: &OsString, rng: &mut Rng) -> Result<()> {
    let target = noise(rng, 4000);
    let new = NewInode { target: &target, ..NewInode::with_mode(libc::S_IFLNK | 0o777) };
    volume.create_inode(InodeId::ROOT, name, new).map(drop)
}

fn with_xattrs(
    volume: &Volume,
    name: &OsString,
    rng: &mut Rng,
    (name_len, value_len): (usize, usize),
) -> Result<()> {
    let id = with_odd_stat(volume, name, rng)?;
    (0..6).try_for_each(|_| {
        let name = [b"user.", &noise(rng, name_len)[..]].concat();
        volume.set_xattr(id, &name, &content(rng.usize(..), value_len), XattrMode::Set)
    })
}

/// Each extent lies far from the last, and cuts two more counts out of the bytes that it shares.
fn with_scattered_extents(volume: &Volume, name: &OsString, rng: &mut Rng) -> Result<()> {
    let id = with_odd_stat(volume, name, rng)?;
    volume.write(id, 0, &content(0, 8 * KIB))?;
    (0..20).try_for_each(|_| {
        let (from, to) = (rng.u64(..4 << 10), rng.u64(1 << 20..1 << 60));
        volume.copy_range((id, from), (id, to), rng.u64(1..4 << 10)).map(drop)
    })
}

fn encrypted(capacity_bytes: usize) -> Testbed {
    Testbed::new((3, 1), capacity_bytes, CodeKind::Rs, Rng::with_seed(0), |machine| {
        machine.passphrase = Passphrase::new(b"sesame");
    })
}

#[test]
fn the_estimate_bounds_a_run_of_records_that_do_not_compress() {
    for (kind, make, name_len, count) in KINDS {
        simulate(0, move || {
            let (testbed, mut rng) = (encrypted(64 << 20), Rng::with_seed(0));
            let volume = testbed.open(Access::Write).unwrap();
            let check_bound = |when: &str| {
                let (estimate, bytes) =
                    (volume.metadata().read().checkpoint_bytes(), run_bytes(&volume));
                println!("{kind}, {when}: {bytes} of {estimate}");
                assert!(bytes <= estimate + RUN_OVERHEAD_BYTES, "{kind}, {when}");
            };
            (0..count).for_each(|it| make(&volume, &name_of(it, name_len), &mut rng).unwrap());
            check_bound("live");
            // The keys of old records are longer, and share less the more versions there are.
            for number in 0..count {
                if number % count.div_ceil(20) == 0 {
                    volume.create_snapshot(number.to_string().as_ref(), UNIX_EPOCH).unwrap();
                }
                volume.remove_file(InodeId::ROOT, name_of(number, name_len)).unwrap();
            }
            check_bound("old");
        });
    }
}

/// The length of one run of all records.
fn run_bytes(volume: &Volume) -> u64 {
    let mut engine = volume.metadata().engine().clone();
    let merged = engine.lsm_mut().freeze().merge_all().finish(&crate::lsm::MemoryStorage).unwrap();
    engine.lsm().runs().with_merged(&merged).unwrap().inline_bytes()
}

#[test]
fn a_volume_that_is_full_of_such_records_deletes_them_one_sync_at_a_time() {
    for (kind, make, name_len, _) in KINDS {
        simulate(0, move || {
            let capacity_bytes = if kind == "whole blocks" { 2400 } else { 400 } * KIB;
            let (testbed, mut rng) = (encrypted(capacity_bytes), Rng::with_seed(0));
            let mut fill_up = |volume: &Volume| {
                let refusal =
                    |it| Some((it, make(volume, &name_of(it, name_len), &mut rng).err()?));
                let refused = (0..).find_map(refusal);
                let Some((count, Error::NoSpace)) = refused else { panic!("{kind}: {refused:?}") };
                let _ = volume.remove_file(InodeId::ROOT, name_of(count, name_len));
                volume.sync().map(|()| count).unwrap()
            };
            let admin = open(&testbed);
            let count = fill_up(&admin.volume);
            cut_power(&testbed, admin);
            let admin = open(&testbed);
            for number in 0..count {
                let removed = admin.volume.remove_file(InodeId::ROOT, name_of(number, name_len));
                let synced = removed.and_then(|()| admin.volume.sync());
                synced.unwrap_or_else(|error| panic!("{kind}, {number} of {count}: {error}"));
            }
            let again = fill_up(&admin.volume);
            assert!(count > 0 && again >= count * 3 / 4, "{kind}: {again} of {count}");
            assert_eq!(admin.status().state, VolumeHealth::Healthy);
            admin.close().unwrap();
        });
    }
}
