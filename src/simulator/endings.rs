//! What an owner may do to a healed volume that no promise lets it come through unaided. Each ends
//! a seed.

use fastrand::Rng;

use super::copies::{list_of, spoil};
use super::site::Site;
use super::users::Users;
use crate::cluster::settings::{Access, OpenSettings};
use crate::crypto::KeyInput;
use crate::error::Error;
use crate::format::quorum::read_quorum;
use crate::journal::CommitScope;

/// Most disks die, and those of an older copy take their place. No mount may then give up the older
/// state for one that cannot be read.
pub(super) fn restore_most_nodes(site: &Site, users: &Users, rng: &mut Rng) {
    let (roster, homes) = (site.rosters()[0], site.homes());
    let least = read_quorum(roster).max(roster.parity() + 1);
    if least == homes.len() {
        return;
    }
    let snapshot =
        || Vec::from_iter(homes.values().map(|bay| site.world().bays[*bay].media.clone()));
    let before_mount = snapshot();
    let volume = site.open(Access::Write).unwrap();
    let mut copy = if rng.bool() { before_mount } else { snapshot() };
    let spoilt =
        spoil(&volume, &mut None, rng).and(volume.store().journal().commit(CommitScope::Sealed));
    assert!(
        matches!(spoilt, Ok(()) | Err(Error::NoSpace | Error::NoInodes | Error::QuotaReached)),
        "{spoilt:?}"
    );
    site.world().halted = rng.bool();
    drop(volume);
    site.world().restart(true);

    let count = rng.usize(least..homes.len());
    let restored = rng.choose_multiple(homes.iter().enumerate(), count);
    for (index, (_, bay)) in &restored {
        site.world().bays[**bay].replace(copy[*index].take());
    }
    site.world().restart(true);
    let (bays, passphrase) =
        (Vec::from_iter(homes.values().copied()), site.world().passphrase.clone());
    let open = |access, choice| {
        let key = passphrase.as_ref().map_or(KeyInput::None, KeyInput::Given);
        site.open_as(
            &list_of(&bays),
            OpenSettings { chosen_node: choice, ..site.settings(access) },
            key,
        )
    };
    let before = site.contents_of(&bays);
    match open(Access::Write, None) {
        Ok(volume) => {
            // No node may show that there is a later state, or the later one may lack nothing.
            site.count("restores that needed no choice", 1);
            let check = crate::admin::fsck::check(&volume, |_| {}).unwrap();
            assert_eq!(check.damaged_files, [""; 0], "it went on from a state that cannot be read");
        }
        Err(Error::SeveralStates { .. }) => {
            site.count("restores that needed a choice", 1);
            users.compare(&open(Access::Read, None).unwrap()).unwrap();
            assert!(site.contents_of(&bays) == before, "something was changed before the choice");
            // A node outside the newest stripes may not show which of the states it has.
            let mut choices =
                restored.iter().map(|(_, (node, _))| open(Access::Write, Some(**node)));
            let chosen = choices.find(|it| !matches!(it, Err(Error::IncompleteState { .. })));
            chosen.unwrap().unwrap().close().unwrap();
            users.compare(&open(Access::Write, None).unwrap()).unwrap();
        }
        Err(error) => panic!("{error}"),
    }
}

/// All nodes but one are copied, and then moved to other disks. That one serves the original in its
/// new place, and must not lead a mount of the copy there.
pub(super) fn move_original_and_mount_copy(site: &Site, rng: &mut Rng) {
    let mut homes = Vec::from_iter(site.homes().into_values());
    let outside = homes.swap_remove(rng.usize(..homes.len()));
    let [copy, mut moved] =
        [(); 2].map(|()| Vec::from_iter(homes.iter().map(|bay| site.clone_bay(*bay))));
    homes.iter().for_each(|bay| site.world().bays[*bay].replace(None));
    let passphrase = site.world().passphrase.clone();
    let key = passphrase.as_ref().map_or(KeyInput::None, KeyInput::Given);
    let open = |bays: &[usize]| site.open_as(&list_of(bays), site.settings(Access::Write), key);
    open(&moved).unwrap().close().unwrap();
    moved.push(outside);
    let before = site.contents_of(&moved);
    let volume = open(&copy).unwrap();
    // It may be full.
    let _ = spoil(&volume, &mut None, rng).and(volume.close());
    assert!(site.contents_of(&moved) == before, "a mount of the copy has changed the original");
    site.count("originals moved", 1);
}
