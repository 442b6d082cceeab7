//! Listings of a directory that keeps growing.

use std::fs::{self, File};

use rustix::fs::Dir;

use super::small_volume;

const NAMES: usize = 600;

/// Reads up to `limit` names and shows each to `visit`. Returns them, each with the position after
/// it.
fn read(listing: &mut Dir, limit: usize, mut visit: impl FnMut(&str)) -> Vec<(String, i64)> {
    let entries = listing.map(Result::unwrap);
    let names = entries.map(|entry| (entry.file_name().to_str().unwrap().into(), entry.offset()));
    let names = names.filter(|(name, _): &(String, i64)| !name.starts_with('.'));
    names.take(limit).inspect(|(name, _)| visit(name)).collect()
}

#[test]
fn each_listing_ends_where_the_directory_did_when_it_began() {
    let rig = small_volume("");
    (0..NAMES).for_each(|index| drop(File::create(rig.at(format!("{index:0>100}"))).unwrap()));
    let open = || Dir::new(File::open(&rig.mnt).unwrap()).unwrap();
    let link = |name: &str| fs::hard_link(rig.at(name), rig.at(format!("x{name}"))).unwrap();
    let (mut early, mut late) = (open(), open());

    let mut first = read(&mut early, NAMES / 2, link);
    let mut second = read(&mut late, 1, |_| ());
    first.extend(read(&mut early, 3 * NAMES, link));
    second.extend(read(&mut late, 3 * NAMES, |_| ()));
    assert_eq!((first.len(), second.len()), (NAMES, NAMES + NAMES / 2));
    assert_eq!(first, second[..NAMES]);

    early.seek(first[9].1).unwrap();
    assert_eq!(read(&mut early, 3 * NAMES, |_| ()), first[10..]);
    early.seek(second[NAMES].1).unwrap();
    assert_eq!(read(&mut early, 1, |_| ()), second[NAMES + 1..][..1]);

    late.rewind();
    let rename = |name: &str| fs::rename(rig.at(name), rig.at(format!("y{name}"))).unwrap();
    assert_eq!(read(&mut late, 3 * NAMES, rename).len(), 2 * NAMES);
}
