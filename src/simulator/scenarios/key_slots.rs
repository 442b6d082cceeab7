//! Several passphrases, with nodes that are away, cuts of the power, rivals and forgeries.

use std::sync::atomic::AtomicUsize;

use super::encryption::{run_encrypted, store_a_file_and_forge_a_superblock, without_key};
use super::*;
use crate::crypto::{KeyInput, NewKey, Passphrase};
use crate::format::key_slots::KeySlot;
use crate::store::{KeyChange, KeyChangeReport};

fn passphrase(text: &str) -> Passphrase {
    Passphrase::new(text.as_bytes()).unwrap()
}

fn add(text: &str) -> KeyChange {
    KeyChange::Add(NewKey::typed(&passphrase(text)))
}

fn replace(text: &str) -> KeyChange {
    KeyChange::Replace(NewKey::typed(&passphrase(text)))
}

fn change(admin: &Admin, known: &str, change: KeyChange) -> Result<KeyChangeReport> {
    admin.volume.store().passphrase().change(&passphrase(known), &change)
}

fn slots(admin: &Admin) -> Vec<u8> {
    admin.volume.store().passphrase().list().unwrap().iter().map(|(slot, _)| slot).collect()
}

/// Those of `texts` that open the volume. Nothing is written.
fn opening<'a>(testbed: &Testbed, texts: &[&'a str]) -> Vec<&'a str> {
    let opens =
        |text: &&str| match testbed.open_with(Access::Read, KeyInput::Given(&passphrase(text))) {
            Ok(_) => true,
            Err(Error::WrongKey) => false,
            Err(error) => panic!("{text}: {error}"),
        };
    texts.iter().copied().filter(opens).collect()
}

#[test]
fn slots_keep_their_numbers_and_no_change_locks_the_owner_out() {
    run_encrypted(|testbed| {
        let admin = open(testbed);
        let refusal = |known, it| change(&admin, known, it).unwrap_err();
        assert!(matches!(refusal("sesame", KeyChange::Remove(0)), Error::LastKeySlot { slot: 0 }));
        assert!(matches!(refusal("wrong", add("1")), Error::WrongKey));
        for slot in 1..8 {
            assert_eq!(change(&admin, "sesame", add(&slot.to_string())).unwrap().slot, slot);
        }
        assert!(matches!(refusal("7", add("8")), Error::KeySlotsFull));
        assert!(matches!(refusal("3", KeyChange::Remove(3)), Error::KeyOfRemovedSlot { slot: 3 }));
        assert!(matches!(refusal("wrong", KeyChange::Remove(3)), Error::WrongKey));
        for slot in [3, 0] {
            change(&admin, "7", KeyChange::Remove(slot)).unwrap();
        }
        assert!(matches!(refusal("7", KeyChange::Remove(3)), Error::EmptyKeySlot { slot: 3 }));
        assert!(matches!(refusal("7", add("5")), Error::KeyInOtherSlot { slot: 5 }));
        assert!(matches!(refusal("7", add("7")), Error::KeyInOtherSlot { slot: 7 }));
        assert!(matches!(refusal("7", replace("5")), Error::KeyInOtherSlot { slot: 5 }));
        assert_eq!(change(&admin, "6", replace("6")).unwrap().slot, 6);
        assert_eq!(change(&admin, "5", replace("five")).unwrap().slot, 5);
        assert_eq!(slots(&admin), [1, 2, 4, 5, 6, 7]);
        assert_eq!(change(&admin, "five", add("zero")).unwrap().slot, 0);
        cut_power(testbed, admin);
        let tried = ["sesame", "zero", "1", "3", "5", "five", "6", "7", "8"];
        assert_eq!(opening(testbed, &tried), ["zero", "1", "five", "6", "7"]);
    });
}

#[test]
fn the_newest_slots_count_whichever_nodes_answer() {
    run_encrypted(|testbed| {
        testbed.plug(0, false);
        let admin = open(testbed);
        assert_eq!(change(&admin, "sesame", add("new")).unwrap().absent_nodes, Nodes::first(1));
        let report = change(&admin, "new", KeyChange::Remove(0)).unwrap();
        assert_eq!(report.nodes_with_old_slots, Nodes::first(1));
        admin.close().unwrap();
        for (a, b) in (0..6).flat_map(|a| (a..6).map(move |b| (a, b))) {
            (0..6).for_each(|node| testbed.plug(node, node != a && node != b));
            assert_eq!(opening(testbed, &["sesame", "new"]), ["new"], "without {a} and {b}");
        }
    });
}

#[test]
fn a_cut_at_any_step_leaves_the_old_slots_or_the_new() {
    type Case = (fn() -> KeyChange, &'static [&'static str]);
    let cases: [Case; 3] = [
        (|| add("third"), &["sesame", "second", "third"]),
        (|| replace("third"), &["sesame", "third"]),
        (|| KeyChange::Remove(0), &["second"]),
    ];
    for (make, after) in cases {
        let mut outcomes = Vec::new();
        for cut in 0u32.. {
            let (is_done, is_new) = simulate(cut.into(), move || {
                let shape = |machine: &mut Machine| machine.passphrase = Some(passphrase("sesame"));
                let rng = Rng::with_seed(cut.into());
                let testbed = &Testbed::new((4, 1), 1200 * KIB, CodeKind::Rs, rng, shape);
                let admin = open(testbed);
                change(&admin, "sesame", add("second")).unwrap();
                put_sealed(&admin.volume, 0, 5 * KIB);
                testbed.machine().scheduled_fault = Some((cut, ScheduledFault::Halt));
                let is_done = change(&admin, "second", make()).is_ok();
                cut_power(testbed, admin);
                testbed.machine().scheduled_fault = None;
                let found = opening(testbed, &["sesame", "second", "third"]);
                assert!(found == after || !is_done && found == ["sesame", "second"], "{found:?}");
                let key = passphrase(found[0]);
                let volume = testbed.open_with(Access::Write, KeyInput::Given(&key)).unwrap();
                check(&volume, 0, 5 * KIB);
                volume.close().unwrap();
                assert_eq!(opening(testbed, &["sesame", "second", "third"]), found);
                (is_done, found == after)
            });
            outcomes.push(is_new);
            if is_done {
                break;
            }
        }
        assert!(outcomes.contains(&false) && outcomes.contains(&true));
    }
}

#[test]
fn changes_at_the_same_time_lose_no_slot_and_leave_one() {
    run_encrypted(|testbed| {
        let admin = open(testbed);
        let race = |changes: [(&'static str, KeyChange); 2]| {
            let successes = Arc::new(AtomicUsize::new(0));
            let threads = changes.map(|(known, it)| {
                let (admin, successes) = (admin.clone(), successes.clone());
                let run = move || {
                    successes.fetch_add(change(&admin, known, it).is_ok().into(), Relaxed);
                };
                runtime::spawn("rival", run).unwrap()
            });
            threads.into_iter().for_each(|thread| thread.join().unwrap());
            successes.load(Relaxed)
        };
        assert_eq!(race([("sesame", add("a")), ("sesame", add("a"))]), 1);
        assert_eq!(race([("sesame", add("b")), ("sesame", add("c"))]), 2);
        assert_eq!(slots(&admin), [0, 1, 2, 3]);
        assert_eq!(race([("a", KeyChange::Remove(2)), ("a", KeyChange::Remove(3))]), 2);
        assert_eq!(race([("a", KeyChange::Remove(0)), ("sesame", KeyChange::Remove(1))]), 1);
        admin.close().unwrap();
        assert_eq!(opening(testbed, &["sesame", "a", "b", "c"]).len(), 1);
    });
}

#[test]
fn a_forged_slot_is_neither_listed_nor_spread() {
    run_encrypted(|testbed| {
        store_a_file_and_forge_a_superblock(testbed, |superblock| {
            let slots = superblock.contents.keys.take().unwrap();
            let copy = KeySlot { number: 5, ..slots.iter().next().unwrap().clone() };
            superblock.contents.keys = Some(slots.with(copy));
        });
        let admin = without_key(testbed).unwrap();
        assert_eq!(slots(&admin), [0]);
        admin.close().unwrap();
        let volume = testbed.open(Access::Read).unwrap();
        assert_eq!(volume.store().passphrase().list().unwrap().iter().count(), 1);
        check(&volume, 0, 50 * KIB);
    });
}
