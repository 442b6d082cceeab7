//! A buffer for bytes that wait in memory, for up to hours, before they are stored.
//!
//! The checksum that they get on the disks would vouch for a bit that flipped meanwhile. So they
//! have a running CRC from the moment at which they are added.

use crate::format::codec::{extend_crc, undo_flip};

/// Bytes with a CRC, which shows whether a bit has flipped, and which bit that is.
#[derive(Default)]
pub(super) struct ChecksummedBytes {
    bytes: Vec<u8>,
    crc: u32,
}

impl From<Vec<u8>> for ChecksummedBytes {
    fn from(bytes: Vec<u8>) -> Self {
        Self { crc: extend_crc(0, &bytes), bytes }
    }
}

impl ChecksummedBytes {
    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    pub fn extend(&mut self, bytes: &[u8]) {
        self.crc = extend_crc(self.crc, bytes);
        self.bytes.extend_from_slice(bytes);
    }

    /// Returns the bytes, after undoing one flipped bit in them or in the CRC.
    ///
    /// # Panics
    ///
    /// If more bits have flipped. The process must then end before it replaces anything with these
    /// bytes: the nodes have all that has been synced, as after any crash.
    pub fn verified(&mut self) -> &[u8] {
        let has_flipped = undo_flip(&mut self.bytes, &mut self.crc);
        if has_flipped.expect("metadata has changed in memory; test this machine's memory") {
            log::error!(
                "a bit has flipped in memory, and was corrected; test this machine's memory"
            );
        }
        &self.bytes
    }

    /// Takes all the bytes, verified.
    pub fn take(&mut self) -> Vec<u8> {
        self.verified();
        std::mem::take(self).bytes
    }

    /// Takes the first `len` bytes, verified, and keeps the rest.
    pub fn take_front(&mut self, len: usize) -> Vec<u8> {
        let mut front = self.take();
        *self = front.split_off(len).into();
        front
    }

    /// Flips a bit, as faulty memory would. Returns `None` if there are no bytes.
    #[cfg(test)]
    pub fn flip(&mut self, bit: usize) -> Option<()> {
        let bit = bit.checked_rem(self.len() * 8)?;
        self.bytes[bit / 8] ^= 1 << (bit % 8);
        Some(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_one_flip_is_undone() {
        let mut buffer = ChecksummedBytes::from(b"some bytes, ".to_vec());
        buffer.extend(b"and some more");
        for bit in 0..buffer.len() * 8 {
            buffer.flip(bit);
            assert_eq!(buffer.verified(), b"some bytes, and some more");
            buffer.crc ^= 1 << (bit % 32);
            assert_eq!(buffer.verified(), b"some bytes, and some more");
        }
    }

    #[test]
    #[should_panic(expected = "changed in memory")]
    fn two_flips_are_never_stored() {
        let mut buffer = ChecksummedBytes::from(b"some bytes".to_vec());
        buffer.flip(3).and(buffer.flip(40));
        buffer.take();
    }
}
