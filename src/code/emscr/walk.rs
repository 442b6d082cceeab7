//! An order of the stored layers in which each depends on earlier ones only.

use std::mem::take;
use std::sync::LazyLock;

use super::construction::{Digit, GROUPS, Groups};

/// One stored layer, and its row of each group's projection P_a.
#[derive(Clone, Default)]
pub(super) struct WalkStep {
    pub(super) row: usize,
    /// The groups whose projection has a 1 on the diagonal here.
    pub(super) pattern: Groups,
    /// For each group, the offsets from `row` of the other ones.
    offsets: [Vec<isize>; GROUPS],
}

impl WalkStep {
    /// The earlier rows that the projection of `group`, if there is one, adds to this one.
    pub(super) fn correction(&self, group: Option<usize>) -> impl Iterator<Item = usize> {
        let offsets = group.map_or(&[][..], |group| &self.offsets[group]);
        offsets.iter().map(|&offset| self.row.wrapping_add_signed(offset))
    }
}

/// The layers of a shard, or of a third of one, in the order in which they can be solved.
pub(super) struct LayerWalk {
    pub(super) steps: Vec<WalkStep>,
    /// For each group, the size of the aligned runs of rows that its corrections stay within. The
    /// walk finishes one such run before it starts the next.
    pub(super) reach: [usize; GROUPS],
}

impl LayerWalk {
    /// The walk over rows numbered by all digits but `digit`.
    pub(super) fn without(digit: Option<Digit>) -> &'static Self {
        static WALKS: LazyLock<Vec<(Option<Digit>, LayerWalk)>> = LazyLock::new(|| {
            Digit::all()
                .map(Some)
                .chain([None])
                .map(|digit| (digit, LayerWalk::new(digit)))
                .collect()
        });
        &WALKS.iter().find(|walk| walk.0 == digit).expect("every digit has a walk").1
    }

    fn new(without: Option<Digit>) -> Self {
        let mut walk = Self { steps: vec![WalkStep::default()], reach: [1; GROUPS] };
        for digit in Digit::all().filter(|&digit| Some(digit) != without) {
            let lower = take(&mut walk.steps);
            for slot in digit.slot_order() {
                walk.steps.extend(lower.iter().cloned().map(|mut step| {
                    step.row += slot * lower.len();
                    for group in 0..GROUPS {
                        for &other in digit.projection(group, slot) {
                            match (other as isize - slot as isize) * lower.len() as isize {
                                0 => step.pattern ^= 1 << group,
                                offset => step.offsets[group].push(offset),
                            }
                        }
                    }
                    step
                }));
            }
            for group in (0..GROUPS).filter(|&group| digit.flip_value(group).is_some()) {
                walk.reach[group] = walk.steps.len();
            }
        }
        walk
    }
}
