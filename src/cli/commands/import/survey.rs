//! Goes through the sources before anything is copied. It weighs what is to be imported, and finds
//! the largest files and all names of the hard-linked ones.
//!
//! A survey compares no bytes. A file counts as present if all else about it is equal.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};

use super::context::Context;
use super::forecast::{FileLoad, Load};
use super::report::{Findings, Reason, Stop, Totals, Trouble};
use super::scanner::{Scanner, Step};
use super::source_file::conflict;
use super::tree::{Identity, Place, Status};
use super::{merge, removal};
use crate::config::import::{CHUNK_BYTES, LARGEST_FILES};
use crate::meta::{Stat, checkpoint_size};
use crate::store::checkpoint_growth_cost;

/// The names of each inode that has several.
pub(super) type HardLinks = HashMap<Identity, Vec<Place>>;

/// What the sources hold.
#[derive(Default)]
pub(super) struct Survey {
    pub totals: Totals,
    pub findings: Findings,
    pub load: Load,
    /// The bytes that must be read, to be copied or compared.
    pub data_bytes: u64,
    /// The number of names, without those of directories.
    pub files: u64,
    pub hard_links: HardLinks,
    /// The names that a killed move has left parked, if this is a move.
    pub parked: Vec<Place>,
    /// How many files also have names outside the sources.
    pub files_linked_outside: usize,
    pub largest: BTreeMap<Reverse<(FileLoad, Identity)>, (Place, Status)>,
}

impl Survey {
    /// With `is_dry_run`, each file is also opened, to learn whether it could be imported.
    pub fn take(context: &Context, is_dry_run: bool) -> Result<Self, Stop> {
        let mut survey = Self::default();
        for source in &context.sources {
            let (mut scanner, disk) = (Scanner::new(&source.top), source.disk);
            let is_move = context.is_move && !source.is_kept;
            let stays = is_move && source.is_read_only();
            while let Some(step) = scanner.next(context, &mut survey.findings)? {
                match step {
                    Step::Enter(dir) => match merge::resolve(context, &dir, false) {
                        Ok(it) if it.id.is_some() || !it.twins.is_empty() => {}
                        Ok(_) => {
                            survey.load.stored_bytes += metadata_bytes(dir.name.len(), 0);
                        }
                        // A real run may yet get in, so it needs the hard links in there.
                        Err(Trouble::Left(..)) if !is_dry_run => {}
                        Err(trouble) => {
                            scanner.skip_directory();
                            survey.findings.add(&dir.path(), 0, trouble)?;
                        }
                    },
                    Step::File(place, status) => {
                        if context.deletes_at(&place) && removal::is_parked(&place) {
                            survey.parked.push(place.clone());
                        }
                        let disk = (is_move && !stays).then_some(disk);
                        let weighed = survey.weigh(context, &place, &status, disk, is_dry_run);
                        if let Err(it) = weighed.and(if stays { Err(read_only()) } else { Ok(()) })
                        {
                            survey.findings.add(&place.path(), status.stat.size, it)?;
                        }
                    }
                    Step::Leave(_) | Step::Gone(_) => {}
                }
            }
        }
        Ok(survey)
    }

    /// Adds one name. `disk` gets its space back, if the import is a move.
    fn weigh(
        &mut self,
        context: &Context,
        place: &Place,
        status: &Status,
        disk: Option<u64>,
        is_dry_run: bool,
    ) -> Result<(), Trouble> {
        self.files += 1;
        let mut names_so_far = 1;
        if status.links > 1 {
            let names =
                self.hard_links.entry(status.identity).or_insert_with(|| Vec::with_capacity(2));
            names.push(place.clone());
            names_so_far = names.len();
            self.files_linked_outside += usize::from(names_so_far == 1);
            self.files_linked_outside -=
                usize::from(names_so_far == status.links as usize && self.files_linked_outside > 0);
        }
        let (size, is_first) = (status.stat.size, names_so_far == 1);
        // A file that takes less than its size has holes, or is compressed.
        let may_be_sparse = is_first && size > status.disk_bytes.max(CHUNK_BYTES as u64);
        let file =
            (is_dry_run || may_be_sparse).then(|| context.open(place, status)).transpose()?;
        let data_bytes = match &file {
            _ if !is_first => 0,
            Some(file) => file.data_bytes()?,
            None => size,
        };
        self.data_bytes += data_bytes;

        let merged = merge::resolve(context, &place.dir, false)?;
        let own = removal::unparked(place);
        let find = |parent| context.volume.find((parent, own.name.clone()));
        let mut found = merged.id.map(find).transpose()?.flatten();
        let look = |it: Stat| (it.mode, it.uid, it.gid, it.size, it.modified);
        let mut is_outdated = false;
        if let Some((stamp, it)) = &found
            && status.is_later_than(&it.stat)
            && (look(it.stat) != look(status.stat)
                || file.as_ref().is_some_and(|file| !file.attributes.equals(it)))
        {
            is_outdated = context.marked_links(stamp.id, context.origin(place, status))?.is_some();
        }
        let found = found.take_if(|_| !is_outdated).map(|(_, found)| found);
        if let (Some(file), Some(found)) = (&file, &found) {
            file.attributes.check_matches(found)?;
        }
        let rival = || merge::rivals(context, &merged, &own).next().map(|(_, it)| it.stat);
        let other = found.map(|it| it.stat).or_else(|| rival().filter(|_| !is_outdated));
        if other.is_some_and(|other| look(other) != look(status.stat)) {
            return Err(conflict("another size or other attributes"));
        }

        let description = file.as_ref().map(|it| &it.attributes.description);
        let xattr_bytes = description.map_or(0, |it| it.xattr_bytes());
        let stored_bytes = data_bytes + metadata_bytes(place.name.len(), xattr_bytes);
        // The space returns with the last name, and not at all if one stays.
        let frees = disk.is_some() && self.loses_all_names(context, status);
        let load = FileLoad {
            stored_bytes: if other.is_none() { stored_bytes } else { 0 },
            disk: disk.unwrap_or_default(),
            freed_bytes: if frees { status.disk_bytes } else { 0 },
        };
        self.load.add(load);
        self.totals.deleted_files += u64::from(disk.is_some());
        if other.is_some() {
            self.totals.present_files += 1;
            return Ok(());
        }
        self.totals.imported_files += 1;
        self.totals.imported_bytes += data_bytes;
        let is_among_largest = self.largest.len() < LARGEST_FILES
            || self.largest.last_key_value().is_some_and(|(Reverse((least, _)), _)| load > *least);
        if disk.is_some() && is_first && is_among_largest {
            self.largest.insert(Reverse((load, status.identity)), (place.clone(), *status));
            if self.largest.len() > LARGEST_FILES {
                self.largest.pop_last();
            }
        }
        Ok(())
    }

    /// Whether all names of a file that is moved have been found, and none of them stays.
    fn loses_all_names(&self, context: &Context, status: &Status) -> bool {
        self.hard_links.get(&status.identity).is_none_or(|names| {
            names.len() == status.links as usize
                && names.iter().all(|it| !context.source(it).is_kept)
        })
    }

    /// The loads of the largest files, in descending order.
    pub fn largest_loads(&self, context: &Context) -> Vec<FileLoad> {
        let loads = self.largest.iter().map(|(Reverse((load, _)), (_, status))| {
            let frees = self.loses_all_names(context, status);
            FileLoad { freed_bytes: if frees { status.disk_bytes } else { 0 }, ..*load }
        });
        loads.collect()
    }
}

fn read_only() -> Trouble {
    Trouble::left(Reason::Undeletable, "it can be copied, but its file system is read-only")
}

/// The space for an inode with a name of this length, an extent and extended attributes.
fn metadata_bytes(name_len: usize, xattr_bytes: u64) -> u64 {
    checkpoint_growth_cost(checkpoint_size::of_small_file(name_len) + xattr_bytes)
}
