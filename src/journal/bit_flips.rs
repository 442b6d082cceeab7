//! Flips bits in the log, as faulty memory would. For tests.

use super::Journal;

/// Where a bit is to flip, the next time that any bytes pass.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum FlipPoint {
    /// In a commit's changes, before they are encrypted or have any checksum.
    Changes,
    /// In a checkpoint's changes, likewise, after this many of its steps.
    Checkpoint(u8),
    /// In the entries of a journal's frame.
    Frame,
    /// In a metadata pack, before it is encoded.
    Pack,
    /// The same, and the pack is not read back, as in format 2.
    UncheckedPack,
}

/// No other lock is taken while it is held, so the simulator need not know of it.
#[derive(Default)]
pub(super) struct Flips(parking_lot::Mutex<Option<(FlipPoint, usize)>>);

impl Flips {
    pub fn strike(&self, moment: FlipPoint, bytes: &mut [u8]) {
        let mut armed = self.0.lock();
        let due = armed.take_if(|(own, _)| *own == moment && !bytes.is_empty());
        if let (Some((FlipPoint::Checkpoint(steps @ 1..), _)), FlipPoint::Checkpoint(_)) =
            (&mut *armed, moment)
        {
            *steps -= 1;
        }
        if let Some((_, bit)) = due {
            bytes[bit / 8 % bytes.len()] ^= 1 << (bit % 8);
        }
    }
}

impl Journal {
    /// `bit` is any number.
    pub fn flip_at(&self, moment: FlipPoint, bit: usize) {
        *self.flips.0.lock() = Some((moment, bit));
    }

    pub(super) fn flipped(&self, moment: FlipPoint, bytes: &[u8]) -> Vec<u8> {
        let mut bytes = bytes.to_vec();
        self.flips.strike(moment, &mut bytes);
        bytes
    }

    /// What a pack is expected to hold, and what it is given.
    pub(super) fn flip_in_pack(&self, bytes: &[u8]) -> (Vec<u8>, Vec<u8>) {
        let expected = self.flipped(FlipPoint::UncheckedPack, bytes);
        let sent = self.flipped(FlipPoint::Pack, &expected);
        (expected, sent)
    }

    pub fn has_flipped(&self) -> bool {
        self.flips.0.lock().is_none()
    }

    /// Flips a bit in each of the buffers in which entries wait.
    pub fn flip_waiting(&self, bit: usize) {
        let committer = &mut *self.committer.lock();
        committer.history.flip(bit);
        committer.short_tail.flip(bit);
        self.tail.lock().pending_mut().flip(bit);
    }
}
