//! The keys of a node's objects. They are part of the format.
//!
//! A `PUT` that has timed out may land after the next one. So each label and each superblock is a
//! new object, and the last in the order of keys counts. Its key has its writer's *term*, a number
//! that is higher for each later writer, and a count of that writer's uploads.

use crate::format::pack::PackName;
use crate::format::superblock::Rank;
use crate::node::lock_owner::LockOwner;
use crate::node::names::{PACK_DIR, parse_pack_path};

pub(super) const META: &str = "meta/";
pub(super) const BALLAST: &str = "meta/ballast-";
pub(super) const JOURNALS: &str = "journal/";

/// What an object under [`META`] is. A label and a superblock have their writer's count of uploads.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum MetaKind {
    Label(u64),
    Superblock(u64),
    Owner(LockOwner),
}

/// The parsed key of a label, a superblock or an owner object.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct MetaKey {
    pub term: u64,
    pub kind: MetaKind,
}

/// Parses a number, in the only spelling that keys use.
fn number(digits: &str) -> Option<u64> {
    u64::from_str_radix(digits, 16).ok().filter(|number| format!("{number:016x}") == digits)
}

impl MetaKey {
    pub fn key(&self) -> String {
        let rest = match &self.kind {
            MetaKind::Label(count) => format!("label-{count:016x}"),
            MetaKind::Superblock(count) => format!("root-{count:016x}"),
            MetaKind::Owner(owner) => owner.file_name(),
        };
        format!("{META}{:016x}-{rest}", self.term)
    }

    pub fn parse(key: &str) -> Option<Self> {
        let (term, rest) = key.strip_prefix(META)?.split_once('-')?;
        let kind = match rest.split_once('-')? {
            ("label", count) => MetaKind::Label(number(count)?),
            ("root", count) => MetaKind::Superblock(number(count)?),
            _ => MetaKind::Owner(LockOwner::parse(rest)?),
        };
        Some(Self { term: number(term).filter(|term| *term < u64::MAX / 2)?, kind })
    }
}

/// Returns the key of a marker: an owner object under term 0, which outranks no writer.
pub(super) fn marker(owner: &LockOwner) -> String {
    MetaKey { term: 0, kind: MetaKind::Owner(owner.clone()) }.key()
}

pub(super) fn is_marker(key: &str) -> bool {
    MetaKey::parse(key)
        .is_some_and(|meta| meta.term == 0 && matches!(meta.kind, MetaKind::Owner(_)))
}

pub(super) fn ballast(piece: usize) -> String {
    format!("{BALLAST}{piece:016x}")
}

pub(super) fn parse_ballast(key: &str) -> Option<usize> {
    number(key.strip_prefix(BALLAST)?)?.try_into().ok()
}

/// Returns the beginning of every pack's key.
pub(super) fn packs() -> String {
    format!("{PACK_DIR}/")
}

pub(super) fn parse_pack(key: &str) -> Option<PackName> {
    parse_pack_path(key)
}

/// Returns the beginning of the keys of one journal's frames.
pub(super) fn journal(Rank { epoch, generation }: Rank) -> String {
    format!("{JOURNALS}{epoch:016x}-{generation:016x}-")
}

pub(super) fn frame(rank: Rank, offset: u64) -> String {
    format!("{}{offset:016x}", journal(rank))
}

/// Returns the key of an object that holds the first `len` bytes of a journal.
pub(super) fn whole_journal(rank: Rank, len: usize) -> String {
    format!("{}-{len:016x}", frame(rank, 0))
}

/// Returns the journal that an object belongs to, and the object's offset in that journal.
pub(super) fn parse_frame(key: &str) -> Option<(Rank, u64)> {
    let numbers = key.strip_prefix(JOURNALS)?.split('-').map(number).collect::<Option<Vec<_>>>()?;
    match numbers[..] {
        [epoch, generation, offset] | [epoch, generation, offset @ 0, _] => {
            Some((Rank { epoch, generation }, offset))
        }
        _ => None,
    }
}

/// Whether epsfs has not made this object. The empty objects that some tools make for folders do
/// not count.
pub(super) fn is_foreign(key: &str, len: u64) -> bool {
    let is_folder = len == 0 && ["", META, JOURNALS, &packs()].contains(&key);
    !is_folder
        && MetaKey::parse(key).is_none()
        && parse_ballast(key).is_none()
        && parse_pack(key).is_none()
        && parse_frame(key).is_none()
}
