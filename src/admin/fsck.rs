//! Checks an unmounted volume from end to end, and reports.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use serde::Serialize;

use crate::cluster::DIVERGED;
use crate::error::{Error, Result, sift};
use crate::format::nodes::{NodeId, Nodes};
use crate::format::pack::PackId;
use crate::maintenance::repair::Progress;
use crate::meta::MetadataLoss;
use crate::node::discovery::probe;
use crate::node::member::NodeState;
use crate::node::names;
use crate::pack::{Finding, KnownDamage};
use crate::store::Store;
use crate::text;
use crate::volume::Volume;

/// The field names are JSON keys, and stay.
#[derive(Clone, Debug, Default, Serialize)]
pub(crate) struct FsckReport {
    pub clean: bool,
    /// Files that cannot be read whole, by their paths in the volume.
    pub damaged_files: Vec<String>,
    pub faults: Vec<FsckFault>,
    /// Faults that `--repair` found and that are now gone.
    pub corrected: Vec<FsckFault>,
    /// Whether records of the metadata are invalid, which takes `--accept-loss`. They are among the faults.
    pub bad_records: bool,
    /// Whether the nodes hold different states, among which `--repair` does not choose.
    #[serde(skip)]
    pub needs_choice: bool,
    /// Packs that are whole, and whose records are valid but wrong.
    #[serde(skip)]
    pub misrecorded: Vec<PackId>,
    #[serde(skip)]
    pub damage: KnownDamage,
    pub inodes: u64,
    pub segments: u64,
    pub read_bytes: u64,
}

impl FsckReport {
    /// Notes which of the faults of an earlier check are gone. The words for a fault of a node may
    /// change, so it is left for as long as its file, or the whole node, has any.
    pub fn note_corrected(&mut self, mut before: Vec<FsckFault>) {
        let left = BTreeSet::from_iter(&self.faults);
        let places = BTreeSet::from_iter(self.faults.iter().filter_map(FsckFault::place));
        let is_still_faulty =
            |(node, path): (u8, &Path)| path.ancestors().any(|it| places.contains(&(node, it)));
        before.retain(|fault| !left.contains(fault) && !fault.place().is_some_and(is_still_faulty));
        self.corrected = before;
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub(crate) struct FsckFault {
    pub node: Option<u8>,
    pub path: Option<String>,
    pub problem: String,
}

impl FsckFault {
    fn place(&self) -> Option<(u8, &Path)> {
        self.node.zip(self.path.as_ref().map(Path::new))
    }

    fn of_volume(problem: String) -> Self {
        Self { node: None, path: None, problem }
    }

    fn at(node: NodeId, path: &Path, problem: String) -> Self {
        Self { node: Some(node.0), path: Some(text::unicode(path)), problem }
    }
}

/// Reads labels, roots, the journal and every shard, and tests the parity equations and the tree.
///
/// What a crash leaves behind is no fault: a journal to replay, a torn last frame, unfinished
/// files, and roots that are one step behind.
pub(crate) fn check(volume: &Volume, mut show: impl FnMut(Progress)) -> Result<FsckReport> {
    let (store, started) = (volume.store(), Instant::now());
    let layout = store.members().layout();
    let in_node = |found: Finding| {
        FsckFault::at(
            found.node,
            &layout.locations[found.node.get()].path().join(found.file),
            found.fault,
        )
    };
    let mut check = FsckReport::default();
    for (node, home) in layout.locations() {
        let condition = store.members().node(node).condition();
        if condition.state == NodeState::Online {
            check.faults.extend(check_label_and_root(store, node, home.path())?.map(in_node));
        } else if layout.roster().members.contains(node)
            || store.segments().node_totals(node).assigned.files > 0
        {
            let problem = format!("the node is {}: {}", condition.state.name(), condition.reason);
            check.needs_choice |= condition.reason.starts_with(DIVERGED);
            check.faults.push(FsckFault::at(node, home.path(), problem));
        }
    }
    check.faults.extend(store.journal().verify_mirrors()?.into_iter().map(in_node));
    if store.journal().is_damaged() {
        check.faults.push(FsckFault::of_volume(
            "part of the journal is on no mirror, so the latest changes cannot be replayed".into(),
        ));
    }

    check.faults.extend(divergence_fault(store).inspect(|_| check.needs_choice = true));
    check.bad_records = store.journal().has_bad_records();
    check.faults.extend(bad_record_faults(volume));

    let total_bytes = store
        .members()
        .readable()
        .iter()
        .map(|node| store.segments().node_totals(node).assigned.bytes)
        .sum();
    show(Progress { total_bytes, ..Progress::default() });
    for verified in store.segments().verify(store.segments().all(), Nodes::EMPTY) {
        let (mut pack, mut verdict) = verified?;
        let is_hit = verdict.inconsistency.is_some() || store.segments().margin(&pack) < 0;
        if is_hit && let Some(whole) = store.journal().recheck_record(pack.id())? {
            let problem = format!("the record of pack {:x} is not that of its files", pack.id().0);
            check.faults.push(FsckFault::of_volume(problem));
            check.misrecorded.push(pack.id());
            let mut again = store.segments().verify(vec![whole], Nodes::EMPTY);
            (pack, verdict) = again.next().expect("each pack has a verdict")?;
        }
        check.segments += pack.info().segments() as u64;
        check.read_bytes += verdict.read_bytes;
        check.faults.extend(verdict.findings.into_iter().map(in_node));
        if let Some(contradiction) = verdict.inconsistency {
            let problem = format!("pack {:x} {contradiction}", pack.id().0);
            check.faults.push(FsckFault::of_volume(problem));
        }
        let seconds = started.elapsed().as_secs_f64();
        show(Progress { done_bytes: check.read_bytes, total_bytes, seconds });
    }

    let tree = volume.core().tree.read();
    check.faults.extend(tree.faults().into_iter().map(FsckFault::of_volume));
    check.inodes = tree.inode_count();
    drop(tree);
    check.damaged_files = volume.core().damaged_files()?.iter().map(text::unicode).collect();
    check.damage = store.segments().known_damage();
    check.clean = check.faults.is_empty() && check.damaged_files.is_empty();
    Ok(check)
}

/// The fault of nodes that hold different states of the volume, if they do.
pub(crate) fn divergence_fault(store: &Store) -> Option<FsckFault> {
    store.members().conflict().map(|states| FsckFault::of_volume(Error::from(states).to_string()))
}

/// What bad records in the metadata have cost. A path is one in the volume.
pub(crate) fn bad_record_faults(volume: &Volume) -> Vec<FsckFault> {
    let fault = |loss: &MetadataLoss| FsckFault {
        path: loss.path.as_ref().map(text::unicode),
        ..FsckFault::of_volume(loss.problem.clone())
    };
    let mut faults = Vec::from_iter(volume.core().tree.read().losses.iter().map(fault));
    if faults.is_empty() && volume.store().journal().has_bad_records() {
        faults.push(FsckFault::of_volume("a record is invalid, and no file depends on it".into()));
    }
    faults
}

fn check_label_and_root(
    store: &Store,
    node: NodeId,
    home: &Path,
) -> Result<impl Iterator<Item = Finding> + use<>> {
    let (disk, home) = (Arc::clone(store.members().disk()), home.to_owned());
    let sighting = store.members().node(node).call(move || probe::probe(&*disk, &home)).wait();
    let sound = match sift(sighting).map_err(Error::Short)? {
        Ok(probe::ProbeResult::Node(mut found)) => {
            store.members().discard_invalid_superblock(&mut found);
            [found.label.is_some(), found.superblock.is_some()]
        }
        _ => [false; 2],
    };
    let unsound =
        [names::LABEL, names::SUPERBLOCK].into_iter().zip(sound).filter(|(_, sound)| !sound);
    Ok(unsound.map(move |(file, _)| Finding {
        node,
        file: file.into(),
        fault: "it is damaged or missing".into(),
    }))
}
