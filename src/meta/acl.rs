//! POSIX access control lists, in the form in which Linux passes them as extended attributes.
//! The kernel checks and enforces them. Keeping them in step with the mode is left to us.

pub(crate) const ACCESS: &[u8] = b"system.posix_acl_access";
pub(crate) const DEFAULT: &[u8] = b"system.posix_acl_default";

const VERSION: [u8; 4] = 2u32.to_le_bytes();

/// A tag, the permissions and an id: two, two and four bytes, little-endian.
const ENTRY_BYTES: usize = 8;

const OWNER: u16 = 0x01;
const OWNING_GROUP: u16 = 0x04;
const MASK: u16 = 0x10;
const OTHERS: u16 = 0x20;

#[derive(Clone)]
pub(crate) struct Acl {
    bytes: Vec<u8>,
    /// Where the permissions lie that the mode shows for the owner, the group and others.
    classes: [usize; 3],
}

impl Acl {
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

    /// The nine bits of the mode.
    pub fn permissions(&self) -> u32 {
        self.classes.iter().fold(0, |bits, place| bits << 3 | u32::from(self.bytes[*place] & 7))
    }

    pub fn set_permissions(&mut self, mode: u32) {
        for (place, shift) in self.classes.into_iter().zip([6, 3, 0]) {
            self.bytes[place] = (mode >> shift & 7) as u8;
        }
    }

    /// What to store as an access list: nothing, if the mode says it all.
    pub fn beyond_the_mode(&self) -> Option<&[u8]> {
        (self.bytes.len() > VERSION.len() + 3 * ENTRY_BYTES).then_some(&self.bytes)
    }
}
