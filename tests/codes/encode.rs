//! The stored bytes: known answers, and the parity checks evaluated from their definition.

use epsfs::code::{CodeKind, Geometry};
use sha2::{Digest, Sha256};

use crate::codeword::{Codeword, geometries};

fn parity_digest(kind: CodeKind, nodes: usize, parity: usize, block: u8) -> String {
    let word = Codeword::new(kind, Geometry::new(nodes, parity).unwrap(), block, 64);
    format!("{:x}", Sha256::digest(word.shards[nodes - parity..].concat()))
}

/// The digests come from a separate, literal model of the construction.
#[test]
fn emscr_parity_matches_the_known_answers() {
    let answers = [
        (16, 5, 0, "1db8dea756c75f5317e133465657b8a0db537259ccc4a91c543563c370e0c3d2"),
        (16, 5, 1, "54b9f79f7ea9c0859c71a4f14c799d5c9639ee1d0ffcd5b87a4e578e8596e06f"),
        (16, 5, 2, "06a1514d5ae675106ac17581a224f962fb988f7891f2f31248cd5300db9653c4"),
        (16, 5, 3, "0c2f0f66167f1f2963c1add527b91cb8171d6815564d96c2599bf5f0241967b7"),
        (16, 5, 4, "4b6b391ddd7edf250ce235703405b23eb5fd8bdc61ac0edb5c9c068b6bb204e2"),
        (12, 4, 3, "41c364b37d7d597d910be1dd2319c48018bb82a2c3f0b1003c0e49aa1012a9a6"),
        (6, 2, 0, "ccd6d95891f32858f936d565323f65c77bbf6a5f402d7236bb6ceba7d9477363"),
    ];
    for (nodes, parity, block, expected) in answers {
        let digest = parity_digest(CodeKind::Emscr, nodes, parity, block);
        assert_eq!(digest, expected, "{nodes} nodes, parity {parity}, block {block}");
    }
}

/// The checks below show that this parity is right; the digests keep it from changing.
#[test]
fn coupled_and_rs_parity_stays_as_it_is_stored() {
    use CodeKind::{Coupled, CoupledV2, Rs};
    let pinned = [
        (Coupled, 16, 5, "1e721bbab90903105a772aaca145d33d9c98a3e258c41156991f2cc430d7ab2d"),
        (Coupled, 16, 4, "370998fb603fe8680fb28afcbcdefe286b9a8e877110b2736137929eebf433db"),
        (Coupled, 13, 8, "a4983f527e29b08171b6eaf83300f330dd3343774723965f865dc340d77158a3"),
        (Coupled, 16, 3, "ae07b821291cdf389dc6e9a97c59dc409cb7f5a12a9dc39ab32b9a1814ac18bb"),
        (Coupled, 12, 3, "7b528bbfb995c81f87b6022467ab47116b77abe79642380427a7b41d1c370411"),
        (Coupled, 8, 3, "58bd8a4911f8c44e19554b507412c4e7311be4d3c41c4b867959de19c37ff428"),
        (Coupled, 5, 3, "230a51141881aaec4c7af64ec64a3c5a8773fb03d8a962a64ef30ddcdbdc7d72"),
        (Coupled, 7, 2, "d3cde294745e0fee0b5a1a0a8b02bb8d4d44cf88ce841ba9bcbf2b1e5fe1a347"),
        (CoupledV2, 16, 3, "f5ddfaba8d3c45097b4e6698f5bb8db83cf74039d43428d7aef5a067207514b3"),
        (CoupledV2, 12, 3, "bed46c97e2f451709f2f5f02fdd2cfbe05d22bf74d231dafb1b502c18af28dc4"),
        (CoupledV2, 8, 3, "37ab78626a2bae70218fd36803ebda1d9d82e7eda6c6e8bfb7ebcb4c75de812c"),
        (Rs, 16, 5, "05ebf3eb23f353d32b17776089c567bcb4d2b19a9830360f81d8875e36854962"),
        (Rs, 12, 4, "90a6f529707fea937e591419bbc9377c8e0088cb46cdfbc2489499d27d32b082"),
        (Rs, 6, 2, "c5ac43c712a0ea28474eda6985438883f09bb84bac0421c77e1d2035b02e10ff"),
    ];
    let digest = |(kind, nodes, parity, _)| parity_digest(kind, nodes, parity, 0);
    assert_eq!(pinned.map(digest), pinned.map(|(.., expected)| expected));
}

fn multiply(mut a: u8, mut b: u8) -> u8 {
    let mut product = 0;
    while b != 0 {
        product ^= a * (b & 1);
        (a, b) = ((a << 1) ^ if a >= 0x80 { 0x1D } else { 0 }, b >> 1);
    }
    product
}

fn alpha_to(exponent: usize) -> u8 {
    (0..exponent).fold(1, |power, _| multiply(power, 2))
}

/// Asserts that the sum of point^t × symbol is zero for every t below `checks`.
fn assert_checks_hold(checks: usize, mut terms: Vec<(u8, u8)>) {
    for check in 0..checks {
        assert_eq!(terms.iter().fold(0, |sum, (_, term)| sum ^ term), 0, "check {check}");
        terms.iter_mut().for_each(|(point, term)| *term = multiply(*term, *point));
    }
}

/// The paper's f(i, b), with its groups and digits counted from 1.
fn flip(i: usize, layer: usize) -> usize {
    let g = |low: usize, high: usize| (high - 1) * (high - 2) / 2 + low;
    let b = |digit: usize| layer / 3usize.pow(digit as u32 - 1) % 3;
    let below = (1..i).filter(|&j| b(g(j, i)) == 2).count();
    let above = (i + 1..=4).filter(|&j| b(g(i, j)) == 1).count();
    (below + above) % 2
}

/// Undoes the stored basis on a shard with sub-chunks of one byte.
fn plain(stored: &[u8]) -> Vec<u8> {
    let mut shard = stored.to_vec();
    for (step, kept) in [(1, 2), (3, 2), (9, 2), (27, 1), (81, 2), (243, 2)] {
        for layer in (0..729).filter(|layer| layer / step % 3 == 0) {
            shard[layer] ^= shard[layer + kept * step];
            shard[layer + step] ^= shard[layer];
            shard[layer + 2 * step] ^= shard[layer];
        }
    }
    shard
}

#[test]
fn emscr_satisfies_the_papers_parity_check_equation() {
    const GF4: [[usize; 4]; 4] = [[0, 0, 0, 0], [0, 1, 2, 3], [0, 2, 3, 1], [0, 3, 1, 2]];
    for (nodes, parity) in [(16, 5), (13, 8), (5, 1)] {
        for block in 0..5 {
            let geometry = Geometry::new(nodes, parity).unwrap();
            let word = Codeword::new(CodeKind::Emscr, geometry, block as u8, 1);
            let shards: Vec<_> = word.shards.iter().map(|shard| plain(shard)).collect();
            for layer in 0..729 {
                let terms = shards.iter().enumerate().map(|(node, shard)| {
                    let (x, y) = (node / 4, node % 4);
                    let group = if block == 0 { y } else { x ^ GF4[block - 1][y] };
                    let lambda = alpha_to(17 * (2 * group + flip(group + 1, layer)));
                    (multiply(alpha_to(node), lambda), shard[layer])
                });
                assert_checks_hold(parity, terms.collect());
            }
        }
    }
}

#[test]
fn rs_satisfies_its_parity_checks() {
    let word = Codeword::new(CodeKind::Rs, Geometry::default(), 0, 1);
    for byte in 0..729 {
        let terms = word.shards.iter().enumerate();
        assert_checks_hold(5, terms.map(|(node, shard)| (alpha_to(node), shard[byte])).collect());
    }
}

#[test]
fn coupled_satisfies_its_parity_checks_in_every_geometry() {
    let kinds = [CodeKind::Coupled, CodeKind::CoupledV2];
    for (geometry, kind) in geometries().flat_map(|geometry| kinds.map(|kind| (geometry, kind))) {
        let word = Codeword::new(kind, geometry, 0, 1);
        let size = match (kind, geometry.parity()) {
            (CodeKind::CoupledV2, 3) => 3,
            (_, parity) => (parity - 1).clamp(2, 4),
        };
        let sections = geometry.nodes().div_ceil(size);
        let layers = size.pow(sections as u32);
        let repeat = 768 / layers;
        assert_eq!(
            (word.code.sub_packetization(), word.shards[0].len()),
            (layers, layers * repeat)
        );
        for byte in 0..layers * repeat {
            let stored = |node: usize, layer: usize| {
                word.shards.get(node).map_or(0, |shard| shard[layer * repeat + byte % repeat])
            };
            let terms = (0..sections * size).map(|node| {
                let (x, y, z) = (node % size, node / size, byte / repeat);
                let weight = size.pow(y as u32);
                let z_y = z / weight % size;
                let partner = stored(y * size + z_y, z + x * weight - z_y * weight);
                (alpha_to(node), stored(node, z) ^ if z_y == x { 0 } else { multiply(2, partner) })
            });
            assert_checks_hold(geometry.parity(), terms.collect());
        }
    }
}
