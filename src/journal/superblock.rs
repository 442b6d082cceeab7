//! The journal's part of the superblock, as the newest superblock has it: the metadata packs, the
//! journal's name, the code of new packs, the wrapped key and the notes of the layers above.
//!
//! That superblock may not have reached a quorum yet. The contents change only under the commit
//! lock. Their own lock lets others read them without waiting for a commit.

use std::sync::Arc;

use crate::code::CodeKind;
use crate::format::journal::JournalName;
use crate::format::settings::Settings;
use crate::format::superblock::VolumeContents;
use crate::pack::{PackStore, PackTable};
use crate::runtime::RwLock;

/// What the next superblock is to say of the volume's contents.
pub(crate) struct SuperblockContents {
    contents: RwLock<VolumeContents>,
    table: Arc<PackTable>,
}

impl SuperblockContents {
    pub(super) fn new(contents: VolumeContents, packs: &PackStore) -> Self {
        Self { contents: RwLock::new(contents), table: packs.table().clone() }
    }

    /// The code of new packs.
    pub fn code(&self) -> CodeKind {
        self.contents.read().code
    }

    /// What the layers above keep in the superblock.
    pub fn notes(&self) -> Vec<u8> {
        self.contents.read().notes.clone()
    }

    /// The settings that the user has stored.
    pub fn settings(&self) -> Settings {
        self.contents.read().settings
    }

    /// Whether the notes tell of damage. This needs no key.
    pub fn has_noted_damage(&self) -> bool {
        self.contents.read().has_damage
    }

    /// The journal that the superblock names. There is none after a clean close.
    pub(super) fn journal(&self) -> Option<JournalName> {
        self.contents.read().journal
    }

    pub(super) fn inspect<T>(&self, visit: impl FnOnce(&VolumeContents) -> T) -> T {
        visit(&self.contents.read())
    }

    /// Changes the contents in memory. The caller holds the commit lock.
    pub(super) fn update<T>(&self, change: impl FnOnce(&mut VolumeContents) -> T) -> T {
        change(&mut self.contents.write())
    }

    /// Returns a copy to be written. It overwrites the last superblock on every node alike, so no
    /// vote would show an error in it. Each metadata pack's record is therefore compared with its
    /// second copy, in the pack table.
    pub(super) fn verified(&self) -> VolumeContents {
        let contents = self.contents.read().clone();
        for record in &contents.metadata {
            let is_intact =
                self.table.get(record.id()).is_some_and(|pack| *pack.info() == record.info);
            assert!(is_intact, "a metadata pack's record has changed; test the machine's memory");
        }
        contents
    }
}
