//! Mishaps that go beyond what the volume promises to survive without help. Each starts from a
//! fully repaired volume and is the last thing that a seed does.

use std::time::Duration;

use fastrand::Rng;

use super::bucket::land_delayed_puts;
use super::copies::{diverge, list_of};
use super::testbed::Testbed;
use super::users::Users;
use crate::cluster::settings::{Access, OpenSettings};
use crate::crypto::KeyInput;
use crate::error::Error;
use crate::format::quorum::read_quorum;
use crate::journal::CommitScope;
use crate::runtime::{self, Instant};

/// Waits for the `PUT`s of ended processes, which would look like changes by the next one.
fn await_delayed_puts(testbed: &Testbed) {
    runtime::sleep(Duration::from_secs(1));
    testbed.machine().bays.iter_mut().for_each(|bay| land_delayed_puts(bay, Instant::now()));
}

/// Replaces most disks with those of an older copy. No mount may then give up the older state for a
/// newer one that cannot be read.
pub(super) fn restore_most_nodes(testbed: &Testbed, users: &Users, rng: &mut Rng) {
    let (roster, node_bays) = (testbed.rosters()[0], testbed.node_bays());
    let least = read_quorum(roster).max(roster.parity() + 1);
    if least == node_bays.len() {
        return;
    }
    let snapshot =
        || Vec::from_iter(node_bays.values().map(|bay| testbed.machine().bays[*bay].media.clone()));
    let before_mount = snapshot();
    let volume = testbed.open(Access::Write).unwrap();
    let mut copy = if rng.bool() { before_mount } else { snapshot() };
    let diverged =
        diverge(&volume, &mut None, rng).and(volume.store().journal().commit(CommitScope::Sealed));
    assert!(
        matches!(diverged, Ok(()) | Err(Error::NoSpace | Error::NoInodes | Error::QuotaReached)),
        "{diverged:?}"
    );
    testbed.machine().halted = rng.bool();
    drop(volume);
    testbed.machine().restart(true);
    await_delayed_puts(testbed);

    let count = rng.usize(least..node_bays.len());
    let restored = rng.choose_multiple(node_bays.iter().enumerate(), count);
    for (index, (_, bay)) in &restored {
        testbed.machine().bays[**bay].replace(copy[*index].take());
    }
    testbed.machine().restart(true);
    let (bays, passphrase) =
        (Vec::from_iter(node_bays.values().copied()), testbed.machine().passphrase.clone());
    let open = |access, choice| {
        let key = passphrase.as_ref().map_or(KeyInput::None, KeyInput::Given);
        testbed.open_as(
            &list_of(&bays),
            OpenSettings { chosen_node: choice, ..testbed.settings(access) },
            key,
        )
    };
    let before = testbed.contents_of(&bays);
    match open(Access::Write, None) {
        Ok(volume) => {
            // Either no node shows that there is a later state, or the later state is complete.
            testbed.count("restores that needed no choice", 1);
            let check = crate::admin::fsck::check(&volume, |_| {}).unwrap();
            assert_eq!(check.damaged_files, [""; 0], "it went on from a state that cannot be read");
        }
        Err(Error::SeveralStates { .. }) => {
            testbed.count("restores that needed a choice", 1);
            users.compare(&open(Access::Read, None).unwrap()).unwrap();
            assert!(
                testbed.contents_of(&bays) == before,
                "something was changed before the choice"
            );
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

/// Copies all nodes but one, and then moves the originals to other disks. The remaining node serves
/// the original in its new location, and must not lead a mount of the copy there.
pub(super) fn move_original_and_mount_copy(testbed: &Testbed, rng: &mut Rng) {
    let mut node_bays = Vec::from_iter(testbed.node_bays().into_values());
    let outside = node_bays.swap_remove(rng.usize(..node_bays.len()));
    let [copy, mut moved] =
        [(); 2].map(|()| Vec::from_iter(node_bays.iter().map(|bay| testbed.clone_bay(*bay))));
    node_bays.iter().for_each(|bay| testbed.machine().bays[*bay].replace(None));
    let passphrase = testbed.machine().passphrase.clone();
    let key = passphrase.as_ref().map_or(KeyInput::None, KeyInput::Given);
    let open =
        |bays: &[usize]| testbed.open_as(&list_of(bays), testbed.settings(Access::Write), key);
    open(&moved).unwrap().close().unwrap();
    moved.push(outside);
    let before = testbed.contents_of(&moved);
    let volume = open(&copy).unwrap();
    // The change may fail, since the volume may be full.
    let _ = diverge(&volume, &mut None, rng).and(volume.close());
    assert!(testbed.contents_of(&moved) == before, "a mount of the copy has changed the original");
    testbed.count("originals moved", 1);
}
