//! Bytes that wait in memory, for up to hours, before they are stored under a checksum.

/// CRC-32C's polynomial, with the lowest bit first.
const POLYNOMIAL: u32 = 0x82f6_3b78;

/// They have a checksum from the moment at which they are added. It shows a flipped bit, and which it is.
#[derive(Default)]
pub(super) struct ChecksummedBytes {
    bytes: Vec<u8>,
    crc: u32,
}

impl From<Vec<u8>> for ChecksummedBytes {
    fn from(bytes: Vec<u8>) -> Self {
        Self { crc: crc32c::crc32c(&bytes), bytes }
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
        self.crc = crc32c::crc32c_append(self.crc, bytes);
        self.bytes.extend_from_slice(bytes);
    }

    /// Undoes one flipped bit. With more, the process must end before it replaces anything with
    /// these bytes: the nodes have all that has been synced, as after any crash.
    pub fn verified(&mut self) -> &[u8] {
        let difference = self.crc ^ crc32c::crc32c(&self.bytes);
        if difference.is_power_of_two() {
            self.crc ^= difference;
        } else if difference != 0 {
            // What a flip of the last bit does to the checksum, then of the one before, and so on.
            let step = |it: &u32| Some(it >> 1 ^ if it & 1 == 1 { POLYNOMIAL } else { 0 });
            let mut effects =
                (0..self.len() * 8).rev().zip(std::iter::successors(Some(POLYNOMIAL), step));
            let (bit, _) = effects
                .find(|(_, effect)| *effect == difference)
                .expect("metadata has changed in memory; test this machine's memory");
            self.bytes[bit / 8] ^= 1 << (bit % 8);
        }
        if difference != 0 {
            log::error!(
                "a bit has flipped in memory, and was put right; test this machine's memory"
            );
        }
        &self.bytes
    }

    /// Leaves it empty.
    pub fn take(&mut self) -> Vec<u8> {
        self.verified();
        std::mem::take(self).bytes
    }

    /// Leaves the bytes after the first `len`.
    pub fn take_front(&mut self, len: usize) -> Vec<u8> {
        let mut front = self.take();
        *self = front.split_off(len).into();
        front
    }

    /// As faulty memory would.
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
        let mut guarded = ChecksummedBytes::from(b"some bytes, ".to_vec());
        guarded.extend(b"and some more");
        for bit in 0..guarded.len() * 8 {
            guarded.flip(bit);
            assert_eq!(guarded.verified(), b"some bytes, and some more");
            guarded.crc ^= 1 << (bit % 32);
            assert_eq!(guarded.verified(), b"some bytes, and some more");
        }
    }

    #[test]
    #[should_panic(expected = "changed in memory")]
    fn two_flips_are_never_stored() {
        let mut guarded = ChecksummedBytes::from(b"some bytes".to_vec());
        guarded.flip(3).and(guarded.flip(40));
        guarded.take();
    }
}
