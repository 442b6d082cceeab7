//! Tables by which a product is two look-ups, one per nibble.

use super::field::multiply;

/// One weight's products with every low nibble and every high nibble.
#[derive(Clone, Copy)]
#[repr(align(32))]
pub(super) struct Nibbles(pub [[u8; 16]; 2]);

pub(super) static NIBBLES: [Nibbles; 256] = {
    let mut tables = [Nibbles([[0; 16]; 2]); 256];
    let mut index = 0;
    while index < 256 * 16 {
        let (weight, nibble) = (index / 16, index % 16);
        tables[weight].0[0][nibble] = multiply(weight as u8, nibble as u8);
        tables[weight].0[1][nibble] = multiply(weight as u8, (nibble as u8) << 4);
        index += 1;
    }
    tables
};
