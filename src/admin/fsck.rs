//! The `fsck` command's check of an unmounted volume, from end to end.
//!
//! The check writes nothing. `fsck --repair` runs a repair and a scrub between two checks.
//!
//! What a crash leaves behind is no fault: a journal to replay, a torn last frame, unfinished
//! files, and superblocks that are one step behind.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use itertools::{Either, Itertools};
use serde::Serialize;

use crate::cluster::{Cluster, DIVERGED};
use crate::config::meta::MAX_LISTED_FAULTS;
use crate::error::{Error, Result, separate_shortage};
use crate::format::label::{Layout, Role};
use crate::format::nodes::{NodeId, Nodes};
use crate::format::pack::PackId;
use crate::maintenance::repair::Progress;
use crate::meta::MetadataLoss;
use crate::node::discovery::probe::{ProbeResult, probe};
use crate::node::member::NodeState;
use crate::node::names;
use crate::pack::{Finding, KnownDamage};
use crate::store::Store;
use crate::text;
use crate::volume::Volume;

/// What a check has found. The field names are JSON keys, and must not change.
#[derive(Clone, Debug, Default, Serialize)]
pub(crate) struct FsckReport {
    /// Whether there is no fault and no damaged file.
    pub clean: bool,
    /// The files that cannot be read in full, by their paths in the volume. These are only the
    /// first if there are more than the memory can list, so the JSON takes them from elsewhere.
    #[serde(skip)]
    pub damaged_files: Vec<String>,
    /// The packs in which to search, if there are more.
    #[serde(skip)]
    pub packs_of_more_files: Option<BTreeSet<PackId>>,
    pub faults: Vec<FsckFault>,
    /// The faults that `--repair` found and that are now gone.
    pub corrected: Vec<FsckFault>,
    /// Whether the metadata has invalid records. They are among the faults, and only
    /// `--accept-loss` corrects them.
    pub bad_records: bool,
    /// Whether the nodes hold conflicting states, among which `--repair` does not choose.
    #[serde(skip)]
    pub needs_choice: bool,
    /// The nodes that the user has taken offline, and that `--repair` leaves alone.
    #[serde(skip)]
    pub taken_offline: Nodes,
    /// The absent nodes whose shards the others have taken over. Each is among the faults.
    #[serde(skip)]
    pub vacated: Nodes,
    /// The packs whose files are intact, and whose records are valid but wrong.
    #[serde(skip)]
    pub misrecorded: Vec<PackId>,
    /// The damage that was found, for `--repair` to start from.
    #[serde(skip)]
    pub damage: KnownDamage,
    pub inodes: u64,
    pub segments: u64,
    pub read_bytes: u64,
}

impl FsckReport {
    /// The paths of all damaged files. The volume is needed only if there are more than the report
    /// has.
    pub fn all_damaged_files(
        &self,
        volume: Option<&Volume>,
    ) -> impl Iterator<Item = Result<String>> {
        let Some((volume, packs)) = volume.zip(self.packs_of_more_files.clone()) else {
            return Either::Left(self.damaged_files.iter().cloned().map(Ok));
        };
        let lists = volume.maintenance().damage().damaged_files_in(packs);
        Either::Right(lists.flatten_ok().map_ok(text::unicode))
    }

    /// Sets `corrected` to those faults of an earlier check that are gone. The wording of a node's
    /// fault may change between checks, so such a fault counts as remaining while its file, or its
    /// whole node, has any fault.
    pub fn note_corrected(&mut self, mut before: Vec<FsckFault>) {
        let remaining = BTreeSet::from_iter(&self.faults);
        let places = BTreeSet::from_iter(self.faults.iter().filter_map(FsckFault::place));
        let is_still_faulty =
            |(node, path): (u8, &Path)| path.ancestors().any(|it| places.contains(&(node, it)));
        before.retain(|fault| {
            !remaining.contains(fault) && !fault.place().is_some_and(is_still_faulty)
        });
        self.corrected = before;
    }
}

/// One fault, of a file on a node, of a whole node, or of the volume.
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

    fn of_file(layout: &Layout, Finding { node, file, fault }: Finding) -> Self {
        Self::at(node, &layout.locations[node.get()].path().join(file), fault)
    }

    fn at(node: NodeId, path: &Path, problem: String) -> Self {
        Self { node: Some(node.0), path: Some(text::unicode(path)), problem }
    }
}

/// Verifies the labels, the superblocks, the journal, every shard with its parity equations, and
/// the structure of the metadata. `show` is told of the progress.
pub(crate) fn check(volume: &Volume, show: impl FnMut(Progress)) -> Result<FsckReport> {
    let (store, journal, started) = (volume.store(), volume.store().journal(), Instant::now());
    let (layout, mut report) = (store.cluster().members().layout(), FsckReport::default());
    check_nodes(store, &layout, &mut report)?;

    let damaged_mirrors = journal.mirrors().verify_mirrors()?.into_iter();
    report.faults.extend(damaged_mirrors.map(|finding| FsckFault::of_file(&layout, finding)));
    if journal.is_damaged() {
        report.faults.push(FsckFault::of_volume(
            "part of the journal is on no mirror, so the latest changes cannot be replayed".into(),
        ));
    }
    report.faults.extend(divergence_fault(store).inspect(|_| report.needs_choice = true));
    report.taken_offline = store.cluster().members().taken_offline();
    report.bad_records = journal.health().has_bad_records();
    report.faults.extend(bad_record_faults(volume));

    check_packs(store, &layout, &mut report, started, show)?;

    let metadata = volume.metadata();
    report.faults.extend(metadata.structural_faults()?.into_iter().map(FsckFault::of_volume));
    report.inodes = volume.maintenance().metadata_gc().inode_count(&metadata.read());
    let assessor = volume.maintenance().damage();
    let at_risk = assessor.packs_at_risk()?;
    let mut damaged = assessor.damaged_files_in(at_risk.clone());
    report.damaged_files = damaged.next_list()?.iter().map(text::unicode).collect();
    report.packs_of_more_files = damaged.has_more().then_some(at_risk);
    report.damage = store.packs().damage().known_damage();
    report.clean = report.faults.is_empty() && report.damaged_files.is_empty();
    Ok(report)
}

/// The fault to report if the nodes hold conflicting states of the volume.
pub(crate) fn divergence_fault(store: &Store) -> Option<FsckFault> {
    let conflict = store.cluster().divergence().conflict()?;
    Some(FsckFault::of_volume(Error::from(conflict).to_string()))
}

/// One fault for each loss that bad records in the metadata have caused. Their paths are in the
/// volume.
pub(crate) fn bad_record_faults(volume: &Volume) -> Vec<FsckFault> {
    let fault = |loss: &MetadataLoss| FsckFault {
        path: loss.path.as_ref().map(text::unicode),
        ..FsckFault::of_volume(loss.problem.clone())
    };
    let mut faults = Vec::from_iter(volume.metadata().read().losses().iter().map(fault));
    if faults.is_empty() && volume.store().journal().health().has_bad_records() {
        faults.push(FsckFault::of_volume("a record is invalid, and no file depends on it".into()));
    }
    faults
}

/// Checks the label and the superblock of each online node, and reports the other nodes. A leaving
/// node that holds nothing any more may be absent.
fn check_nodes(store: &Store, layout: &Layout, report: &mut FsckReport) -> Result<()> {
    for (node, location) in layout.locations() {
        let condition = store.cluster().members().node(node).condition();
        let holds_files = store.packs().table().node_totals(node).assigned.files > 0;
        if condition.state == NodeState::Online {
            for file in damaged_label_or_superblock(store.cluster(), node, location.path())? {
                let problem = "it is damaged or missing".into();
                report.faults.push(FsckFault::at(node, &location.path().join(file), problem));
            }
        } else if holds_files || matches!(location.role, Role::Member | Role::Excused) {
            if !holds_files && location.role == Role::Excused {
                report.vacated.insert(node);
            }
            let problem = format!("the node is {}: {}", condition.state.name(), condition.reason);
            report.needs_choice |= condition.reason.starts_with(DIVERGED);
            report.faults.push(FsckFault::at(node, location.path(), problem));
        }
    }
    Ok(())
}

/// Reads a node's label and superblock, and returns the file names of those that are not intact.
fn damaged_label_or_superblock(
    cluster: &Cluster,
    node: NodeId,
    path: &Path,
) -> Result<Vec<&'static str>> {
    let (storage, path) = (Arc::clone(cluster.storage()), path.to_owned());
    let result = cluster.members().node(node).call(move || probe(&*storage, &path)).wait();
    let are_intact = match separate_shortage(result).map_err(Error::Short)? {
        Ok(ProbeResult::Node(mut found)) => {
            cluster.divergence().discard_invalid_superblock(&mut found);
            [found.label.is_some(), found.superblock.is_some()]
        }
        _ => [false; 2],
    };
    let files = [names::LABEL, names::SUPERBLOCK].into_iter().zip(are_intact);
    Ok(files.filter(|(_, is_intact)| !is_intact).map(|(file, _)| file).collect())
}

/// The faults of packs and their files. Beyond a number that anybody would read, they are only
/// counted for each node.
#[derive(Default)]
struct PackFaults {
    listed: Vec<FsckFault>,
    unlisted: BTreeMap<Option<u8>, usize>,
}

impl PackFaults {
    fn add(&mut self, fault: FsckFault) {
        match self.listed.len() < MAX_LISTED_FAULTS {
            true => self.listed.push(fault),
            false => *self.unlisted.entry(fault.node).or_default() += 1,
        }
    }

    fn into_faults(self, path_of: impl Fn(NodeId) -> PathBuf) -> impl Iterator<Item = FsckFault> {
        let summary = move |(node, count): (Option<u8>, usize)| {
            let (count, node) = (text::count(count, "more fault"), node.map(NodeId));
            match node {
                Some(node) => {
                    FsckFault::at(node, &path_of(node), format!("its files have {count}"))
                }
                None => FsckFault::of_volume(format!("the packs have {count}")),
            }
        };
        self.listed.into_iter().chain(self.unlisted.into_iter().map(summary))
    }
}

/// Reads and verifies every shard of every pack.
fn check_packs(
    store: &Store,
    layout: &Layout,
    report: &mut FsckReport,
    started: Instant,
    mut show: impl FnMut(Progress),
) -> Result<()> {
    let (packs, readable) = (store.packs(), store.cluster().members().readable());
    let total_bytes = readable.iter().map(|id| packs.table().node_totals(id).assigned.bytes).sum();
    show(Progress { total_bytes, ..Progress::default() });
    let mut faults = PackFaults::default();
    for verified in packs.verifier().verify(packs.table().iter(), Nodes::EMPTY) {
        let (mut pack, mut result) = verified?;
        // A pack that seems lost may be intact, with a wrong record. Its files' headers tell.
        let seems_lost = result.inconsistency.is_some() || packs.health().margin(&pack) < 0;
        if seems_lost
            && let Some(corrected) = store.journal().records().recheck_record(pack.id())?
        {
            let problem = format!("the record of pack {:x} is not that of its files", pack.id().0);
            faults.add(FsckFault::of_volume(problem));
            report.misrecorded.push(pack.id());
            let mut again = packs.verifier().verify(vec![corrected], Nodes::EMPTY);
            (pack, result) = again.next().expect("each pack has a result")?;
        }
        report.segments += pack.info().segments() as u64;
        report.read_bytes += result.read_bytes;
        result.findings.into_iter().for_each(|it| faults.add(FsckFault::of_file(layout, it)));
        if let Some(inconsistency) = result.inconsistency {
            faults.add(FsckFault::of_volume(format!("pack {:x} {inconsistency}", pack.id().0)));
        }
        let seconds = started.elapsed().as_secs_f64();
        show(Progress { done_bytes: report.read_bytes, total_bytes, seconds });
    }
    report.faults.extend(faults.into_faults(|node| layout.locations[node.get()].path().into()));
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn faults_beyond_the_list_are_counted_for_each_node() {
        let mut faults = PackFaults::default();
        for number in 0..MAX_LISTED_FAULTS + 6 {
            faults.add(FsckFault::at(NodeId(number as u8 % 2), "/n/file".as_ref(), "lost".into()));
        }
        let faults = Vec::from_iter(faults.into_faults(|_| "/n".into()));
        let summary =
            |node| FsckFault::at(node, "/n".as_ref(), "its files have 3 more faults".into());
        assert_eq!(faults[MAX_LISTED_FAULTS..], [NodeId(0), NodeId(1)].map(summary));
    }
}
