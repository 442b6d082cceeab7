//! Packs whose segments are coded in spans: how they are rebuilt, read, scrubbed and converted, with
//! plenty of memory and with too little to hold a span.

use super::*;
use crate::cluster::settings::OpenSettings;
use crate::code::Geometry;
use crate::config::memory::{MIB, MIN_BUDGET_BYTES};
use crate::config::pack::{CACHE_IDLE_AFTER, STREAM_THRESHOLD_BYTES};
use crate::crypto::{KeyInput, Passphrase};
use crate::format::pack::PackId;
use crate::maintenance::repair::RepairReport;
use crate::node::io::buffer::{Buffer, Bytes};

/// A shard of this many bytes for each sub-chunk is as large beside the smallest budget as a full
/// one is outside tests.
const SUB_CHUNK_BYTES: usize = 32;

/// The data in a span of eight segments of 4 + 2 `coupled`.
const SPAN: usize = 8 * 4 * 768 * SUB_CHUNK_BYTES;

const LEN: usize = SPAN + SPAN / 3;

/// Runs a scenario on a plain and on an encrypted volume of 4 + 2 `coupled`, on disks that are
/// given spans.
fn on_disks(scenario: fn(&Testbed)) {
    for seed in 0..2 {
        simulate(seed, move || {
            let shape = |machine: &mut Machine| {
                (machine.max_sub_chunk_bytes, machine.disk_span_segments) = (SUB_CHUNK_BYTES, 8);
                machine.passphrase = Passphrase::new(b"seed").filter(|_| seed == 1);
            };
            let rng = Rng::with_seed(seed);
            scenario(&Testbed::new((6, 2), 40 << 20, CodeKind::Coupled, rng, shape));
        });
    }
}

fn span_lengths(volume: &Volume) -> Vec<u8> {
    let packs = volume.store().packs().table().all().into_iter();
    packs.filter(|it| !it.id().is_metadata()).map(|pack| pack.info().span_segments).collect()
}

fn data_files(testbed: &Testbed, bay: usize) -> Vec<Vec<u8>> {
    let read = |name: String| on_media(testbed, bay, |it| content_of(it, &name).written.clone());
    names(testbed, bay, "shards/0").into_iter().map(read).collect()
}

fn reopen(testbed: &Testbed, admin: Arc<Admin>, memory_bytes: Option<usize>) -> Arc<Admin> {
    admin.close().unwrap();
    testbed.machine().restart(true);
    testbed.machine().memory_bytes = memory_bytes.map(|bytes| bytes as u64);
    open(testbed)
}

/// Destroys `nodes`, reads the file without them, and checks that they are rebuilt to the byte.
fn lose_and_rebuild(testbed: &Testbed, admin: &Admin, nodes: &[usize], len: usize) -> RepairReport {
    let files = || Vec::from_iter(nodes.iter().map(|node| data_files(testbed, *node)));
    let before = files();
    nodes.iter().for_each(|node| testbed.destroy(*node));
    check(&admin.volume, 0, len);
    let report = admin.repair().unwrap();
    assert!(report.failed_segments == 0 && files() == before, "{report:?}");
    report
}

#[test]
fn spans_are_read_rebuilt_scrubbed_and_converted_in_any_memory() {
    on_disks(|testbed| {
        let mut admin = open(testbed);
        put_sealed(&admin.volume, 0, LEN);
        assert_eq!(span_lengths(&admin.volume), [8]);
        let report = lose_and_rebuild(testbed, &admin, &[2], LEN);
        assert!(10 * report.sent_bytes < 6 * report.reed_solomon_read_bytes, "{report:?}");

        admin = reopen(testbed, admin, Some(MIN_BUDGET_BYTES));
        lose_and_rebuild(testbed, &admin, &[1, 4], LEN);
        assert!(admin.scrub().unwrap().damaged_files.is_empty());
        admin.convert(Some(CodeKind::Rs), None, None).unwrap();
        assert!(span_lengths(&admin.volume).iter().all(|segments| *segments == 1));
        check(&admin.volume, 0, LEN);
    });
}

#[test]
fn a_wrong_shard_in_a_span_is_outvoted_in_any_memory() {
    fn scenario(testbed: &Testbed, memory_bytes: Option<usize>, lost: Option<usize>) {
        let (admin, mut segments) = (open(testbed), 0..);
        admin.volume.store().packs().writer().bad_memory().set(
            move |pack, shards: &mut [Bytes]| {
                if !pack.is_metadata() && segments.next() == Some(1) {
                    let mut shard = Buffer::copy_of(&shards[1]);
                    shard[1234] ^= 4;
                    shards[1] = shard.into();
                }
            },
        );
        put_sealed(&admin.volume, 0, LEN);
        let admin = reopen(testbed, admin, memory_bytes);
        if let Some(node) = lost {
            testbed.destroy(node);
            let report = admin.repair().unwrap();
            assert_eq!(report.failed_segments, 0);
            // The first attempt reads half of five nodes' shards, and the examination all of them.
            assert!(report.read_bytes as usize > SPAN * 5 / 8 + SPAN * 5 / 4, "{report:?}");
        }
        assert!(admin.scrub().unwrap().damaged_files.is_empty());
        check(&admin.volume, 0, LEN);
        assert_eq!(admin.status().state, VolumeHealth::Healthy);
    }
    on_disks(|testbed| scenario(testbed, None, Some(0)));
    on_disks(|testbed| scenario(testbed, Some(MIN_BUDGET_BYTES), None));
}

#[test]
fn rot_on_more_nodes_than_the_parity_is_mended_if_it_lies_in_different_strands() {
    on_disks(|testbed| {
        let admin = open(testbed);
        put_sealed(&admin.volume, 0, LEN);
        let before = Vec::from_iter((0..4).map(|bay| data_files(testbed, bay)));
        for bay in 0..4 {
            let name = names(testbed, bay, "shards/0").remove(0);
            let offset = 2 * bay * (4096 + 768 * SUB_CHUNK_BYTES) + 4096 + bay * SUB_CHUNK_BYTES;
            on_media(testbed, bay, |media| content_of(media, &name).written[offset] ^= 1);
        }
        check(&admin.volume, 0, LEN);
        assert!(admin.scrub().unwrap().damaged_files.is_empty());
        assert!((0..4).map(|bay| data_files(testbed, bay)).eq(before));
    });
}

#[test]
fn whole_shards_of_rot_in_different_segments_do_not_add_up() {
    fn scenario(testbed: &Testbed, memory_bytes: Option<usize>, lost: &[usize]) {
        let admin = open(testbed);
        put_sealed(&admin.volume, 0, LEN);
        let admin = reopen(testbed, admin, memory_bytes);
        let before = Vec::from_iter((0..6).map(|bay| data_files(testbed, bay)));
        for bay in 1..6 {
            let name = names(testbed, bay, "shards/0").remove(0);
            let start = bay * (4096 + 768 * SUB_CHUNK_BYTES) + 4096;
            let rot = start..start + 768 * SUB_CHUNK_BYTES;
            on_media(testbed, bay, |media| content_of(media, &name).written[rot].fill(0));
        }
        lost.iter().for_each(|node| testbed.destroy(*node));
        check(&admin.volume, 0, LEN);
        assert_eq!(admin.repair().unwrap().failed_segments, 0);
        assert!(admin.scrub().unwrap().damaged_files.is_empty());
        assert!((0..6).map(|bay| data_files(testbed, bay)).eq(before));
    }
    on_disks(|testbed| scenario(testbed, None, &[0]));
    on_disks(|testbed| scenario(testbed, Some(MIN_BUDGET_BYTES), &[]));
}

#[test]
fn rotten_headers_of_different_segments_do_not_add_up() {
    on_disks(|testbed| {
        let admin = open(testbed);
        put_sealed(&admin.volume, 0, LEN);
        let before = Vec::from_iter((0..6).map(|bay| data_files(testbed, bay)));
        for bay in 1..6 {
            let name = names(testbed, bay, "shards/0").remove(0);
            let offset = (bay - 1) * (4096 + 768 * SUB_CHUNK_BYTES) + 100;
            on_media(testbed, bay, |media| content_of(media, &name).written[offset] ^= 1);
        }
        lose_and_rebuild(testbed, &admin, &[0], LEN);
        assert!(admin.scrub().unwrap().damaged_files.is_empty());
        assert!((0..6).map(|bay| data_files(testbed, bay)).eq(before));
    });
}

#[test]
fn convert_gives_spans_to_packs_that_lack_them_once() {
    on_disks(|testbed| {
        testbed.machine().disk_span_segments = 1;
        let admin = open(testbed);
        put_sealed(&admin.volume, 0, LEN);
        assert!(span_lengths(&admin.volume).iter().all(|segments| *segments == 1));
        assert_eq!(admin.convert(Some(CodeKind::Coupled), None, None).unwrap(), 0);

        testbed.machine().disk_span_segments = 8;
        let admin = reopen(testbed, admin, None);
        assert!(admin.convert(Some(CodeKind::Coupled), None, None).unwrap() >= SPAN as u64);
        assert!(span_lengths(&admin.volume).contains(&8));
        assert_eq!(admin.convert(Some(CodeKind::Coupled), None, None).unwrap(), 0);
        check(&admin.volume, 0, LEN);
    });
}

#[test]
fn a_mount_goes_on_giving_spans_after_a_power_cut() {
    on_disks(|testbed| {
        testbed.machine().disk_span_segments = 1;
        let admin = open(testbed);
        put_sealed(&admin.volume, 0, LEN);
        testbed.machine().disk_span_segments = 8;
        let admin = reopen(testbed, admin, None);
        pause(600);
        let paused = admin.volume.maintenance().mover().pause();
        admin.volume.maintenance().mover().order_spans().unwrap();
        assert!(!span_lengths(&admin.volume).contains(&8));
        testbed.machine().halted = true;
        drop(paused);
        cut_power(testbed, admin);

        let admin = mount(testbed);
        pause(600);
        assert!(span_lengths(&admin.volume).contains(&8));
        check(&admin.volume, 0, LEN);
    });
}

#[test]
fn a_record_that_has_lost_its_spans_is_rebuilt_from_the_files() {
    on_disks(|testbed| {
        let admin = open(testbed);
        put_sealed(&admin.volume, 0, LEN);
        let store = admin.volume.store();
        let right = store.packs().table().all()[0].record();
        let mut wrong = right.clone();
        wrong.info.span_segments = 1;
        store.packs().table().insert_recovered(wrong, right.stripe.nodes());
        let rebuilt = store.journal().records().recheck_record(right.id()).unwrap();
        assert_eq!(rebuilt.unwrap().record(), right);
        check(&admin.volume, 0, LEN);
    });
}

/// What it costs to do without two nodes.
#[derive(Debug)]
struct Costs {
    /// The bytes that a stream reads once it has been recognised, for each byte of its file.
    stream: f64,
    repair: RepairReport,
}

/// Writes three spans' worth with plenty of memory, and loses two nodes in each of the `budgets`.
fn costs(
    (code, geometry): (CodeKind, (usize, usize)),
    span_segments: u8,
    budgets: [Option<usize>; 2],
) -> [Costs; 2] {
    // As outside tests, a shard takes about three of the budget's mebibytes.
    const SUB_CHUNK_BYTES: usize = 64;
    simulate(0, move || {
        let testbed = Testbed::new(geometry, 40 << 20, code, Rng::with_seed(0), |machine| {
            machine.max_sub_chunk_bytes = SUB_CHUNK_BYTES;
            machine.disk_span_segments = span_segments;
        });
        let geometry = Geometry::new(geometry.0, geometry.1).unwrap();
        let span = 5 * geometry.data() * code.sub_chunks(geometry) * SUB_CHUNK_BYTES;
        let mut admin = open(&testbed);
        put_sealed(&admin.volume, 0, 3 * span);
        assert!(span_lengths(&admin.volume).iter().all(|it| *it == span_segments));
        budgets.map(|budget| {
            let before = [1, 3].map(|node| data_files(&testbed, node));
            [1, 3].into_iter().for_each(|node| testbed.destroy(node));
            admin = reopen(&testbed, admin.clone(), budget);
            let id = admin.volume.lookup(InodeId::ROOT, "0").unwrap().id;
            let mut bytes = vec![0; 3 * span];
            for (offset, part) in (0..).step_by(16 * KIB).zip(bytes.chunks_mut(16 * KIB)) {
                if offset <= STREAM_THRESHOLD_BYTES {
                    testbed.machine().read_bytes = 0;
                }
                admin.volume.read(id, offset as u64, part).unwrap();
            }
            assert!(bytes == content(0, 3 * span));
            let stream = testbed.machine().read_bytes as f64 / bytes.len() as f64;
            let repair = admin.repair().unwrap();
            assert!([1, 3].map(|node| data_files(&testbed, node)) == before);
            Costs { stream, repair }
        })
    })
}

#[test]
fn streams_and_repairs_read_little_more_in_spans_in_any_memory() {
    for coding in [(CodeKind::Emscr, (16, 5)), (CodeKind::Coupled, (8, 3))] {
        let budgets = [None, Some(128 * MIB)];
        let [with, without] = [5, 1].map(|segments| costs(coding, segments, budgets));
        let costs = format!("{coding:?}\n{with:?}\n{without:?}");
        // Only the headers are added to the stream's own bytes.
        assert!(with[0].stream < 1.1, "{costs}");
        // A stream that cannot hold a span reads its data once for decoding, and once for itself.
        assert!(with[1].stream < without[1].stream.max(2.0), "{costs}");
        let reads = |it: &Costs| (it.repair.read_bytes, it.repair.read_requests);
        assert_eq!(reads(&with[0]), reads(&with[1]));
        assert!(reads(&with[1]).0 <= reads(&without[1]).0, "{costs}");
    }
}

/// The bytes that are read from the nodes for each byte that `streams` readers get, which take turns
/// in 128 MiB and without two nodes.
fn cost_of_streams(streams: usize, span_segments: u8) -> f64 {
    const SUB_CHUNK_BYTES: usize = 64;
    simulate(0, move || {
        let code = CodeKind::Emscr;
        let testbed = Testbed::new((16, 5), 40 << 20, code, Rng::with_seed(0), |machine| {
            machine.max_sub_chunk_bytes = SUB_CHUNK_BYTES;
            machine.disk_span_segments = span_segments;
        });
        let len = 2 * 5 * 11 * code.sub_chunks(Geometry::default()) * SUB_CHUNK_BYTES;
        let admin = open(&testbed);
        (0..streams).for_each(|file| put_sealed(&admin.volume, file as _, len));
        [1, 3].into_iter().for_each(|node| testbed.destroy(node));
        let admin = reopen(&testbed, admin, Some(128 * MIB));
        let id = |file: usize| admin.volume.lookup(InodeId::ROOT, file.to_string()).unwrap().id;
        let files = Vec::from_iter((0..streams).map(|it| (id(it), content(it as _, len))));
        let mut part = [0; 8 * KIB];
        for offset in (0..len).step_by(part.len()) {
            if offset <= STREAM_THRESHOLD_BYTES {
                testbed.machine().read_bytes = 0;
            }
            for (id, bytes) in &files {
                let count = admin.volume.read(*id, offset as u64, &mut part).unwrap();
                assert!(part[..count] == bytes[offset..][..count]);
            }
        }
        let read_bytes = testbed.machine().read_bytes;
        read_bytes as f64 / (streams * (len - STREAM_THRESHOLD_BYTES)) as f64
    })
}

#[test]
fn several_streams_in_little_memory_read_no_more_in_spans() {
    for streams in [2, 3] {
        let [with, without] = [5, 1].map(|segments| cost_of_streams(streams, segments));
        assert!(with <= without, "{streams} streams: {with} against {without}");
    }
}

#[test]
fn a_stream_that_waits_long_for_its_spans_reads_each_once() {
    on_disks(|testbed| {
        let admin = open(testbed);
        put_sealed(&admin.volume, 0, 3 * SPAN);
        testbed.destroy(1);
        admin.close().unwrap();
        testbed.machine().restart(true);
        // A short last segment is in no span, and its own reads must not count as hung.
        let node_timeout = 100 * CACHE_IDLE_AFTER;
        let settings = OpenSettings { node_timeout, ..testbed.settings(Access::Write) };
        let passphrase = testbed.machine().passphrase.clone();
        let key = passphrase.as_ref().map_or(KeyInput::None, KeyInput::Given);
        let nodes = crate::simulator::copies::list_of(&[0, 1, 2, 3, 4, 5]);
        let volume = testbed.open_as(&nodes, settings, key).unwrap();
        let id = volume.lookup(InodeId::ROOT, "0").unwrap().id;
        for offset in (0..3 * SPAN).step_by(16 * KIB) {
            if offset == STREAM_THRESHOLD_BYTES {
                let mut machine = testbed.machine();
                machine.read_bytes = 0;
                machine.bays.iter_mut().for_each(|bay| bay.reading_takes = 2 * CACHE_IDLE_AFTER);
            }
            volume.read(id, offset as u64, &mut [0; 16 * KIB]).unwrap();
        }
        // The headers add a sixth.
        let read_bytes = testbed.machine().read_bytes;
        assert!(read_bytes <= 3 * SPAN * 7 / 6, "{read_bytes}");
    });
}

#[test]
fn any_gibibyte_has_each_block_of_emscr_in_one_or_two_of_its_spans() {
    // A GiB is 33 full segments, and in buckets a pack is one span of five.
    for first in 0..25 {
        let mut segments = [0; 5];
        for segment in 0..33 {
            let pack = PackId(first).after(segment / 5 * 5);
            segments[usize::from(pack.block(segment % 5, 5, CodeKind::Emscr))] += 1;
        }
        assert!(segments.iter().all(|count| (5..=10).contains(count)), "{segments:?}");
    }
}

#[test]
fn two_nodes_in_buckets_are_rebuilt_from_few_requests() {
    // These are the requests for each pack. At full size, a GiB makes 6.5 packs.
    for (code, most_requests) in
        [(CodeKind::Rs, 11), (CodeKind::Emscr, 250), (CodeKind::Coupled, 125)]
    {
        simulate(0, move || {
            let testbed = Testbed::new((16, 5), 2000 * KIB, code, Rng::with_seed(0), |machine| {
                machine.max_sub_chunk_bytes = 2;
                machine.bays.iter_mut().for_each(|bay| bay.is_bucket = true);
            });
            let settings =
                OpenSettings { repair_gap_bytes: Some(0), ..testbed.settings(Access::Write) };
            let volume = testbed.open_as(&bay_path(0), settings, KeyInput::None).unwrap();
            let admin = Admin::new(Arc::new(volume), RepairPolicy::default());
            let len = 5 * 5 * 11 * 2 * code.sub_chunks(Default::default());
            put_sealed(&admin.volume, 0, len);
            assert_eq!(span_lengths(&admin.volume), [if code == CodeKind::Rs { 1 } else { 5 }; 5]);
            let report = lose_and_rebuild(&testbed, &admin, &[3, 7], len);
            assert!(report.read_requests <= 5 * most_requests, "{report:?}");
        });
    }
}
