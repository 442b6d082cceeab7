//! Ordered maps from pack ids, which take little more memory than their values. A petabyte has
//! millions of packs, and a `BTreeMap` would take twice as much for them.
//!
//! Ids are given out in turn, so those in use lie close together. A *page* holds the entries whose
//! ids differ only in their last bits, in sorted arrays.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use crate::config::pack::PACK_PAGE_BITS;
use crate::format::codec::Digest;
use crate::format::pack::PackId;

/// The number of an id's page, and the id's last bits.
fn split(id: PackId) -> (u64, u16) {
    (id.0 >> PACK_PAGE_BITS, (id.0 % (1 << PACK_PAGE_BITS)) as u16)
}

fn join(page: u64, low: u16) -> PackId {
    PackId(page << PACK_PAGE_BITS | u64::from(low))
}

/// Gives back the memory of a list that has lost an eighth of its items.
fn trim<T>(items: &mut Vec<T>) {
    if items.len() < items.capacity() - items.capacity() / 8 {
        items.shrink_to_fit();
    }
}

#[derive(Clone)]
struct Page<V> {
    lows: Vec<u16>,
    values: Vec<V>,
}

/// A map from pack ids. A clone shares its pages with the original until either changes them.
#[derive(Clone)]
pub(crate) struct PackMap<V> {
    pages: BTreeMap<u64, Arc<Page<V>>>,
    len: usize,
}

/// A set of pack ids, at two bytes for each.
pub(crate) type PackSet = PackMap<()>;

impl<V> Default for PackMap<V> {
    fn default() -> Self {
        Self { pages: BTreeMap::new(), len: 0 }
    }
}

impl<V: Clone> PackMap<V> {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn get(&self, id: PackId) -> Option<&V> {
        let (number, low) = split(id);
        let page = self.pages.get(&number)?;
        Some(&page.values[page.lows.binary_search(&low).ok()?])
    }

    pub fn contains(&self, id: PackId) -> bool {
        self.get(id).is_some()
    }

    /// Adds an entry, in place of any other with the same id.
    pub fn insert(&mut self, id: PackId, value: V) {
        let (number, low) = split(id);
        if !self.pages.contains_key(&number)
            && let Some((_, before)) = self.pages.range_mut(..number).next_back()
            && let Some(before) = Arc::get_mut(before)
        {
            // The page before a new one is unlikely to grow again.
            before.lows.shrink_to_fit();
            before.values.shrink_to_fit();
        }
        let empty = || Arc::new(Page { lows: Vec::new(), values: Vec::new() });
        let page = Arc::make_mut(self.pages.entry(number).or_insert_with(empty));
        match page.lows.binary_search(&low) {
            Ok(index) => page.values[index] = value,
            Err(index) => {
                page.lows.insert(index, low);
                page.values.insert(index, value);
                self.len += 1;
            }
        }
    }

    pub fn remove(&mut self, id: PackId) -> Option<V> {
        let (number, low) = split(id);
        let page = self.pages.get_mut(&number)?;
        let index = page.lows.binary_search(&low).ok()?;
        let page = Arc::make_mut(page);
        page.lows.remove(index);
        let value = page.values.remove(index);
        trim(&mut page.lows);
        trim(&mut page.values);
        if page.lows.is_empty() {
            self.pages.remove(&number);
        }
        self.len -= 1;
        Some(value)
    }

    /// The entries from `first` on, in the order of their ids.
    pub fn iter_from(&self, first: PackId) -> impl Iterator<Item = (PackId, &V)> {
        let (first_page, first_low) = split(first);
        self.pages.range(first_page..).flat_map(move |(&number, page)| {
            let start = page.lows.partition_point(|low| number == first_page && *low < first_low);
            let entries = page.lows[start..].iter().zip(&page.values[start..]);
            entries.map(move |(low, value)| (join(number, *low), value))
        })
    }

    /// The ids below `end`, from the highest down.
    pub fn ids_below(&self, end: PackId) -> impl Iterator<Item = PackId> {
        let pages = self.pages.range(..=split(end).0).rev();
        pages
            .flat_map(|(&number, page)| page.lows.iter().rev().map(move |low| join(number, *low)))
            .skip_while(move |id| *id >= end)
    }

    pub fn ids(&self) -> impl Iterator<Item = PackId> {
        self.iter_from(PackId(0)).map(|(id, _)| id)
    }

    pub fn first_id(&self) -> Option<PackId> {
        self.ids().next()
    }
}

impl PackSet {
    /// Puts `id` in the set, or takes it out.
    pub fn set(&mut self, id: PackId, is_member: bool) {
        if is_member { self.insert(id, ()) } else { _ = self.remove(id) }
    }
}

/// A [`PackMap`] as it was at one moment, with its entries numbered from 0.
pub(in crate::pack) struct NumberedMap<V> {
    map: PackMap<V>,
    /// The number of each page's first entry.
    starts: BTreeMap<u64, usize>,
}

impl<V: Clone> NumberedMap<V> {
    pub fn new(map: PackMap<V>) -> Self {
        let starts = map.pages.iter().scan(0, |next, (number, page)| {
            Some((*number, std::mem::replace(next, *next + page.lows.len())))
        });
        Self { starts: starts.collect(), map }
    }

    pub fn len(&self) -> usize {
        self.map.len
    }

    /// Returns an entry's number and value.
    pub fn find(&self, id: PackId) -> Option<(usize, &V)> {
        let (number, low) = split(id);
        let page = self.map.pages.get(&number)?;
        let index = page.lows.binary_search(&low).ok()?;
        Some((self.starts.get(&number)? + index, &page.values[index]))
    }

    /// The entries, in the order of their numbers and ids.
    pub fn iter(&self) -> impl Iterator<Item = (PackId, &V)> {
        self.map.iter_from(PackId(0))
    }
}

/// The lists of one page, end to end.
#[derive(Default)]
struct ListPage {
    /// The last bits of each id, and the end of its list in `items`.
    ends: Vec<(u16, u32)>,
    items: Vec<Digest>,
}

impl ListPage {
    fn find(&self, low: u16) -> Result<usize, usize> {
        self.ends.binary_search_by_key(&low, |(low, _)| *low)
    }

    fn start(&self, index: usize) -> usize {
        index.checked_sub(1).map_or(0, |before| self.ends[before].1 as usize)
    }

    fn range(&self, index: usize) -> Range<usize> {
        self.start(index)..self.ends[index].1 as usize
    }
}

/// A map from pack ids to lists of digests, without an allocation for each list.
#[derive(Default)]
pub(super) struct DigestLists {
    pages: BTreeMap<u64, ListPage>,
}

impl DigestLists {
    pub fn get(&self, id: PackId) -> Option<&[Digest]> {
        let (number, low) = split(id);
        let page = self.pages.get(&number)?;
        Some(&page.items[page.range(page.find(low).ok()?)])
    }

    /// Adds a list, in place of any other with the same id.
    pub fn insert(&mut self, id: PackId, list: &[Digest]) {
        self.remove(id);
        let (number, low) = split(id);
        if !self.pages.contains_key(&number)
            && let Some((_, before)) = self.pages.range_mut(..number).next_back()
        {
            before.ends.shrink_to_fit();
            before.items.shrink_to_fit();
        }
        let page = self.pages.entry(number).or_default();
        let (Ok(index) | Err(index)) = page.find(low);
        let start = page.start(index);
        page.items.splice(start..start, list.iter().copied());
        page.ends.insert(index, (low, start as u32));
        page.ends[index..].iter_mut().for_each(|(_, end)| *end += list.len() as u32);
    }

    pub fn remove(&mut self, id: PackId) {
        let (number, low) = split(id);
        let Some(page) = self.pages.get_mut(&number) else { return };
        let Ok(index) = page.find(low) else { return };
        let len = page.items.drain(page.range(index)).len() as u32;
        page.ends.remove(index);
        page.ends[index..].iter_mut().for_each(|(_, end)| *end -= len);
        trim(&mut page.ends);
        trim(&mut page.items);
        if page.ends.is_empty() {
            self.pages.remove(&number);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_maps_agree_with_an_ordered_map_and_a_clone_stays_as_it_was() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut map, mut lists) = (PackMap::default(), DigestLists::default());
        let mut model = BTreeMap::<PackId, Vec<Digest>>::new();
        let (mut frozen, mut frozen_model) = (NumberedMap::new(map.clone()), model.clone());
        for step in 0..3000 {
            let base = *rng.choice(&[0, PackId::FIRST_METADATA.0, u64::MAX - 20_000]).unwrap();
            let id = PackId(base + rng.u64(..40) * 512);
            if rng.bool() {
                let list = Vec::from_iter((0..rng.u8(..4)).map(|_| rng.u64(..).to_le_bytes()));
                map.insert(id, list.clone());
                lists.insert(id, &list);
                model.insert(id, list);
            } else {
                assert_eq!(map.remove(id), model.remove(&id));
                lists.remove(id);
            }
            assert_eq!((map.len(), map.get(id)), (model.len(), model.get(&id)));
            assert_eq!(lists.get(id), model.get(&id).map(|list| &list[..]));
            assert!(map.iter_from(id).eq(model.range(id..).map(|(id, list)| (*id, list))));
            assert!(map.ids_below(id).eq(model.range(..id).rev().map(|(id, _)| *id)));
            if step % 100 == 0 {
                assert!(model.iter().all(|(id, list)| lists.get(*id) == Some(list)));
                for (number, (id, list)) in frozen_model.iter().enumerate() {
                    assert_eq!(frozen.find(*id), Some((number, list)));
                }
                (frozen, frozen_model) = (NumberedMap::new(map.clone()), model.clone());
            }
        }
    }
}
