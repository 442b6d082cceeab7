//! Looks at many paths for nodes, and remembers what stands at each.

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

pub(super) struct Search<'a> {
    storage: &'a Arc<dyn Storage>,
    timeout: Duration,
    /// Nodes there have no say in the layout, and count as unreadable.
    excluded: &'a [PathBuf],
    /// A node is listed under its path without links, since that tells which disk it lies on.
    seen: BTreeMap<PathBuf, io::Result<ProbeResult>>,
    /// The other paths by which nodes were reached, and where each leads.
    links: BTreeMap<PathBuf, PathBuf>,
}

impl<'a> Search<'a> {
    pub fn new(storage: &'a Arc<dyn Storage>, timeout: Duration, excluded: &'a [PathBuf]) -> Self {
        Self { storage, timeout, excluded, seen: BTreeMap::new(), links: BTreeMap::new() }
    }

    /// Another search, which has seen nothing yet.
    pub fn restarted(&self) -> Self {
        Self::new(self.storage, self.timeout, self.excluded)
    }

    pub fn storage(&self) -> &Arc<dyn Storage> {
        self.storage
    }

    pub fn is_directory(&self, path: &Path) -> bool {
        self.start(path, |storage, path| open::open(storage, path).map(drop)).wait().is_ok()
    }

    /// Where a node lies that was reached through links.
    pub fn link_target(&self, path: &Path) -> Option<&PathBuf> {
        self.links.get(path)
    }

    /// Forgets all that was seen elsewhere.
    pub fn keep_only(&mut self, is_kept: impl Fn(&Path) -> bool) {
        self.seen.retain(|path, _| is_kept(path));
        self.links.retain(|_, real| is_kept(real));
    }

    /// Fails if it is a node of a later release.
    pub fn take(&mut self, path: &Path) -> Result<io::Result<ProbeResult>> {
        if self.is_excluded(path) {
            return Ok(Err(io::Error::other(
                "its root reads differently from one try to the next",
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

    /// Looks at new paths, all at once.
    pub fn probe_all(&mut self, mut paths: Vec<PathBuf>) {
        paths.retain(|path| !self.seen.contains_key(path) && !self.links.contains_key(path));
        let probe_resolved = |storage: &dyn Storage, path: &Path| match probe(storage, path)? {
            node @ ProbeResult::Node(_) => Ok((storage.resolve(path)?, node)),
            other => Ok((path.to_owned(), other)),
        };
        // If most are late, or the only one that is known of, they may be spinning up.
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

    /// If the nodes that were named are all one user's, so is the word of their labels.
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

    pub fn probe_children(&mut self, parent: &Path) -> io::Result<()> {
        self.children(parent).map(|paths| self.probe_all(paths))
    }

    /// Looks at these paths and, level by level, into those that hold somebody else's files.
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

    /// A wide search may come upon other volumes and upon backups, and must not choose among them.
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

    pub fn nodes(&self) -> impl Iterator<Item = (&Path, &FoundNode)> {
        self.seen.iter().filter_map(|(path, result)| match result {
            Ok(ProbeResult::Node(found)) => Some((path.as_path(), &**found)),
            _ => None,
        })
    }

    fn labels(&self) -> impl Iterator<Item = (&Path, &Label)> {
        self.nodes().filter_map(|(path, found)| Some((path, found.any_label()?)))
    }

    pub fn members(&self, layout: &Layout) -> impl Iterator<Item = (&Path, &FoundNode)> {
        self.nodes().filter(|(_, found)| found.belongs_to(layout))
    }

    /// Forgets the nodes that are only guests in `pool`. A directory with entries like `node-03` is
    /// the pool of the volume that those belong to, however few of them are here. Any other names a
    /// volume only if it holds no second one.
    fn drop_other_volumes(&mut self, pool: &Path, children: &[PathBuf]) -> Result<()> {
        let several = || Err(Error::SeveralVolumes { path: pool.into() });
        let volume_at = |path: &PathBuf| match self.seen.get(self.link_target(path).unwrap_or(path))
        {
            Some(Ok(ProbeResult::Node(found))) => Some(found.volume),
            _ => None,
        };
        let slots = Vec::from_iter(children.iter().filter(|path| is_pool_slot(path)));
        if slots.is_empty() {
            return if children.iter().filter_map(volume_at).all_equal() {
                Ok(())
            } else {
                several()
            };
        }
        let mut hosts = Vec::from_iter(slots.into_iter().filter_map(volume_at));
        if hosts.is_empty() {
            // A node that `replace` has given another name remembers the others beside it.
            let has_slots = |label: &&Label| {
                let is_beside = |path: &Path| path.parent() == label.location().path().parent();
                label.layout.paths().any(|path| is_pool_slot(path) && is_beside(path))
            };
            let labels = self.labels().map(|(_, label)| label);
            hosts.extend(labels.filter(has_slots).map(|label| label.layout.volume));
            if hosts.is_empty() && self.labels().next().is_some() {
                return several();
            }
        }
        self.seen.retain(
            |_, seen| !matches!(seen, Ok(ProbeResult::Node(found)) if !hosts.contains(&found.volume)),
        );
        Ok(())
    }

    /// The label that says which volume `start` means, and where it was found.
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
        // A directory above the nodes may also hold their volume's mount, which fails after a crash.
        match errors.find(|(path, _)| path == start || mounts::epsfs_at(path).is_none()) {
            Some((path, error)) => Err(Error::io("read the volume", &path)(error)),
            None => Err(Error::NotAVolume { path: start.to_owned() }),
        }
    }
}

/// Whether `init` gives this name to a node in a pool.
fn is_pool_slot(path: &Path) -> bool {
    let number = path.file_name().and_then(|name| name.to_str()?.strip_prefix("node-"));
    number.is_some_and(|number| number.parse::<u8>().is_ok())
}

fn refuse_newer(path: &Path, result: &io::Result<ProbeResult>) -> Result<()> {
    result.iter().try_for_each(|result| result.check_known(path))
}
