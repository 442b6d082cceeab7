//! Single elements. The polynomial is 0x11D, the generator α is 2, and addition is XOR.

const POLYNOMIAL: u16 = 0x11D;
/// The number of nonzero elements, and so the period of α's powers.
const ORDER: usize = 255;

static POWERS: [u8; ORDER] = {
    let mut powers = [0; ORDER];
    let (mut value, mut exponent) = (1u16, 0);
    while exponent < ORDER {
        powers[exponent] = value as u8;
        value <<= 1;
        if value > 0xFF {
            value ^= POLYNOMIAL;
        }
        exponent += 1;
    }
    powers
};

static LOGS: [u8; 256] = {
    let mut logs = [0; 256];
    let mut exponent = 0;
    while exponent < ORDER {
        logs[POWERS[exponent] as usize] = exponent as u8;
        exponent += 1;
    }
    logs
};

/// `PRODUCTS[a][b]` is a × b.
pub(super) static PRODUCTS: [[u8; 256]; 256] = {
    let mut products = [[0; 256]; 256];
    let mut index = 0;
    while index < 256 * 256 {
        let (a, b) = (index / 256, index % 256);
        if a != 0 && b != 0 {
            products[a][b] = POWERS[(LOGS[a] as usize + LOGS[b] as usize) % ORDER];
        }
        index += 1;
    }
    products
};

/// α raised to `exponent`.
pub(crate) fn alpha_to(exponent: usize) -> u8 {
    POWERS[exponent % ORDER]
}

#[inline]
pub(super) const fn multiply(a: u8, b: u8) -> u8 {
    PRODUCTS[a as usize][b as usize]
}

/// Returns the multiplicative inverse. Panics if `a` is zero.
pub(crate) fn inverse(a: u8) -> u8 {
    assert_ne!(a, 0, "zero has no inverse");
    alpha_to(ORDER - usize::from(LOGS[usize::from(a)]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn products_match_long_multiplication() {
        for (a, b) in (0..=255u8).flat_map(|a| (0..=255u8).map(move |b| (a, b))) {
            let expected = (0..8).rev().fold(0u8, |product, bit| {
                (product << 1) ^ ((product >> 7) * 0x1D) ^ ((b >> bit & 1) * a)
            });
            assert_eq!(multiply(a, b), expected, "{a} × {b}");
        }
    }

    #[test]
    fn every_nonzero_element_has_an_inverse() {
        assert!((1..=255).all(|a| multiply(a, inverse(a)) == 1));
    }
}
