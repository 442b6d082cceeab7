//! Nodes that the user takes offline, and what may happen before they are taken online again.

use super::*;
use crate::crypto::{KeyInput, Passphrase};

const LEN: usize = 40 * KIB;

fn take_offline(admin: &Admin, node: u8) {
    assert!(admin.node_commands().take_offline(NodeId(node), false).unwrap().released);
}

fn take_online(admin: &Admin, node: u8) -> Result<()> {
    admin.node_commands().take_online(NodeId(node), false).map(drop)
}

fn taken_offline(admin: &Admin) -> Vec<u8> {
    admin.status().nodes.iter().filter(|it| it.taken_offline).map(|it| it.index).collect()
}

fn open_handles(testbed: &Testbed, bay: usize) -> usize {
    Arc::strong_count(&testbed.machine().bays[bay].handles) - 1
}

fn close(testbed: &Testbed, admin: Arc<Admin>) {
    admin.close().unwrap();
    drop(admin);
    testbed.machine().restart(true);
}

/// Takes a node online as the command does where the volume cannot be opened without it.
fn rescue(testbed: &Testbed, node: u8) {
    let refusal = testbed.open(Access::Write).err().unwrap();
    assert!(refusal.to_string().contains("epsfs node online"), "{refusal}");
    let mut settings = testbed.settings(Access::Write);
    settings.opens_offline_nodes = true;
    let volume = testbed.open_as(&bay_path(0), settings, KeyInput::None).unwrap();
    let admin = Admin::new(Arc::new(volume), RepairPolicy::default());
    admin.probe_nodes();
    take_online(&admin, node).unwrap();
    close(testbed, admin);
}

#[test]
fn an_offline_node_is_let_go_under_a_writer_and_never_touched_until_it_is_online() {
    run_scenario((5, 2), |testbed| {
        let admin = mount(testbed);
        (0..4).for_each(|name| put_sealed(&admin.volume, name, LEN));
        let writer = BackgroundWriter::start(&admin.volume, true);
        runtime::sleep(Duration::from_millis(30));
        take_offline(&admin, 1);
        assert_eq!(open_handles(testbed, 1), 0);
        let journal = admin.volume.store().journal().commits().lock().contents().journal.unwrap();
        assert!(journal.mirrors.len() == 3 && !journal.mirrors.contains(NodeId(1)));
        let before = testbed.contents_of(&[1]);
        runtime::sleep(Duration::from_millis(30));
        let written = writer.finish();
        cut_power(testbed, admin);

        let admin = mount(testbed);
        admin.repair().unwrap();
        pause(5);
        assert_eq!((taken_offline(&admin), open_handles(testbed, 1)), (vec![1], 0));
        assert!(testbed.contents_of(&[1]) == before);
        take_online(&admin, 1).unwrap();
        assert_eq!(admin.status().state, VolumeHealth::Healthy);
        cut_power(testbed, admin);
        [0, 2].into_iter().for_each(|node| testbed.destroy(node));
        let volume = testbed.open(Access::Read).unwrap();
        written.for_each(|name| check(&volume, name, BackgroundWriter::LEN));
    });
}

#[test]
fn a_cut_while_a_node_goes_offline_or_online_leaves_no_divergence() {
    run_scenario((3, 2), |testbed| {
        for cut_after_calls in (0..90).step_by(9) {
            let admin = open(testbed);
            testbed.machine().scheduled_fault = Some((cut_after_calls, ScheduledFault::Halt));
            let _ = admin.node_commands().take_offline(NodeId(0), false);
            let _ = take_online(&admin, 0);
            testbed.machine().scheduled_fault = None;
            cut_power(testbed, admin);
            let admin = open(testbed);
            take_online(&admin, 0).unwrap();
            assert_eq!(admin.status().state, VolumeHealth::Healthy);
            close(testbed, admin);
        }
    });
}

#[test]
fn writes_stop_only_with_force_and_reads_never() {
    run_scenario((4, 2), |testbed| {
        let admin = open(testbed);
        take_offline(&admin, 3);
        let refusal = admin.node_commands().take_offline(NodeId(2), false);
        assert!(matches!(refusal, Err(Error::NodeNeededToWrite { left: 2, needed: 3, .. })));
        put(&admin.volume, 0, LEN).unwrap();
        admin.node_commands().take_offline(NodeId(2), true).unwrap();
        let refusal = admin.node_commands().take_offline(NodeId(1), true);
        assert!(matches!(refusal, Err(Error::NodeNeededToRead { node: 1 })));
        close(testbed, admin);

        let admin = open(testbed);
        assert_eq!(taken_offline(&admin), [2, 3]);
        check(&admin.volume, 0, LEN);
        take_online(&admin, 3).unwrap();
        put_sealed(&admin.volume, 1, LEN);
        take_online(&admin, 2).unwrap();
        assert_eq!(admin.status().state, VolumeHealth::Healthy);
    });
}

#[test]
fn a_node_stays_if_the_others_have_lost_files_unnoticed() {
    run_scenario((3, 1), |testbed| {
        let admin = open(testbed);
        put_sealed(&admin.volume, 0, LEN);
        for name in names(testbed, 2, "shards/0") {
            on_media(testbed, 2, |media| media.relink(Some(&name), None));
        }
        let refusal = admin.node_commands().take_offline(NodeId(1), true);
        assert!(matches!(refusal, Err(Error::NodeNeededToRead { node: 1 })));
    });
}

#[test]
fn offline_nodes_come_back_without_a_quorum_when_others_have_died() {
    // With 7 nodes and parity 4, the three that are left cannot even know that they are the newest.
    let scenario = |testbed: &Testbed| {
        let (admin, roster) = (open(testbed), testbed.rosters()[0]);
        put_sealed(&admin.volume, 0, LEN);
        [1, 2].into_iter().for_each(|node| take_offline(&admin, node));
        close(testbed, admin);
        (3..3 + roster.parity()).for_each(|node| testbed.destroy(node));
        [1, 2].into_iter().for_each(|node| rescue(testbed, node));
        let admin = open(testbed);
        assert!(taken_offline(&admin).is_empty());
        admin.repair().unwrap();
        check(&admin.volume, 0, LEN);
        assert_eq!(admin.status().state, VolumeHealth::Healthy);
    };
    run_scenario((7, 3), scenario);
    run_scenario((7, 4), scenario);
}

#[test]
fn a_failing_node_is_let_go_and_a_hung_one_is_said_to_be_busy() {
    run_scenario((7, 3), |testbed| {
        let admin = mount(testbed);
        fail(testbed, 1, Some(libc::EROFS));
        put_sealed(&admin.volume, 0, LEN);
        take_offline(&admin, 1);
        assert_eq!(open_handles(testbed, 1), 0);

        testbed.machine().bays[2].stalled_until = Instant::now() + Duration::from_secs(30);
        assert!(!admin.node_commands().take_offline(NodeId(2), false).unwrap().released);
        assert_eq!((taken_offline(&admin), state(&admin, 2)), (vec![1, 2], NodeState::Hung));
        pause(40);
        take_offline(&admin, 2);
        assert_eq!((state(&admin, 2), open_handles(testbed, 2)), (NodeState::Offline, 0));
    });
}

#[test]
fn replace_and_remove_end_the_mark() {
    run_scenario((6, 2), |testbed| {
        let admin = open(testbed);
        put_sealed(&admin.volume, 0, LEN);
        take_offline(&admin, 1);
        admin.replace(NodeId(1), &bay_path(testbed.spare_for(1, 0)), None).unwrap();
        take_offline(&admin, 2);
        admin.remove(Nodes::single(NodeId(2))).unwrap();
        testbed.note_node_bays(&admin.volume);
        cut_power(testbed, admin);
        let admin = open(testbed);
        assert_eq!((taken_offline(&admin), admin.status().state), (vec![], VolumeHealth::Healthy));
        check(&admin.volume, 0, LEN);
    });
}

#[test]
fn a_repair_without_the_key_keeps_the_mark_and_recreates_only_other_nodes() {
    let encrypt = |machine: &mut Machine| machine.passphrase = Passphrase::new(b"secret");
    run_scenario_on((6, 2), encrypt, |testbed| {
        let admin = open(testbed);
        put_sealed(&admin.volume, 0, LEN);
        take_offline(&admin, 1);
        close(testbed, admin);
        [1, 2].into_iter().for_each(|node| testbed.destroy(node));
        let volume = testbed.open_with(Access::Write, KeyInput::Withheld).unwrap();
        let admin = Admin::new(Arc::new(volume), RepairPolicy::default());
        admin.repair().unwrap();
        assert_eq!(state(&admin, 2), NodeState::Online);
        close(testbed, admin);
        assert!(testbed.machine().bays[1].media.is_none());

        let admin = open(testbed);
        assert!(matches!(take_online(&admin, 1), Err(Error::NodeEmptied { node: 1, .. })));
        assert_eq!((taken_offline(&admin), state(&admin, 1)), (vec![1], NodeState::Offline));
        admin.node_commands().take_online(NodeId(1), true).unwrap();
        assert_eq!(admin.status().state, VolumeHealth::Healthy);
    });
}
