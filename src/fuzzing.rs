//! Entry points for the fuzzer that `tools/fuzz` runs. Each feeds one parser, and uses whatever the
//! parser accepts.
//!
//! A fuzzer cannot guess checksums, so each input is tried as it is, and again in a valid envelope
//! of each format version.

use crate::code::{CodeKind, Geometry, NodeIndex, NodeSet};
use crate::format::codec::{self, FORMAT_VERSION, Magic};
use crate::format::drives::{DriveIdentity, DriveRecord, DriveTable};
use crate::format::entry::LogEntry;
use crate::format::files::{self, LABEL_MAGIC, SHARD_MAGIC, SUPERBLOCK_MAGIC, SuperblockFile};
use crate::format::journal::JournalName;
use crate::format::label::{Label, Layout, NodeLocation, Role, VolumeId};
use crate::format::nodes::{NodeId, Nodes};
use crate::format::offline::OfflineMarks;
use crate::format::pack::{
    PackAddress, PackId, PackInfo, PackName, PackRecord, SegmentInfo, SpanPlace,
};
use crate::format::settings::{MaintenanceHours, Setting, SettingKey};
use crate::format::shard::{ShardHeader, ShardId};
use crate::format::stripe::Stripe;
use crate::format::superblock::{ClusterState, NodeRecord, Rank, Superblock, VolumeContents};
use crate::lsm::{parse_runs, sample_runs};
use crate::meta::{
    Change, Extent, FuzzHarness, InodeContent, InodeId, MetadataReader, Stat, Timestamp,
};
use crate::node::lock_owner::LockOwner;
use crate::volume::Attributes;

/// One parser to be fuzzed.
pub struct Target {
    /// The name by which `tools/fuzz` selects the parser.
    pub name: &'static str,
    /// Feeds bytes to the parser. It must neither panic nor hang, whatever they are.
    pub feed: fn(&[u8]),
    /// Makes a valid input for the fuzzer to start from.
    pub sample: fn() -> Vec<u8>,
}

/// Every parser that is fuzzed.
pub const TARGETS: [Target; 13] = [
    Target { name: "label", feed: feed_label, sample: || codec::encode(&sample_label()) },
    Target { name: "root", feed: feed_superblock, sample: sample_superblock },
    Target { name: "journal", feed: feed_journal, sample: sample_journal },
    Target { name: "checkpoint", feed: feed_checkpoint, sample: sample_entries },
    Target { name: "state", feed: feed_checkpoint, sample: sample_state },
    Target { name: "runs", feed: parse_runs, sample: || sample_runs().swap_remove(1) },
    Target { name: "block", feed: parse_runs, sample: || sample_runs().swap_remove(4) },
    Target {
        name: "operations",
        feed: feed_operations,
        sample: || FuzzHarness::operations_of(&sample_changes()).expect("a valid sample"),
    },
    Target { name: "shard", feed: feed_shard, sample: sample_header },
    Target { name: "label-1", feed: feed_label, sample: sample_old_label },
    Target { name: "root-1", feed: feed_superblock, sample: sample_old_superblock },
    Target { name: "shard-1", feed: feed_shard, sample: sample_old_header },
    Target {
        name: "holder",
        feed: feed_lock_owner,
        sample: || b"holder-1-2-3-4-5-6-7-0-host".into(),
    },
];

const JOURNAL: JournalName =
    JournalName { rank: Rank::new(1, 2), nonce: [3; 8], mirrors: Nodes::EMPTY };

fn as_files(magic: &Magic, bytes: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    (1..=FORMAT_VERSION)
        .map(move |version| codec::wrap_as(version, magic, &[bytes]))
        .chain([bytes.into()])
}

fn feed_label(bytes: &[u8]) {
    for (_, label) in as_files(LABEL_MAGIC, bytes).flat_map(|file| files::parse_label(&file)) {
        assert!(
            label.location().path().is_absolute() && label.layout.roster().max_stripe_len() > 2
        );
        assert_eq!(files::parse_label(&files::encode_label(&label)), Ok((FORMAT_VERSION, label)));
    }
}

fn feed_lock_owner(bytes: &[u8]) {
    if let Some(owner) = str::from_utf8(bytes).ok().and_then(LockOwner::parse) {
        assert_eq!(owner.file_name().as_bytes(), bytes);
        let _ = (owner.status(&owner), owner.to_string());
    }
}

fn feed_superblock(bytes: &[u8]) {
    for found in as_files(SUPERBLOCK_MAGIC, bytes).flat_map(|file| files::parse_superblock(&file)) {
        let again =
            files::parse_superblock(&files::encode_superblock(&found.label, &found.superblock));
        assert_eq!(again, Ok(SuperblockFile { version: FORMAT_VERSION, ..found }));
    }
}

/// Cuts the input into frames at each 0xFE. A frame's first byte says how to corrupt it in each
/// mirror.
fn feed_journal(bytes: &[u8]) {
    let name = JournalName { mirrors: Nodes::first(3), ..JOURNAL };
    let mirror = |node: NodeId| {
        let mut file = name.frame(0, &[]);
        for part in bytes.split(|&byte| byte == 0xfe).take(8) {
            let Some((fate, entries)) = part.split_first() else { continue };
            let mut frame = name.frame(file.len(), entries);
            match fate >> (2 * node.0) & 3 {
                1 => frame[12..].iter_mut().zip(entries).for_each(|(byte, noise)| *byte ^= noise),
                2 => frame = entries.to_vec(),
                3 => frame.truncate(entries.len()),
                _ => {}
            }
            file.extend(frame);
        }
        Some(file)
    };
    feed_checkpoint(&name.recover(&|_, payload| Some(payload.len()), mirror).into_entries());
}

fn feed_checkpoint(mut entries: &[u8]) {
    let mut metadata = FuzzHarness::default();
    while let Ok(entry) = LogEntry::parse_next(&mut entries) {
        match entry {
            LogEntry::Changes(changes) => _ = metadata.replay(changes),
            LogEntry::Sealed(record) if record.is_valid() => {
                let segments =
                    Vec::from_iter((0..record.info.segments()).map(|it| record.info.segment(it)));
                assert!(segments.iter().all(SegmentInfo::is_valid));
                assert_eq!(
                    segments.iter().map(SegmentInfo::file_bytes).sum::<u64>(),
                    record.info.file_bytes()
                );
            }
            _ => {}
        }
    }
    metadata.finish_replay().expect("a replay ends");
    metadata.structural_faults().expect("replayed metadata can be checked");
    read_everything(&metadata.read()).expect("replayed metadata can be read");
    let mut again = FuzzHarness::default();
    let checkpoint = metadata.checkpoint().expect("replayed metadata can be read");
    again.replay(&checkpoint.concat()).expect("a checkpoint replays");
    assert_eq!(again.read().inode_count(), metadata.read().inode_count());
    metadata.restore_each_snapshot().expect("a restore applies");
}

/// Logged operations may put any records. Reading those may fail, but a salvage makes a tree of them.
fn feed_operations(operations: &[u8]) {
    let mut metadata = FuzzHarness::default();
    metadata.replay_operations(operations);
    let _ = metadata.structural_faults();
    metadata.salvage().expect("a salvage takes any records");
    assert_eq!(metadata.structural_faults().expect("a mended tree can be read"), [""; 0]);
}

fn read_everything(meta: &MetadataReader) -> crate::Result<()> {
    for id in meta.walk(InodeId::ROOT) {
        let id = id?;
        Attributes::of(meta, id).expect("every name has an inode");
        meta.is_within(id, InodeId(2))?;
        for (_, extent) in meta.extents(id, 0..u64::MAX, usize::MAX).into_iter().flatten() {
            assert_eq!(meta.used_ranges(extent)?, [extent]);
        }
    }
    for id in meta.walk(InodeId::CONTROL_DIRECTORY).flatten() {
        let _ = (Attributes::of(meta, id), meta.extents(id, 0..u64::MAX, usize::MAX));
    }
    Ok(())
}

fn feed_shard(bytes: &[u8]) {
    let mut pages: Vec<_> = as_files(SHARD_MAGIC, bytes).collect();
    if let Ok(mut header) = codec::decode::<ShardHeader>(&mut &bytes[..]) {
        make_consistent(&mut header);
        pages.push(files::encode_header(&header));
        if let [.., index, segments] = *bytes {
            header.id.segment.span = SpanPlace { index, segments };
            pages.push(files::encode_header(&header));
        }
    }
    for header in pages.iter().flat_map(|page| files::parse_header(page)) {
        let name = header.id.segment.name;
        assert_eq!(PackName::parse(&name.to_string()), Some(name));
        header.id.segment.is_valid();
        assert_eq!(files::parse_header(&files::encode_header(&header)), Ok(header));
    }
    if let Some(name) = str::from_utf8(bytes).ok().and_then(PackName::parse) {
        assert_eq!(name.to_string().as_bytes(), bytes);
    }
}

fn make_consistent(header: &mut ShardHeader) {
    if let Some(own) = header.shard_digests.get_mut(header.id.position.get()) {
        *own = codec::digest(&header.checksums);
    }
    header.id.segment.digest = codec::digest(header.shard_digests.as_flattened());
}

fn sample_label() -> Label {
    let location = |role| NodeLocation {
        bucket_bytes: None,
        path: "/a/b".into(),
        mount_point: "/".into(),
        incarnation: 1,
        role,
        is_off_limits: false,
    };
    let locations = [Role::Member, Role::Member, Role::Leaving, Role::Removed, Role::Member]
        .map(location)
        .into();
    let volume: VolumeId = codec::decode(&mut &[7; 16][..]).expect("any 16 bytes are an id");
    Label {
        node: NodeId(1),
        layout: Layout {
            features: Vec::new(),
            volume,
            parity: 1,
            revision: 2,
            locations,
            width: 3,
        },
    }
}

/// A pack in the code with the highest number, at the one parity where that code is its own.
fn sample_latest_pack(pack: PackId) -> PackRecord {
    let geometry = Geometry::new(4, 3).expect("a valid geometry");
    let info =
        PackInfo { code: CodeKind::CoupledV2, geometry, len: 2000, ..sample_pack(pack).info };
    PackRecord { info, stripe: Stripe::over(Nodes::first(4)) }
}

fn sample_pack(pack: PackId) -> PackRecord {
    let info = PackInfo {
        salt_or_hash: None,
        span_segments: 1,
        name: PackName { pack, epoch: 1, attempt_id: Some([5; 4]) },
        code: CodeKind::Emscr,
        geometry: Geometry::new(3, 1).expect("the smallest geometry"),
        sub_chunk_bytes: 2,
        last_sub_chunk_bytes: 1,
        len: 3000,
        digests: [[0; 8]; 2].into(),
    };
    PackRecord { info, stripe: Stripe::over(Nodes::first(3)) }
}

fn sample_superblock() -> Vec<u8> {
    let (label, node_records) = (sample_label(), vec![NodeRecord::default(); 2]);
    let (former, skipped_epochs) = (Some(label.layout.roster()), vec![(1, 2)]);
    let mut cluster = ClusterState {
        claimed: 2,
        rank: Rank::new(1, 1),
        skipped_epochs,
        former_roster: former,
        node_records,
        history: Default::default(),
        offline: Default::default(),
        drives: Default::default(),
    };
    cluster.begin_history();
    let history = cluster.history.clone();
    let metadata = vec![sample_pack(PackId::FIRST_METADATA)];
    let contents = VolumeContents { metadata, journal: Some(JOURNAL), ..VolumeContents::default() };
    let hours = MaintenanceHours::Daily { from_minute: 60, to_minute: 5 };
    let settings = vec![SettingKey::Scrub.default_setting(), Setting::Maintenance(hours)];
    let offline = OfflineMarks::of(Nodes::first(1), &label.layout);
    let identity = DriveIdentity { model: Some("model".into()), serial: Some("serial".into()) };
    let drive = DriveRecord { identity, smart: Some(Default::default()), ..Default::default() };
    let drives = DriveTable([(NodeId(1), vec![drive])].into());
    codec::encode(&(
        label,
        Superblock { cluster, contents },
        history,
        false,
        settings,
        offline,
        drives,
    ))
}

fn sample_old_label() -> Vec<u8> {
    let Label { node, layout } = sample_label();
    let locations = vec![(&layout.locations[0].path, &layout.locations[0].mount_point, 1u32); 3];
    codec::encode(&(node, layout.volume, (3u8, 1u8), layout.revision, locations))
}

fn sample_old_segment(segment: PackId) -> Vec<u8> {
    let SegmentInfo { code, geometry, block, sub_chunk_bytes, len, digest, .. } =
        sample_pack(segment).info.segment(0);
    codec::encode(&(segment, 1u64, code, geometry, block, sub_chunk_bytes, len, digest))
}

fn sample_old_superblock() -> Vec<u8> {
    let front = codec::encode(&(2u64, (1u64, 1u64), CodeKind::Rs, 1usize));
    let journal = Some((JOURNAL.rank, JOURNAL.nonce, NodeSet::first(2)));
    let back =
        codec::encode(&(journal, vec![(1u64, 2u64)], vec![1u64], vec![(1u64, 2u64, 3u64)], "{}"));
    [sample_old_label(), front, sample_old_segment(PackId::FIRST_METADATA), back].concat()
}

/// The payload of the header that an old shard is rebuilt with.
fn sample_old_header() -> Vec<u8> {
    let mut header: ShardHeader = codec::decode(&mut &sample_header()[..]).expect("a valid sample");
    (header.id.node, header.id.segment.name.attempt_id) = (NodeId(header.id.position.0), None);
    codec::unwrap(SHARD_MAGIC, &files::encode_header(&header)).expect("a valid envelope").1.into()
}

fn sample_changes() -> Vec<Change<'static>> {
    let (parent, id, time) = (InodeId(2), InodeId(3), Timestamp::default());
    let stat = |kind: u32| Stat::new(kind | 0o644, 0, 0, time);
    let extent = Extent { at: PackAddress { pack: PackId(0), offset: 5 }, len: 90 };
    vec![
        Change::Create { id: parent, stat: stat(libc::S_IFDIR), content: InodeContent::Nothing },
        Change::Link { parent: InodeId::ROOT, name: b"d", id: parent },
        Change::Create { id, stat: stat(libc::S_IFREG), content: InodeContent::Nothing },
        Change::Link { parent, name: b"f", id },
        Change::Link { parent, name: b"g", id },
        Change::Map { id, offset: 0, extent },
        Change::Map { id, offset: 40, extent },
        Change::Punch { id, offset: 10, len: 5 },
        Change::SetStat { id, stat: Stat { size: 100, ..stat(libc::S_IFREG) } },
        Change::Touch { id, time, modified: true },
        Change::SetXattr { id, name: b"user.a", value: Some(b"v") },
        Change::Born { id, time, generation: 1 },
        Change::Reserve { id, offset: 5, len: 200 },
        Change::SetFlags { id, flags: Default::default() },
        Change::Snapshot { slot: 1, name: "s", time, series: 1 },
        Change::SetSchedule(Default::default()),
        Change::Move { from: extent, to: PackAddress { pack: PackId(1), offset: 3 } },
        Change::Punch { id, offset: 30, len: 30 },
        Change::Snapshot { slot: 2, name: "t", time, series: 0 },
        Change::DeleteSnapshot { slot: 2 },
        Change::Unlink { parent, name: b"f" },
        Change::Create {
            id: InodeId(4),
            stat: stat(libc::S_IFLNK),
            content: InodeContent::Target(b"t"),
        },
        Change::Delete { id: InodeId(4) },
        Change::NextId { id: InodeId(9) },
    ]
}

fn sample_entries() -> Vec<u8> {
    let mut entries = Vec::new();
    LogEntry::Data { pack: PackId(1), offset: 0, bytes: b"data" }.append_to(&mut entries);
    sample_changes()
        .iter()
        .for_each(|change| LogEntry::Changes(&codec::encode(change)).append_to(&mut entries));
    LogEntry::Sealed(sample_pack(PackId(0))).append_to(&mut entries);
    LogEntry::Sealed(sample_latest_pack(PackId(1))).append_to(&mut entries);
    let mut in_spans = sample_pack(PackId(5));
    (in_spans.info.span_segments, in_spans.info.last_sub_chunk_bytes) = (2, 2);
    LogEntry::Sealed(in_spans).append_to(&mut entries);
    [entries, vec![0], sample_old_segment(PackId(2))].concat()
}

/// The checkpoint of the metadata that `sample_entries` builds.
fn sample_state() -> Vec<u8> {
    let (entries, mut metadata) = (sample_entries(), FuzzHarness::default());
    let mut rest = &entries[..];
    while let Ok(entry) = LogEntry::parse_next(&mut rest) {
        if let LogEntry::Changes(changes) = entry {
            metadata.replay(changes).expect("a valid sample");
        }
    }
    let mut state = Vec::new();
    for changes in metadata.checkpoint().expect("a valid sample") {
        LogEntry::Changes(&changes).append_to(&mut state);
    }
    state
}

fn sample_journal() -> Vec<u8> {
    [&[0b00_01_00][..], &sample_entries(), &[0xfe, 0b11_00_10], &sample_entries()].concat()
}

fn sample_header() -> Vec<u8> {
    let id = ShardId {
        volume: sample_label().layout.volume,
        node: NodeId(4),
        position: NodeIndex(1),
        segment: sample_pack(PackId(0)).info.segment(0),
    };
    let mut header = ShardHeader {
        id,
        shard_digests: vec![[0; 8]; 3],
        checksums: vec![1; 16],
        parity_tags: Vec::new(),
    };
    make_consistent(&mut header);
    codec::encode(&header)
}

#[test]
fn the_samples_are_valid() {
    assert!(sample_latest_pack(PackId(1)).is_valid());
    for (version, label, superblock, header) in [
        (1, sample_old_label(), sample_old_superblock(), sample_old_header()),
        (2, codec::encode(&sample_label()), sample_superblock(), sample_header()),
    ] {
        assert!(files::parse_label(&codec::wrap_as(version, LABEL_MAGIC, &[&label])).is_ok());
        assert!(
            files::parse_superblock(&codec::wrap_as(version, SUPERBLOCK_MAGIC, &[&superblock]))
                .is_ok()
        );
        assert!(files::parse_header(&codec::wrap_as(version, SHARD_MAGIC, &[&header])).is_ok());
    }
}

#[test]
fn no_parser_is_upset_by_mutations_of_its_sample() {
    let mutate = |Target { name, feed, sample }| {
        let (sample, mut rng) = (sample(), fastrand::Rng::with_seed(1));
        for _ in 0..5000 {
            let mut bytes = sample.clone();
            for _ in 0..rng.usize(..4) {
                let value = if rng.bool() { rng.u8(..5) } else { rng.u8(..) };
                bytes[rng.usize(..sample.len())] = value;
            }
            assert!(std::panic::catch_unwind(|| feed(&bytes)).is_ok(), "{name}: {bytes:?}");
        }
    };
    std::thread::scope(|scope| TARGETS.map(|target| _ = scope.spawn(move || mutate(target))));
}
