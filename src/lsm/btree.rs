//! A persistent B+ tree of entries: a clone shares all of it, and a change copies only the nodes on
//! its path that are shared.
//!
//! Every search must see the entries on both sides of where it ends. The persistent maps of crates
//! take four descents and as many allocations for that, and this tree takes one and none.
//!
//! A node is removed when it is empty, and is never joined with another, since a memtable is
//! short-lived.

use std::sync::Arc;

use smallvec::SmallVec;

use super::encoding::Fields;
use super::entry::{Entry, SearchKey};
use crate::config::lsm::MEMTABLE_NODE_ITEMS;

/// A node, after a key that is above all those to its left, and above none of its own. That of a
/// branch's first child is not looked at.
type Child = (Entry, Arc<Node>);

/// Only a leaf that is the root may be empty.
#[derive(Clone)]
enum Node {
    Leaf(Vec<Entry>),
    Branch(Vec<Child>),
}

fn child_for(children: &[Child], key: &SearchKey) -> usize {
    children[1..].partition_point(|(first, _)| first.compare(key).is_le())
}

fn place_for(entries: &[Entry], key: &SearchKey) -> usize {
    entries.partition_point(|entry| entry.compare(key).is_lt())
}

fn bound_of(entry: &Entry) -> Entry {
    Entry::new(Fields { key: entry.bytes().key(), value: None, is_new: false })
}

/// Takes the upper half of a node's items, if it is full.
fn split<T>(items: &mut Vec<T>) -> Option<Vec<T>> {
    let upper = (items.len() >= MEMTABLE_NODE_ITEMS).then(|| items.split_off(items.len() / 2))?;
    items.shrink_to_fit();
    Some(upper)
}

fn remove<T>(items: &mut Vec<T>, at: usize) {
    items.remove(at);
    if items.len() < items.capacity() / 4 {
        items.shrink_to_fit();
    }
}

impl Node {
    fn len(&self) -> usize {
        match self {
            Self::Leaf(entries) => entries.len(),
            Self::Branch(children) => children.len(),
        }
    }

    fn last(&self) -> Option<&Entry> {
        match self {
            Self::Leaf(entries) => entries.last(),
            Self::Branch(children) => children.last()?.1.last(),
        }
    }

    /// Returns the node that has been split off, if any.
    fn update(
        &mut self,
        key: &SearchKey,
        change: impl FnOnce(Option<&Entry>) -> Option<Entry>,
    ) -> Option<Child> {
        match self {
            Self::Leaf(entries) => {
                let at = place_for(entries, key);
                let old = entries.get(at).filter(|it| it.has(key));
                match (old.is_some(), change(old)) {
                    (true, Some(new)) => entries[at] = new,
                    (true, None) => remove(entries, at),
                    (false, Some(new)) => entries.insert(at, new),
                    (false, None) => {}
                }
                split(entries).map(|upper| (bound_of(&upper[0]), Arc::new(Self::Leaf(upper))))
            }
            Self::Branch(children) => {
                let at = child_for(children, key);
                let child = Arc::make_mut(&mut children[at].1);
                match child.update(key, change) {
                    Some(upper) => children.insert(at + 1, upper),
                    None if child.len() == 0 => remove(children, at),
                    None => {}
                }
                split(children).map(|upper| (upper[0].0.clone(), Arc::new(Self::Branch(upper))))
            }
        }
    }

    /// The entry that a path leads to. If its last number is beyond the leaf, the path is first
    /// moved on to the next entry.
    fn follow(&self, path: &mut [u8]) -> Option<&Entry> {
        let (at, rest) = path.split_first_mut()?;
        let children = match self {
            Self::Leaf(entries) => return entries.get(usize::from(*at)),
            Self::Branch(children) => children,
        };
        loop {
            if let Some(entry) = children.get(usize::from(*at))?.1.follow(rest) {
                return Some(entry);
            }
            *at += 1;
            rest.fill(0);
        }
    }
}

/// A place in one tree: the number of a child in each branch, and then that of an entry.
pub(super) struct Path(SmallVec<[u8; 16]>);

impl Path {
    /// Moves past the entry that [`BTree::follow`] has given.
    pub fn advance(&mut self) {
        self.0.last_mut().into_iter().for_each(|at| *at += 1);
    }
}

/// Where a search has ended.
pub(super) struct Found<'a> {
    /// The last entry below the key, and the next one.
    pub before: Option<&'a Entry>,
    pub from: Option<&'a Entry>,
    /// It leads to `from`.
    pub path: Path,
}

#[derive(Clone, Default)]
pub(super) struct BTree(Option<Arc<Node>>);

impl BTree {
    /// Puts what `change` makes of the entry with this key in its place.
    pub fn update(
        &mut self,
        key: &SearchKey,
        change: impl FnOnce(Option<&Entry>) -> Option<Entry>,
    ) {
        let root = self.0.get_or_insert_with(|| Arc::new(Node::Leaf(Vec::new())));
        match Arc::make_mut(root).update(key, change) {
            Some(upper) => {
                *root = Arc::new(Node::Branch(vec![(upper.0.clone(), root.clone()), upper]))
            }
            None if root.len() == 0 => self.0 = None,
            None => {}
        }
    }

    /// Whether the trees are clones, of which neither has changed.
    pub fn is_same(&self, other: &Self) -> bool {
        self.0.as_ref().map(Arc::as_ptr) == other.0.as_ref().map(Arc::as_ptr)
    }

    /// Whether neither tree has changed since one was cloned from the other, or both are empty.
    pub fn is_clone_of(&self, other: &Self) -> bool {
        self.0.as_ref().map(Arc::as_ptr) == other.0.as_ref().map(Arc::as_ptr)
    }

    pub fn search(&self, key: &SearchKey) -> Found<'_> {
        let mut found = Found { before: None, from: None, path: Path(SmallVec::new()) };
        let (mut next, mut left) = (self.0.as_deref(), None::<&Node>);
        while let Some(node) = next.take() {
            let at = match node {
                Node::Branch(children) => {
                    let at = child_for(children, key);
                    left = children[..at].last().map(|it| &*it.1).or(left);
                    next = Some(&children[at].1);
                    at
                }
                Node::Leaf(entries) => {
                    let at = place_for(entries, key);
                    found.before = entries[..at].last().or_else(|| left?.last());
                    found.from = entries.get(at);
                    at
                }
            };
            found.path.0.push(at as u8);
        }
        found.from = found.from.or_else(|| self.follow(&mut found.path));
        found
    }

    /// The entry that a path leads to, or `None` at the end.
    pub fn follow(&self, path: &mut Path) -> Option<&Entry> {
        self.0.as_ref()?.follow(&mut path.0)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Entry> {
        let (mut path, mut next) = (Path(SmallVec::new()), self.0.as_deref());
        while let Some(node) = next {
            path.0.push(0);
            next = if let Node::Branch(children) = node { Some(&children[0].1) } else { None };
        }
        std::iter::from_fn(move || self.follow(&mut path).inspect(|_| path.advance()))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn agrees_with_an_ordered_set_and_leaves_clones_alone() {
        fn key_of(entry: &Entry) -> &[u8] {
            entry.bytes().key()
        }
        let (mut rng, mut tree) = (fastrand::Rng::with_seed(1), BTree::default());
        let (mut model, mut kept) = (BTreeSet::<Vec<u8>>::new(), Vec::new());
        for step in 0..12_000 {
            // Keys of all lengths around that of a head, which often differ only by final zeros.
            let mut key = vec![0; rng.choice([0, 10]).unwrap()];
            key.extend((0..rng.usize(..9)).map(|_| [0, 1, 255][rng.usize(..3)]));
            let found = tree.search(&SearchKey::new(&key));
            let before = model.range(..key.clone()).next_back().map(Vec::as_slice);
            let from = model.range(key.clone()..).next().cloned();
            assert_eq!(
                (found.before.map(key_of), found.from.map(key_of)),
                (before, from.as_deref())
            );
            let is_added = step < 7000 && rng.u8(..8) > 0;
            let key = from.filter(|_| !is_added).unwrap_or(key);
            tree.update(&SearchKey::new(&key), |old| {
                assert_eq!(old.is_some(), model.contains(&key));
                is_added.then(|| Entry::new(Fields { key: &key, value: None, is_new: false }))
            });
            _ = if is_added { model.insert(key) } else { model.remove(&key) };
            kept.extend((step % 1000 == 999).then(|| (tree.clone(), model.clone())));
        }
        assert!(kept[6].1.len() > MEMTABLE_NODE_ITEMS.pow(2) && model.is_empty());
        for (tree, model) in kept {
            assert!(tree.iter().map(key_of).eq(model.iter().map(Vec::as_slice)));
        }
    }
}
