//! Flips bits in the log, as faulty memory would. Only tests have this.

/// Where a bit is to flip, the next time that any bytes pass there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum FlipPoint {
    /// In a commit's changes, before they are encrypted or have any checksum.
    Changes,
    /// In a checkpoint's changes, at the same stage, after this many calls have added some.
    Checkpoint(u8),
    /// In the entries of a journal's frame.
    Frame,
    /// In a metadata pack, before it is encoded.
    Pack,
    /// In a metadata pack, so that reading it back shows nothing. Format 2 read no pack back.
    UncheckedPack,
}

/// The one flip that is waiting to happen. No other lock is taken while its lock is held, so the
/// simulator need not know of that.
#[derive(Default)]
pub(crate) struct BitFlips(parking_lot::Mutex<Option<(FlipPoint, usize)>>);

impl BitFlips {
    /// Has a bit flip at `point`. `bit` may be any number: it wraps round at the end of the bytes.
    pub fn flip_at(&self, point: FlipPoint, bit: usize) {
        *self.0.lock() = Some((point, bit));
    }

    /// Whether no flip is waiting any more.
    pub fn has_flipped(&self) -> bool {
        self.0.lock().is_none()
    }

    /// Flips a bit in `bytes`, if one is due at `point`.
    pub(super) fn strike(&self, point: FlipPoint, bytes: &mut [u8]) {
        let mut armed = self.0.lock();
        let due = armed.take_if(|(own, _)| *own == point && !bytes.is_empty());
        if let (Some((FlipPoint::Checkpoint(steps @ 1..), _)), FlipPoint::Checkpoint(_)) =
            (&mut *armed, point)
        {
            *steps -= 1;
        }
        if let Some((_, bit)) = due {
            bytes[bit / 8 % bytes.len()] ^= 1 << (bit % 8);
        }
    }

    /// Returns a copy of `bytes`, with a bit flipped if one is due at `point`.
    pub(super) fn flipped(&self, point: FlipPoint, bytes: &[u8]) -> Vec<u8> {
        let mut bytes = bytes.to_vec();
        self.strike(point, &mut bytes);
        bytes
    }

    /// Returns the bytes that a metadata pack is expected to hold, and those that it is given.
    pub(super) fn flip_in_pack(&self, bytes: &[u8]) -> (Vec<u8>, Vec<u8>) {
        let expected = self.flipped(FlipPoint::UncheckedPack, bytes);
        let sent = self.flipped(FlipPoint::Pack, &expected);
        (expected, sent)
    }
}
