//! Probes many paths for nodes, and remembers what is at each.
//!
//! Each path is probed on a thread of its own under the node timeout, so a hung mount among them
//! cannot stop the search.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use itertools::Itertools;

use super::probe::{FoundNode, ProbeResult, probe};
use crate::config::node::{MAX_SEARCH_DEPTH, MAX_SEARCHED_ENTRIES, MAX_SEARCHED_PATHS};
use crate::error::{Error, Result};
use crate::format::label::{Label, Layout};
use crate::node::host::mounts;
use crate::node::io::workers::{HangDetector, JobHandle, WorkerPool};
use crate::node::open::{self, NodeStorage};
use crate::node::shard::open_shards::OpenShards;
use crate::node::storage::Storage;

/// The results of the probes so far.
pub(super) struct NodeSearch<'a> {
    storage: &'a Arc<dyn Storage>,
    timeout: Duration,
    /// The paths of nodes that count as unreadable, and have no say in the layout.
    excluded: &'a [PathBuf],
    /// The result for each path. A node is listed under its path without links, since that path
    /// tells which disk it is on.
    seen: BTreeMap<PathBuf, io::Result<ProbeResult>>,
    /// The other paths by which nodes were reached, and where each leads.
    links: BTreeMap<PathBuf, PathBuf>,
}

impl<'a> NodeSearch<'a> {
    pub fn new(storage: &'a Arc<dyn Storage>, timeout: Duration, excluded: &'a [PathBuf]) -> Self {
        Self { storage, timeout, excluded, seen: BTreeMap::new(), links: BTreeMap::new() }
    }

    /// Returns a search with the same settings that has probed nothing yet.
    pub fn restarted(&self) -> Self {
        Self::new(self.storage, self.timeout, self.excluded)
    }

    pub fn storage(&self) -> &Arc<dyn Storage> {
        self.storage
    }

    /// Whether `path` can be opened as a directory or as a prefix.
    pub fn is_directory(&self, path: &Path) -> bool {
        self.start(path, |storage, path| open::open(storage, path).map(drop)).wait().is_ok()
    }

    /// Returns the real path of a node that was reached through links at `path`.
    pub fn link_target(&self, path: &Path) -> Option<&PathBuf> {
        self.links.get(path)
    }

    /// Forgets the results for all paths for which `is_kept` is false.
    pub fn keep_only(&mut self, is_kept: impl Fn(&Path) -> bool) {
        self.seen.retain(|path, _| is_kept(path));
        self.links.retain(|_, real| is_kept(real));
    }

    /// Removes and returns the result for `path`. The outer error is for a node of a later release.
    pub fn take(&mut self, path: &Path) -> Result<io::Result<ProbeResult>> {
        if self.is_excluded(path) {
            return Ok(Err(io::Error::other(
                "its superblock reads differently from one try to the next",
            )));
        }
        let result = self.seen.remove(path).unwrap_or(Ok(ProbeResult::Absent));
        refuse_newer(path, &result).map(|()| result)
    }

    pub fn is_excluded(&self, path: &Path) -> bool {
        self.excluded.iter().any(|it| it == path)
    }

    /// Starts a job that is given up if it takes too long.
    fn start<T: Send + 'static>(
        &self,
        path: &Path,
        job: impl Fn(&dyn Storage, &Path) -> io::Result<T> + Send + 'static,
    ) -> JobHandle<T> {
        self.start_with(HangDetector::new(self.timeout, 1), path, job)
    }

    fn start_with<T: Send + 'static>(
        &self,
        detector: Arc<HangDetector>,
        path: &Path,
        job: impl Fn(&dyn Storage, &Path) -> io::Result<T> + Send + 'static,
    ) -> JobHandle<T> {
        let (storage, path) = (self.storage.clone(), path.to_owned());
        WorkerPool::new(detector).run(move || {
            OpenShards::new(&storage).retry_on_shortage(false, || job(&*storage, &path))
        })
    }

    /// Probes those of the paths that are new, all at once.
    pub fn probe_all(&mut self, mut paths: Vec<PathBuf>) {
        paths.retain(|path| !self.seen.contains_key(path) && !self.links.contains_key(path));
        let probe_resolved = |storage: &dyn Storage, path: &Path| match probe(storage, path)? {
            node @ ProbeResult::Node(_) => Ok((storage.resolve(path)?, node)),
            other => Ok((path.to_owned(), other)),
        };
        // If most paths are late, or the only one known so far is, their disks may be spinning up.
        let spare = (paths.len() / 2).max(usize::from(!self.seen.is_empty()));
        let detector = HangDetector::new(self.timeout, spare);
        let jobs: Vec<_> = paths
            .iter()
            .map(|path| self.start_with(detector.clone(), path, probe_resolved))
            .collect();
        for (path, job) in paths.into_iter().zip(jobs) {
            match job.wait() {
                Ok((real, node)) if real != path => {
                    self.seen.entry(real.clone()).or_insert(Ok(node));
                    self.links.insert(path, real);
                }
                seen => _ = self.seen.insert(path, seen.map(|(_, result)| result)),
            }
        }
    }

    /// Whether `path` itself, and not a directory above it, is a link that leads to `node`.
    pub fn is_link_to(&self, path: &Path, node: &Path) -> bool {
        let target = node.to_owned();
        let test = move |storage: &dyn Storage, path: &Path| {
            let (Some(parent), Some(name)) = (path.parent(), path.file_name()) else {
                return Ok(false);
            };
            Ok(storage.resolve(path)? == target && storage.resolve(parent)?.join(name) != target)
        };
        path != node && self.start(path, test).wait().unwrap_or(false)
    }

    /// If all the nodes found so far belong to one user other than root, restricts root to that
    /// user's rights. That user can have written any path into their labels.
    pub fn act_for_owner(&self, seed: &Label, named: &Path) -> io::Result<()> {
        let own = self.nodes().filter(|(_, found)| found.volume == seed.layout.volume);
        let mut owners = own.filter_map(|(_, found)| found.backend.owner());
        match owners.next().filter(|first| first.0 != 0 && owners.all(|other| other.0 == first.0)) {
            Some(owner) => {
                self.start(named, move |storage, path| storage.act_for(owner, path)).wait()
            }
            None => Ok(()),
        }
    }

    fn children(&self, parent: &Path) -> io::Result<Vec<PathBuf>> {
        let mut names = self
            .start(parent, |storage, path| NodeStorage::open(storage, path)?.children())
            .wait()?;
        names.sort();
        if names.len() > MAX_SEARCHED_ENTRIES {
            names.retain(|name| name.as_encoded_bytes().starts_with(b"node"));
            names.truncate(MAX_SEARCHED_ENTRIES);
        }
        Ok(names.iter().map(|name| parent.join(name)).collect())
    }

    /// Probes the entries of a directory.
    pub fn probe_children(&mut self, parent: &Path) -> io::Result<()> {
        self.children(parent).map(|paths| self.probe_all(paths))
    }

    /// Probes these paths, and descends level by level into the directories that hold other files.
    pub fn probe_beneath(&mut self, mut level: Vec<PathBuf>) {
        for depth in 0..=MAX_SEARCH_DEPTH {
            level.truncate(MAX_SEARCHED_PATHS.saturating_sub(self.seen.len()));
            level.chunks(MAX_SEARCHED_ENTRIES).for_each(|paths| self.probe_all(paths.into()));
            level.retain(|path| {
                depth < MAX_SEARCH_DEPTH
                    && matches!(self.seen.get(path), Some(Ok(ProbeResult::Foreign(_))))
            });
            level = level
                .iter()
                .flat_map(|path| self.children(path).unwrap_or_default())
                .take(MAX_SEARCHED_PATHS)
                .collect();
        }
    }

    /// Fails if the search has come upon several volumes, or upon two copies of one node. A wide
    /// search may find backups, and must not choose among them.
    pub fn check_unambiguous(&self, name: &Path) -> Result<()> {
        let incarnation =
            |found: &FoundNode| found.any_label().map(|label| label.location().incarnation);
        for (index, (first, one)) in self.nodes().enumerate() {
            for (second, other) in self.nodes().skip(index + 1) {
                if one.volume != other.volume {
                    return Err(Error::SeveralVolumes { path: name.into() });
                }
                if (one.node, incarnation(one)) == (other.node, incarnation(other))
                    && one.backend.identity() != other.backend.identity()
                {
                    return Err(Error::SeveralCopies {
                        first: first.into(),
                        second: second.into(),
                    });
                }
            }
        }
        Ok(())
    }

    /// Returns all nodes that have been found, of whatever volume.
    pub fn nodes(&self) -> impl Iterator<Item = (&Path, &FoundNode)> {
        self.seen.iter().filter_map(|(path, result)| match result {
            Ok(ProbeResult::Node(found)) => Some((path.as_path(), &**found)),
            _ => None,
        })
    }

    fn labels(&self) -> impl Iterator<Item = (&Path, &Label)> {
        self.nodes().filter_map(|(path, found)| Some((path, found.any_label()?)))
    }

    /// Returns the nodes that belong to the volume of `layout`, including any copies of them.
    pub fn members(&self, layout: &Layout) -> impl Iterator<Item = (&Path, &FoundNode)> {
        self.nodes().filter(|(_, found)| found.belongs_to(layout))
    }

    /// Forgets the nodes of other volumes that happen to lie in `pool`. A directory with entries
    /// such as `node-03` is the pool of the volume that those entries belong to, however few of
    /// them there are. Any other directory names a volume only if it holds no second one.
    fn drop_other_volumes(&mut self, pool: &Path, children: &[PathBuf]) -> Result<()> {
        let several = || Err(Error::SeveralVolumes { path: pool.into() });
        let volume_at = |path: &PathBuf| match self.seen.get(self.link_target(path).unwrap_or(path))
        {
            Some(Ok(ProbeResult::Node(found))) => Some(found.volume),
            _ => None,
        };
        let numbered = Vec::from_iter(children.iter().filter(|path| has_numbered_name(path)));
        if numbered.is_empty() {
            return if children.iter().filter_map(volume_at).all_equal() {
                Ok(())
            } else {
                several()
            };
        }
        let mut hosts = Vec::from_iter(numbered.into_iter().filter_map(volume_at));
        if hosts.is_empty() {
            // A node that `replace` has given another name still lists the numbered ones beside it
            // in its label.
            let lists_numbered = |label: &&Label| {
                let is_beside = |path: &Path| path.parent() == label.location().path().parent();
                label.layout.paths().any(|path| has_numbered_name(path) && is_beside(path))
            };
            let labels = self.labels().map(|(_, label)| label);
            hosts.extend(labels.filter(lists_numbered).map(|label| label.layout.volume));
            if hosts.is_empty() && self.labels().next().is_some() {
                return several();
            }
        }
        self.seen.retain(
            |_, seen| !matches!(seen, Ok(ProbeResult::Node(found)) if !hosts.contains(&found.volume)),
        );
        Ok(())
    }

    /// Returns the label from which to search for the volume that `start` names, and the path at
    /// which it was found.
    pub fn seed(&mut self, start: &Path) -> Result<(PathBuf, Label)> {
        self.probe_all(vec![start.to_owned()]);
        if let Some(Ok(ProbeResult::Foreign(_))) = self.seen.get(start)
            && self.labels().next().is_none()
        {
            let children = self.children(start).map_err(Error::io("read the volume", start))?;
            self.probe_all(children.clone());
            self.drop_other_volumes(start, &children)?;
        }
        let votes = |label: &Label| {
            self.labels().filter(|(_, other)| other.layout.volume == label.layout.volume).count()
        };
        let rank = |(path, label): &(&Path, &Label)| {
            // A copy of a pool may hold links to the original's nodes.
            (
                votes(label),
                path.starts_with(start),
                label.location().path() == *path,
                self.labels().filter(|(_, other)| other.layout == label.layout).count(),
                label.layout.revision,
            )
        };
        if let Some((path, label)) = self.labels().max_by_key(rank) {
            let is_other_volume = |other: &Label| other.layout.volume != label.layout.volume;
            if self
                .labels()
                .any(|(_, other)| is_other_volume(other) && votes(other) == votes(label))
            {
                return Err(Error::SeveralVolumes { path: start.to_owned() });
            }
            return Ok((path.to_owned(), label.clone()));
        }
        let seen = std::mem::take(&mut self.seen);
        seen.iter().try_for_each(|(path, result)| refuse_newer(path, result))?;
        let mut errors = seen.into_iter().filter_map(|(path, seen)| Some((path, seen.err()?)));
        // A directory above the nodes may also hold their volume's mount, which fails after a
        // crash.
        match errors.find(|(path, _)| path == start || mounts::epsfs_at(path).is_none()) {
            Some((path, error)) => Err(Error::io("read the volume", &path)(error)),
            None => Err(Error::NotAVolume { path: start.to_owned() }),
        }
    }
}

/// Whether the path has a name that `init` gives to a node in a pool, such as `node-03`.
fn has_numbered_name(path: &Path) -> bool {
    let number = path.file_name().and_then(|name| name.to_str()?.strip_prefix("node-"));
    number.is_some_and(|number| number.parse::<u8>().is_ok())
}

fn refuse_newer(path: &Path, result: &io::Result<ProbeResult>) -> Result<()> {
    result.iter().try_for_each(|result| result.check_known(path))
}
