//! Works on many files through `Volume`, for the benchmark. A mount would take far longer.
//!
//! - `many-files POOL COUNT` makes files of 100 bytes, a thousand to a directory.
//! - `many-files POOL COUNT look-up` finds random ones among them, in a volume just opened.
//!
//! Each prints its figures as JSON.

use std::error::Error;
use std::time::Instant;

use epsfs::{InodeId, Volume};
use serde_json::{Value, json};

const PER_DIRECTORY: u64 = 1000;
/// How often the clock is read while the files are made.
const LAPS: u64 = 100;
const LOOKUPS: usize = 1000;

fn file_name(index: u64) -> String {
    format!("file-{index:07}")
}

/// A figure from one of this process's files in `/proc`.
fn own_figure(file: &str, field: &str) -> Result<u64, Box<dyn Error>> {
    let text = std::fs::read_to_string(format!("/proc/self/{file}"))?;
    let rest = text.lines().find_map(|line| line.strip_prefix(field)?.split_whitespace().next());
    Ok(rest.ok_or("the kernel does not give that figure")?.parse()?)
}

fn make(pool: &str, count: u64) -> Result<Value, Box<dyn Error>> {
    let (volume, mut directory) = (Volume::open(pool)?, InodeId::ROOT);
    let (start, mut laps) = (Instant::now(), Vec::new());
    for index in 0..count {
        if index % PER_DIRECTORY == 0 {
            let name = (index / PER_DIRECTORY).to_string();
            directory = volume.create_dir(InodeId::ROOT, name, 0o755)?.id;
        }
        let file = volume.create_file(directory, file_name(index), 0o644)?.id;
        volume.write(file, 0, &[0; 100])?;
        if (index + 1) * LAPS / count > index * LAPS / count {
            laps.push((index + 1, start.elapsed().as_secs_f64()));
        }
    }
    volume.close()?;
    Ok(json!({ "laps": laps, "peak_bytes": own_figure("status", "VmHWM:")? * 1024 }))
}

fn look_up(pool: &str, count: u64) -> Result<Value, Box<dyn Error>> {
    let (volume, mut random) = (Volume::open_read_only(pool)?, fastrand::Rng::with_seed(1));
    let mut files = Vec::new();
    for index in std::iter::repeat_with(|| random.u64(..count)).take(LOOKUPS) {
        let directory = volume.lookup(InodeId::ROOT, (index / PER_DIRECTORY).to_string())?.id;
        files.push((directory, file_name(index)));
    }
    // Finding the directories has filled the cache.
    volume.close()?;
    let volume = Volume::open_read_only(pool)?;
    let before = own_figure("io", "syscr:")?;
    for (directory, name) in files {
        volume.lookup(directory, name)?;
    }
    Ok(json!({ "reads": (own_figure("io", "syscr:")? - before) as f64 / LOOKUPS as f64 }))
}

fn main() -> Result<(), Box<dyn Error>> {
    let arguments = Vec::from_iter(std::env::args().skip(1));
    let figures = match &arguments[..] {
        [pool, count] => make(pool, count.parse()?)?,
        [pool, count, action] if action == "look-up" => look_up(pool, count.parse()?)?,
        _ => return Err("give a pool and a count, and perhaps `look-up`".into()),
    };
    println!("{figures}");
    Ok(())
}
