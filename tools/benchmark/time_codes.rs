//! Prints how many bytes of data each code encodes in a second, on one thread, for the benchmark.

use std::time::Instant;

use epsfs::code::{CodeKind, Geometry};
use memmap2::MmapMut;

/// Taken in turn, so that no stripe is still in the cache when its turn comes again.
const STRIPES: usize = 4;
const TURNS: usize = 24;

fn main() -> std::io::Result<()> {
    let geometry = Geometry::default();
    for kind in CodeKind::ALL {
        let shard_bytes = kind.build(geometry, 0).sub_chunks() * 4096;
        let stripe_bytes = shard_bytes * geometry.nodes();
        let mut memory = MmapMut::map_anon(STRIPES * stripe_bytes)?;
        fastrand::fill(&mut memory);
        let mut seconds = Vec::new();
        for turn in 0..TURNS {
            let code = kind.build(geometry, turn as u8);
            let stripe = &mut memory[turn % STRIPES * stripe_bytes..][..stripe_bytes];
            let (data, parity) = stripe.split_at_mut(shard_bytes * geometry.data());
            let data: Vec<_> = data.chunks(shard_bytes).collect();
            let mut parity: Vec<_> = parity.chunks_mut(shard_bytes).collect();
            let started = Instant::now();
            code.encode(&data, &mut parity);
            seconds.push(started.elapsed().as_secs_f64());
        }
        seconds.sort_by(f64::total_cmp);
        println!("{kind} {}", (shard_bytes * geometry.data()) as f64 / seconds[TURNS / 2]);
    }
    Ok(())
}
