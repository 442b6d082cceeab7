//! Makes the salvaged records a tree again, in the present and in each snapshot: every name and extent
//! has its inode, every directory has one name and leads up to the top, and every orphan is in
//! `lost+found`.

use std::collections::{BTreeMap, BTreeSet};

use smallvec::SmallVec;

use super::{Harm, MetadataSalvage, made_up};
use crate::meta::names::Entry;
use crate::meta::scan::{Record, Scan, Stage};
use crate::meta::timeline::{FOREVER, Span, Version};
use crate::meta::{
    Body, Change, FileKind, Inode, InodeContent, InodeId, NAME_MAX, Tree, check_name,
};

const LOST_AND_FOUND: &str = "lost+found";

/// One of an inode's names.
#[derive(Clone)]
struct Link {
    span: Span,
    parent: InodeId,
    position: u64,
}

/// By the inode that they stand for.
type Links = BTreeMap<InodeId, SmallVec<[Link; 1]>>;

/// What a version needs an inode to be. The greater need wins.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Need {
    Anything,
    FileOf(u64),
    Directory,
}

impl Need {
    fn is_met_by(self, inode: &Inode) -> bool {
        match self {
            Self::Anything => true,
            Self::FileOf(size) => inode.file().is_ok() && inode.stat.size >= size,
            Self::Directory => inode.directory().is_ok(),
        }
    }
}

impl Tree {
    fn visit<'a>(&'a self, stages: &'static [Stage], mut visit: impl FnMut(Span, Record<'a>)) {
        let mut scan = Scan::of(stages);
        while scan.step(self, &mut visit) {}
    }

    /// Those of the snapshots that have a record, and then the present if that has it.
    fn versions_in(&self, span: &Span) -> impl Iterator<Item = Version> {
        let present = (span.end == FOREVER).then_some(self.timeline.now());
        self.timeline.seeing(span).iter().map(|it| it.version).chain(present)
    }

    fn links(&self) -> Links {
        let mut links = Links::new();
        self.visit(&[Stage::Names, Stage::PastNames], |span, record| {
            if let Record::Name { parent, position, id, .. } = record {
                links.entry(id).or_default().push(Link { span, parent, position });
            }
        });
        links
    }

    /// Takes a name out of every version that has it.
    fn drop_link(&mut self, link: &Link) {
        if link.span.end != FOREVER {
            return self.past.remove_name((link.parent, link.position, link.span.end));
        }
        let place = (link.parent, link.position, ());
        let entry = self.names.from(place).next().filter(|(other, _)| *other == place);
        if let Some(name) = entry.map(|(_, entry)| entry.name.clone()) {
            self.unlink(link.parent, &name, false);
        }
    }

    /// Gives one snapshot an inode of its own, and leaves the other versions as they were.
    fn put_in_snapshot(&mut self, at: Version, id: InodeId, mut inode: Inode) {
        let earlier = self.timeline.seeing(&(0..at)).last().map(|it| it.version);
        let hidden = earlier.and_then(|it| Some((it + 1, self.at(it).inode(id)?.outline())));
        if let Some((until, inode)) = hidden {
            self.past.add_inode((id, until), inode.numbered(id));
        }
        inode.since = at;
        self.past.add_inode((id, at + 1), inode.numbered(id));
        self.next_id = self.next_id.max(InodeId(id.0 + 1));
    }

    /// Each has one name now, whatever it had when it was set aside.
    fn recount_past_directories(&mut self) {
        let all = self.past.inodes().from((InodeId(0), 0));
        let wrong = all.filter(|(_, inode)| inode.links > 1 && inode.directory().is_ok());
        for (key, mut inode) in Vec::from_iter(wrong.map(|(key, inode)| (key, inode.outline()))) {
            inode.links = 1;
            self.past.add_inode(key, inode.numbered(key.0));
        }
    }

    /// The inode as the nearest version has it.
    fn nearest(&self, id: InodeId, at: Version) -> Option<&Inode> {
        let own = |(key, inode): ((InodeId, Version), _)| (key.0 == id).then_some(inode);
        let past = self.past.inodes();
        let later = past.from((id, at + 1)).next().and_then(own);
        later.or(self.inodes.get(id)).or_else(|| past.floor((id, at)).and_then(own))
    }
}

impl MetadataSalvage {
    pub(super) fn mend_structure(&mut self, tree: &mut Tree) {
        self.drop_undecided(tree);
        self.fill_snapshots(tree);
        let mut links = tree.links();
        self.drop_impossible_links(tree, &mut links);
        for (at, orphans) in self.orphans(tree, &links).into_iter().rev() {
            self.adopt(tree, at, &orphans);
        }
        tree.recount_directories();
        tree.recount_past_directories();
    }

    /// An empty file in place of a lost inode would pass for the true one.
    fn drop_undecided(&mut self, tree: &mut Tree) {
        let links = if self.undecided.is_empty() { Links::new() } else { tree.links() };
        for id in std::mem::take(&mut self.undecided) {
            links.get(&id).into_iter().flatten().for_each(|link| tree.drop_link(link));
            tree.delete(id);
            let past = tree.past.inodes().from((id, 0)).map(|(key, _)| key);
            for key in Vec::from_iter(past.take_while(|key| key.0 == id)) {
                tree.past.remove_inode(key);
            }
            self.harmed.remove(&id);
        }
    }

    /// Gives each snapshot the inodes that its names and extents need.
    fn fill_snapshots(&mut self, tree: &mut Tree) {
        let mut needs = BTreeMap::<(InodeId, Version), Need>::new();
        let mut ask = |span: &Span, id, need: Need| {
            let live = tree.inodes.get(id).filter(|inode| inode.since <= span.start);
            if live.is_some_and(|inode| need.is_met_by(inode)) {
                return;
            }
            for at in tree.timeline.seeing(span).iter().map(|it| it.version) {
                if !tree.at(at).inode(id).is_some_and(|inode| need.is_met_by(inode)) {
                    needs.entry((id, at)).and_modify(|it| *it = need.max(*it)).or_insert(need);
                }
            }
        };
        let stages = &[Stage::Extents, Stage::PastExtents, Stage::Names, Stage::PastNames];
        tree.visit(stages, |span, record| match record {
            Record::Extent { id, offset, extent, .. } => {
                ask(&span, id, Need::FileOf(offset + u64::from(extent.len)))
            }
            Record::Name { parent, id, .. } => {
                ask(&span, parent, Need::Directory);
                ask(&span, id, Need::Anything);
            }
            Record::Inode { .. } => {}
        });
        for ((id, at), need) in needs {
            self.damaged_since.get_or_insert(at);
            self.harm(id, Harm::Attributes);
            self.meet(tree, (id, at), need);
        }
        self.drop_homeless_extents(tree);
    }

    fn meet(&mut self, tree: &mut Tree, (id, at): (InodeId, Version), need: Need) -> Option<()> {
        let is_live = tree.inodes.get(id).is_some_and(|inode| inode.since <= at);
        if is_live || !(InodeId::ROOT..tree.next_id).contains(&id) {
            return None;
        }
        let kind = if need == Need::Directory { FileKind::Directory } else { FileKind::File };
        let known = [tree.at(at).inode(id), tree.nearest(id, at), tree.inodes.get(id)];
        let is_unknown = known.iter().all(Option::is_none) || self.stand_ins.contains(&id);
        let fits = |inode: &&Inode| need == Need::Anything || inode.kind() == kind;
        let like = known.into_iter().flatten().find(fits);
        let mut inode = match like {
            Some(inode) => inode.outline(),
            None if is_unknown && need != Need::Anything => made_up(tree, kind, at),
            // The record that asks for it is the wrong one.
            None => return None,
        };
        if let Need::FileOf(size) = need {
            inode.stat.size = inode.stat.size.max(size);
        }
        inode.links = inode.links.max(1);
        tree.put_in_snapshot(at, id, inode);
        Some(())
    }

    /// Those that no file can have, in some snapshot that has them.
    fn drop_homeless_extents(&mut self, tree: &mut Tree) {
        let mut homeless = Vec::new();
        tree.visit(&[Stage::PastExtents], |span, record| {
            if let Record::Extent { id, offset, extent, .. } = record
                && let end = offset + u64::from(extent.len)
                && !tree.versions_in(&span).all(|at| tree.has_room_at(at, id, end))
            {
                homeless.push(((id, span.end, offset), extent));
            }
        });
        self.refused += homeless.len();
        homeless.into_iter().for_each(|(key, extent)| tree.drop_past_extent(key, extent));
    }

    /// Drops the names that lack an inode, those that give a directory a second name, and those that
    /// put it inside itself.
    fn drop_impossible_links(&mut self, tree: &mut Tree, links: &mut Links) {
        for id in Vec::from_iter(links.keys().copied()) {
            let mut own = links.remove(&id).unwrap_or_default();
            // A directory that has been renamed keeps its newer name.
            own.sort_by_key(|link| std::cmp::Reverse((link.span.start, link.position)));
            let mut kept = SmallVec::<[Link; 1]>::new();
            for link in own {
                let fits = |at| {
                    let is_directory =
                        tree.at(at).inode(id).is_some_and(|inode| inode.directory().is_ok());
                    let is_second = || kept.iter().any(|other| other.span.contains(&at));
                    tree.has_ends_at(at, link.parent, id)
                        && !(is_directory && (is_second() || leads_to(links, at, link.parent, id)))
                };
                if tree.versions_in(&link.span).all(fits) {
                    kept.push(link);
                } else {
                    self.damaged_since.get_or_insert(link.span.start);
                    self.refused += 1;
                    self.harm(id, Harm::Change);
                    tree.drop_link(&link);
                }
            }
            links.insert(id, kept);
        }
    }

    /// For each version, the inodes that should have a name there and have none.
    fn orphans(&self, tree: &Tree, links: &Links) -> BTreeMap<Version, BTreeSet<InodeId>> {
        let mut orphans = BTreeMap::<_, BTreeSet<_>>::new();
        tree.visit(&[Stage::Inodes, Stage::PastInodes], |span, record| {
            let Record::Inode { id, inode } = record else { return };
            let own = links.get(&id).map_or(&[][..], |it| it);
            let covers = |link: &Link| link.span.start <= span.start && span.end <= link.span.end;
            if id == InodeId::ROOT || own.iter().any(covers) {
                return;
            }
            let may_have_lost_it = !self.released.contains(&id)
                && self.damaged_since.is_some_and(|damaged| damaged < span.end);
            for at in tree.versions_in(&span) {
                let has_entries = || tree.at(at).entries(id, 0).next().is_some();
                if !own.iter().any(|link| link.span.contains(&at))
                    && tree.at(at).inode(id).is_some()
                    && (inode.links > 0 || may_have_lost_it || has_entries())
                {
                    orphans.entry(at).or_default().insert(id);
                }
            }
        });
        orphans
    }

    /// Names orphans of one version. The present comes first, since it may hand records to the past.
    fn adopt(&mut self, tree: &mut Tree, at: Version, orphans: &BTreeSet<InodeId>) -> Option<()> {
        let home = self.lost_and_found(tree, at)?;
        for &id in orphans {
            let mut name = format!("#{}", id.0).into_bytes();
            if let Some(hint) = self.hints.get(&id) {
                name.push(b'-');
                name.extend(
                    hint.iter().map(|byte| if b"/\0".contains(byte) { b'_' } else { *byte }),
                );
                name.truncate(NAME_MAX - 8);
            }
            let name = variants(&name).find(|name| tree.at(at).child(home, name).is_none())?;
            self.harm(id, Harm::Name);
            link_at(tree, at, (home, &name), id);
        }
        Some(())
    }

    /// The directory for a version's orphans, which is made if that has none.
    fn lost_and_found(&mut self, tree: &mut Tree, at: Version) -> Option<InodeId> {
        let occupant = |name: &[u8]| tree.at(at).child(InodeId::ROOT, name);
        let is_usable = |name: &Vec<u8>| {
            occupant(name)
                .is_none_or(|id| tree.at(at).inode(id).is_some_and(|it| it.directory().is_ok()))
        };
        let name = variants(LOST_AND_FOUND.as_bytes()).find(is_usable)?;
        if let Some(id) = occupant(&name) {
            return Some(id);
        }
        let (id, inode) = (tree.next_id().ok()?, made_up(tree, FileKind::Directory, at));
        match at == tree.timeline.now() {
            true => {
                tree.apply(Change::Create { id, stat: inode.stat, content: InodeContent::Nothing })?
            }
            false => tree.put_in_snapshot(at, id, inode),
        }
        link_at(tree, at, (InodeId::ROOT, &name), id).map(|()| id)
    }
}

/// A name, and then the same with a number.
fn variants(name: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    let numbered = (1..).map(move |number: u32| [name, format!(".{number}").as_bytes()].concat());
    [name.to_vec()].into_iter().chain(numbered).take_while(|name| check_name(name).is_ok())
}

/// Whether the way up from `from` passes `id` in this version.
fn leads_to(links: &Links, at: Version, from: InodeId, id: InodeId) -> bool {
    let (mut seen, mut waiting) = (BTreeSet::from([from]), vec![from]);
    while let Some(next) = waiting.pop() {
        let above = links.get(&next).into_iter().flatten().filter(|link| link.span.contains(&at));
        waiting.extend(above.map(|link| link.parent).filter(|parent| seen.insert(*parent)));
    }
    seen.contains(&id)
}

/// Gives an inode a name in one version.
fn link_at(
    tree: &mut Tree,
    at: Version,
    (parent, name): (InodeId, &[u8]),
    id: InodeId,
) -> Option<()> {
    if at == tree.timeline.now() {
        return tree.apply(Change::Link { parent, name, id });
    }
    let mut inode = tree.at(at).inode(id)?.outline();
    inode.links = 1;
    if let Body::Directory(directory) = &mut inode.body {
        directory.parent = parent;
    }
    if tree.inodes.get(id).is_none_or(|live| live.since > at) {
        tree.put_in_snapshot(at, id, inode);
    }
    tree.last_position += 1;
    let entry = Entry::new((parent, name), id, at..at + 1);
    tree.past.add_name((parent, tree.last_position, at + 1), entry);
    Some(())
}
