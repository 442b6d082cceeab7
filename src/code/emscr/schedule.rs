//! Decides a cooperative repair: which digits, which checks each replacement sums, whom it asks.
//!
//! A digit cuts every shard into thirds. Summing the checks over the values 0 and v of that digit,
//! a node whose point is the same at both enters only through c0 + cv, which is its slot v. Only
//! the nodes of the group that v flips enter through a second third. So one slot of the helpers
//! yields two of a lost node of that group.
//!
//! The last slot can be decoded plainly. A *nested* repair instead cuts it by the group's second
//! digit and does the same again, and then by its third, which leaves 1/27 to be decoded plainly.

use itertools::Itertools;

use super::construction::{Block, CheckSymbol, Digit, GROUPS};
use super::region::{Cube, Region};
use crate::code::{NodeIndex, NodeSet};

/// The checks of one region, which one replacement solves in round one.
pub(super) struct RepairTask {
    pub(super) replacement: NodeIndex,
    /// The digits that have one slot throughout the region.
    pub(super) fixed: Vec<Digit>,
    /// Every node enters the checks through this region of its shard.
    pub(super) region: Region,
    /// How else the nodes of each group do.
    groups: [GroupEntry; GROUPS],
    block: Block,
    /// The nodes that are read. All others are solved for.
    pub(super) helpers: NodeSet,
}

/// What the fixed digits do to the nodes of one group.
struct GroupEntry {
    is_flipped: bool,
    /// Up to two further regions, whose sum enters at both of a node's points.
    extra: Vec<Region>,
}

impl RepairTask {
    /// Returns the task for the layers with these `slots`, as yet without helpers.
    fn new(block: Block, cube: &Cube, replacement: NodeIndex, slots: &[(Digit, usize)]) -> Self {
        let entry = |group| {
            let mut entry = GroupEntry { is_flipped: false, extra: Vec::new() };
            for &(digit, slot) in slots {
                for &other in digit.projection(group, slot) {
                    if other == slot {
                        entry.is_flipped ^= true;
                    } else {
                        let rest = slots.iter().copied().filter(|fixed| fixed.0 != digit);
                        entry.extra.push(cube.region(rest.chain([(digit, other)])));
                    }
                }
            }
            entry
        };
        Self {
            replacement,
            fixed: slots.iter().map(|&(digit, _)| digit).collect(),
            region: cube.region(slots.iter().copied()),
            groups: std::array::from_fn(entry),
            block,
            helpers: NodeSet::EMPTY,
        }
    }

    /// How `node`'s part of [`Self::region`] enters the checks.
    pub(super) fn symbol(&self, node: NodeIndex) -> CheckSymbol {
        let symbol = self.block.symbol(node);
        if self.groups[self.block.group(node)].is_flipped { symbol.flipped() } else { symbol }
    }

    /// The further regions of `node` whose sum enters the checks, at both of its points.
    pub(super) fn extra(&self, node: NodeIndex) -> &[Region] {
        &self.groups[self.block.group(node)].extra
    }

    /// The number of checks that it takes to do without `node`.
    fn unknowns(&self, node: NodeIndex) -> usize {
        1 + usize::from(!self.extra(node).is_empty())
    }

    /// The nodes that are neither read nor `lost`.
    pub(super) fn unread(&self, lost: NodeSet) -> NodeSet {
        self.block.geometry.all() - self.helpers - lost
    }

    /// Spends the spare checks on leaving out helpers, those with the least `burden` first. Returns
    /// `None` if the checks do not suffice for the nodes that are not `available`.
    fn choose_helpers(&mut self, available: NodeSet, burden: &[usize]) -> Option<()> {
        let geometry = self.block.geometry;
        let missing = (geometry.all() - available).iter().map(|node| self.unknowns(node));
        let mut spare = geometry.parity().checked_sub(missing.sum())?;
        self.helpers = available;
        for node in available.iter().sorted_by_key(|&it| (burden[it.get()], self.unknowns(it))) {
            if let Some(left) = spare.checked_sub(self.unknowns(node)) {
                self.helpers.remove(node);
                spare = left;
            }
        }
        Some(())
    }
}

/// The tasks of a repair. The first is the lower replacement's, and the rest are the other's.
pub(super) struct Schedule {
    pub(super) lost: NodeSet,
    pub(super) cube: Cube,
    pub(super) tasks: Vec<RepairTask>,
}

impl Schedule {
    /// Plans a repair, by the lost nodes' home digit unless it `may_nest`. Returns `None` unless
    /// one or two nodes are lost and there are enough checks.
    pub(super) fn new(
        block: Block,
        lost: NodeSet,
        available: NodeSet,
        may_nest: bool,
    ) -> Option<Self> {
        let (first, last) = match Vec::from_iter(lost.iter())[..] {
            [only] => (only, only),
            [first, last] => (first, last),
            _ => return None,
        };
        let (a, b) = (block.group(first), block.group(last));
        let cube = Cube::of(a);
        let candidates = if a != b {
            let digit = Digit::between(a, b);
            vec![vec![vec![(digit, digit.flip_value(a)?)], vec![(digit, digit.flip_value(b)?)]]]
        } else if may_nest {
            // Which digits serve best depends on the sizes of the groups and on who is available.
            let orders = (1..=cube.digits.len()).flat_map(|n| cube.digits.iter().permutations(n));
            orders.map(|digits| nested_slots(a, digits.into_iter().copied())).collect()
        } else {
            vec![nested_slots(a, [Digit::home(a)])]
        };

        let nodes = block.geometry.all().iter();
        let staffed = candidates.iter().filter_map(|slots| {
            let replacements = [first].into_iter().chain(std::iter::repeat(last));
            let task = |(node, slots): (_, &Vec<_>)| RepairTask::new(block, &cube, node, slots);
            let mut tasks = Vec::from_iter(replacements.zip(slots).map(task));
            // All tasks leave out the same nodes, as far as they can, which then read nothing.
            let burden = |node| tasks.iter().map(|task| task.unknowns(node)).sum();
            let burden = Vec::from_iter(nodes.clone().map(burden));
            tasks.iter_mut().try_for_each(|task| task.choose_helpers(available, &burden))?;
            Some(tasks)
        });
        let tasks = staffed.min_by_key(|tasks| {
            nodes.clone().map(|node| region_read(tasks, node).rows()).sum::<usize>()
        })?;
        Some(Self { lost, cube, tasks })
    }

    /// What is read from `node`'s disk.
    pub(super) fn read(&self, node: NodeIndex) -> Region {
        region_read(&self.tasks, node)
    }

    /// Where a lost node's [extra](RepairTask::extra) term is kept, and what must be added to it
    /// there. Of a sum of two regions, one is found by other tasks, and the sum takes the other's
    /// place.
    pub(super) fn place(&self, extra: &[Region]) -> Option<(Region, Option<Region>)> {
        let is_found = |region| self.tasks.iter().any(|task| task.region.overlaps(region));
        let place = extra.iter().copied().find(|&region| !is_found(region))?;
        Some((place, extra.iter().copied().find(|&region| region != place)))
    }
}

/// The fixed slots of each task, in a repair of `group` by each of `digits` in turn.
fn nested_slots(group: usize, digits: impl IntoIterator<Item = Digit>) -> Vec<Vec<(Digit, usize)>> {
    let (mut tasks, mut rest) = (Vec::new(), Vec::new());
    for digit in digits {
        let flip = digit.flip_value(group).expect("the digit belongs to the group");
        tasks.push([&rest[..], &[(digit, flip)]].concat());
        // The checks of the kept value's slot yield slot 0 too. Those of the other leave it open.
        rest.push((digit, if flip == digit.kept() { 3 - flip } else { 0 }));
    }
    tasks.push(rest);
    tasks
}

fn region_read(tasks: &[RepairTask], node: NodeIndex) -> Region {
    let helped = tasks.iter().filter(|task| task.helpers.contains(node));
    helped.flat_map(|task| task.extra(node).iter().copied().chain([task.region])).collect()
}
