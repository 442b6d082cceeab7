//! POSIX access control lists, in the form in which Linux passes them as extended attributes. The
//! kernel checks and enforces them. Keeping them consistent with the mode is left to the file
//! system.

/// The attribute with the list that governs access to an inode.
pub(crate) const ACCESS: &[u8] = b"system.posix_acl_access";

/// The attribute with the list that a directory's new entries inherit.
pub(crate) const DEFAULT: &[u8] = b"system.posix_acl_default";

const VERSION: [u8; 4] = 2u32.to_le_bytes();

/// An entry has a tag, the permissions and an id: two, two and four bytes, little-endian.
const ENTRY_BYTES: usize = 8;

// The tags of the entries that the mode reflects.
const OWNER: u16 = 0x01;
const OWNING_GROUP: u16 = 0x04;
const MASK: u16 = 0x10;
const OTHERS: u16 = 0x20;

/// An access control list, in its encoded form.
#[derive(Clone)]
pub(crate) struct Acl {
    bytes: Vec<u8>,
    /// The offsets in `bytes` of the permissions that the mode shows for the owner, the group and
    /// others.
    classes: [usize; 3],
}

impl Acl {
    /// Returns `None` if the bytes are no list, or lack an entry that every list must have.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let (entries, []) = bytes.strip_prefix(&VERSION)?.as_chunks::<ENTRY_BYTES>() else {
            return None;
        };
        let find = |tag: u16| {
            let index = entries.iter().position(|entry| entry[..2] == tag.to_le_bytes())?;
            Some(VERSION.len() + index * ENTRY_BYTES + 2)
        };
        let classes = [find(OWNER)?, find(MASK).or(find(OWNING_GROUP))?, find(OTHERS)?];
        Some(Self { bytes: bytes.into(), classes })
    }

    /// The nine permission bits of the mode that goes with the list.
    pub fn permissions(&self) -> u32 {
        self.classes.iter().fold(0, |bits, offset| bits << 3 | u32::from(self.bytes[*offset] & 7))
    }

    /// Changes the list as `chmod` to this mode does.
    pub fn set_permissions(&mut self, mode: u32) {
        for (offset, shift) in self.classes.into_iter().zip([6, 3, 0]) {
            self.bytes[offset] = (mode >> shift & 7) as u8;
        }
    }

    /// The value to store as the access list. It is `None` if the mode alone says the same.
    pub fn stored_value(&self) -> Option<&[u8]> {
        (self.bytes.len() > VERSION.len() + 3 * ENTRY_BYTES).then_some(&self.bytes)
    }
}
