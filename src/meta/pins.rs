//! Counts the pins of live inodes: the references that keep an inode alive without a name.
//!
//! The kernel pins every inode that it has cached, which may be millions. So a pin takes four
//! bytes, in a sorted page that covers a range of inode numbers. Pins are not stored.
//!
//! The table's lock is a leaf.

use std::collections::BTreeMap;

use super::record::inode_id::InodeId;
use crate::runtime::Mutex;

/// The high bits of an entry are its inode's place in the page, and these low bits are its count.
const COUNT_BITS: u32 = 20;
const MAX_COUNT: u32 = (1 << COUNT_BITS) - 1;
const PAGE_INODES: u64 = 1 << (u32::BITS - COUNT_BITS);

/// What a page or a large count takes in its map, whose nodes may be half empty.
const MAP_ENTRY_BYTES: usize = 96;

/// The pins of all inodes.
#[derive(Default)]
pub(crate) struct Pins(Mutex<PinTable>);

#[derive(Default)]
struct PinTable {
    pages: BTreeMap<u64, Vec<u32>>,
    /// The pins that an inode has beyond those which its entry can count.
    excess: BTreeMap<InodeId, u64>,
    /// The capacity of all pages.
    entries: usize,
}

/// An inode's page, and its entry without a count.
fn locate(id: InodeId) -> (u64, u32) {
    (id.0 / PAGE_INODES, ((id.0 % PAGE_INODES) as u32) << COUNT_BITS)
}

fn search(page: &[u32], place: u32) -> Result<usize, usize> {
    page.binary_search_by_key(&place, |entry| entry & !MAX_COUNT)
}

impl Pins {
    pub fn add(&self, id: InodeId) {
        let (PinTable { pages, excess, entries }, (number, place)) =
            (&mut *self.0.lock(), locate(id));
        let page = pages.entry(number).or_default();
        *entries -= page.capacity();
        match search(page, place) {
            Ok(index) if page[index] & MAX_COUNT == MAX_COUNT => {
                *excess.entry(id).or_default() += 1
            }
            Ok(index) => page[index] += 1,
            Err(index) => page.insert(index, place | 1),
        }
        *entries += page.capacity();
    }

    /// Takes `count` pins from an inode, and returns whether none is left.
    pub fn remove(&self, id: InodeId, count: u64) -> bool {
        let (PinTable { pages, excess, entries }, (number, place)) =
            (&mut *self.0.lock(), locate(id));
        let Some(page) = pages.get_mut(&number) else { return true };
        let Ok(index) = search(page, place) else { return true };
        let before = u64::from(page[index] & MAX_COUNT) + excess.remove(&id).unwrap_or(0);
        let left = before.saturating_sub(count);
        if left > 0 {
            page[index] = place | left.min(MAX_COUNT.into()) as u32;
            if let beyond @ 1.. = left.saturating_sub(MAX_COUNT.into()) {
                excess.insert(id, beyond);
            }
            return false;
        }
        *entries -= page.capacity();
        page.remove(index);
        if page.len() <= page.capacity() / 4 {
            page.shrink_to(2 * page.len());
        }
        *entries += page.capacity();
        if page.is_empty() {
            pages.remove(&number);
        }
        true
    }

    pub fn contains(&self, id: InodeId) -> bool {
        let (number, place) = locate(id);
        self.0.lock().pages.get(&number).is_some_and(|page| search(page, place).is_ok())
    }

    /// The first `limit` pinned inodes from a number on, in order.
    pub fn first_from(&self, first: InodeId, limit: usize) -> Vec<InodeId> {
        let table = self.0.lock();
        let ids = table.pages.range(locate(first).0..).flat_map(|(number, page)| {
            page.iter().map(move |it| InodeId(number * PAGE_INODES + u64::from(it >> COUNT_BITS)))
        });
        ids.skip_while(|id| *id < first).take(limit).collect()
    }

    /// The memory that the pins take.
    pub fn memory_bytes(&self) -> usize {
        let table = self.0.lock();
        table.entries * size_of::<u32>()
            + (table.pages.len() + table.excess.len()) * MAP_ENTRY_BYTES
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn agrees_with_a_map_of_counts() {
        let (mut rng, pins) = (fastrand::Rng::with_seed(1), Pins::default());
        let mut model = BTreeMap::<InodeId, u64>::new();
        for _ in 0..5000 {
            let id = InodeId(rng.u64(1..4) * PAGE_INODES - 10 + rng.u64(..20));
            let count = model.entry(id).or_default();
            if rng.bool() {
                pins.add(id);
                *count += 1;
            } else {
                let taken = rng.u64(1..3);
                *count = count.saturating_sub(taken);
                assert_eq!(pins.remove(id, taken), *count == 0);
            }
            assert_eq!(pins.contains(id), *count > 0);
            model.retain(|_, count| *count > 0);
            assert!(pins.first_from(id, 30).iter().eq(model.range(id..).take(30).map(|it| it.0)));
        }
        model.into_iter().for_each(|(id, count)| assert!(pins.remove(id, count)));
        assert_eq!(pins.memory_bytes(), 0);
    }

    #[test]
    fn counts_more_pins_than_an_entry_holds() {
        let (pins, count) = (Pins::default(), u64::from(MAX_COUNT) + 5);
        (0..count).for_each(|_| pins.add(InodeId(7)));
        assert!(!pins.contains(InodeId(8)));
        assert!(!pins.remove(InodeId(7), 2) && !pins.remove(InodeId(7), count - 3));
        assert!(pins.remove(InodeId(7), 1));
    }

    #[test]
    fn a_pin_takes_few_bytes() {
        let pins = Pins::default();
        (0..100_000).for_each(|id| pins.add(InodeId(id)));
        assert!(pins.memory_bytes() < 5 * 100_000);
    }
}
