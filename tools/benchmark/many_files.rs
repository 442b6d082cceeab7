//! `many-files POOL COUNT` fills a volume with files of 100 bytes, a thousand to a directory, for
//! the benchmark. That takes minutes through a mount.

use epsfs::{InodeId, Volume};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let arguments = Vec::from_iter(std::env::args().skip(1));
    let [pool, count] = &arguments[..] else { return Err("give a pool and a count".into()) };
    let (volume, mut directory) = (Volume::open(pool)?, InodeId::ROOT);
    for index in 0..count.parse::<u64>()? {
        if index % 1000 == 0 {
            directory = volume.create_dir(InodeId::ROOT, (index / 1000).to_string(), 0o755)?.id;
        }
        let file = volume.create_file(directory, format!("file-{index:07}"), 0o644)?.id;
        volume.write(file, 0, &[0; 100])?;
    }
    Ok(volume.close()?)
}
