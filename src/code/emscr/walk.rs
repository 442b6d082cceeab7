//! An order of the stored layers in which each depends on earlier ones only.

use std::mem::take;
use std::sync::OnceLock;

use super::construction::{DIGITS, Digit, GROUPS, Groups};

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

/// The layers of a shard, or of a region of one, in the order in which they can be solved.
pub(super) struct LayerWalk {
    pub(super) steps: Vec<WalkStep>,
    /// For each group, the size of the aligned runs of rows that its corrections stay within. The
    /// walk finishes one such run before it starts the next.
    pub(super) reach: [usize; GROUPS],
}

impl LayerWalk {
    /// The walk over rows numbered by all digits but the `fixed` ones.
    pub(super) fn without(fixed: &[Digit]) -> &'static Self {
        static WALKS: [OnceLock<LayerWalk>; 1 << DIGITS] = [const { OnceLock::new() }; 1 << DIGITS];
        let set = Digit::all().fold(0, |set, digit| 2 * set + usize::from(fixed.contains(&digit)));
        WALKS[set].get_or_init(|| Self::new(fixed))
    }

    fn new(fixed: &[Digit]) -> Self {
        let mut walk = Self { steps: vec![WalkStep::default()], reach: [1; GROUPS] };
        for digit in Digit::all().filter(|digit| !fixed.contains(digit)) {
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
