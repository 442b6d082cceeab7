//! The snapshots that the users have asked for, and what each must show.

use std::collections::BTreeMap;

use super::workload::{Moment, observe};
use crate::error::{Error, Result};
use crate::{InodeId, Volume};

struct Page {
    /// One for each writer's directory.
    moments: Vec<Moment>,
    /// Whether the volume has it now, and whether a crash cannot change that.
    is_there: bool,
    is_settled: bool,
}

#[derive(Default)]
pub(super) struct Album {
    pages: BTreeMap<String, Page>,
    made: usize,
}

impl Album {
    pub fn next_name(&mut self) -> String {
        self.made += 1;
        self.made.to_string()
    }

    pub fn names(&self) -> Vec<String> {
        self.pages.iter().filter(|(_, page)| page.is_there).map(|(name, _)| name.clone()).collect()
    }

    pub fn moments(&self, name: &str) -> &[Moment] {
        &self.pages[name].moments
    }

    pub fn add(&mut self, name: String, moments: Vec<Moment>) {
        self.pages.insert(name, Page { moments, is_there: true, is_settled: false });
    }

    pub fn remove(&mut self, name: &str) {
        let page = self.pages.get_mut(name).unwrap();
        (page.is_there, page.is_settled) = (false, false);
    }

    /// All that has been asked for is durable.
    pub fn settle(&mut self) {
        self.pages.retain(|_, page| page.is_there);
        self.pages.values_mut().for_each(|page| page.is_settled = true);
    }

    /// After a mount, which may have lost what was not durable.
    pub fn adopt(&mut self, volume: &Volume) -> Result<()> {
        for (name, page) in self.pages.iter_mut().filter(|(_, page)| !page.is_settled) {
            page.is_there =
                !matches!(volume.lookup(InodeId::SNAPSHOT_DIRECTORY, name), Err(Error::NotFound));
        }
        self.compare(volume)
    }

    pub fn compare(&self, volume: &Volume) -> Result<()> {
        let mut found = volume.list(InodeId::SNAPSHOT_DIRECTORY)?;
        found.sort_by(|a, b| a.name.cmp(&b.name));
        let names = Vec::from_iter(found.iter().map(|entry| crate::text::unicode(&entry.name)));
        assert_eq!(names, self.names(), "the volume has other snapshots");
        for (name, entry) in names.iter().zip(found) {
            for (writer, moment) in self.moments(name).iter().enumerate() {
                let top = volume.lookup(entry.attributes.id, writer.to_string())?.id;
                assert!(
                    top != top.without_slot() && observe(volume, top)?.frozen() == *moment,
                    "snapshot {name} has changed"
                );
            }
        }
        Ok(())
    }
}
