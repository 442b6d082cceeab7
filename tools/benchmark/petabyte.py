"""The table of packs of a petabyte, on the fast disk."""

import json
import time
from contextlib import ExitStack
from pathlib import Path

from .common import EPSFS, Results, attached, mounted, peak_memory_mib, run, seconds, wait_until
from .large import build_with_stand_ins, is_listing
from .spindles import make_image

WORK = "The table of packs of a petabyte"


def use(pool: Path, point: Path, results: Results) -> None:
    started = time.perf_counter()
    with mounted(pool, point, "scrub=off,memory=1G") as daemon:
        (point / "huge").stat()
        results.add(WORK, "cold mount, s", time.perf_counter() - started)
        wait_until("the listing", lambda: not is_listing(point), 1800)
        results.add(WORK, "until all nodes are listed, s", time.perf_counter() - started)
        status = json.loads(run(EPSFS, "status", point, "--json"))
        if status["state"] != "healthy":
            raise RuntimeError(f"the volume is {status['state']}")
        results.add(WORK, "TB", status["used_bytes"] / 1e12)
        longest = max(seconds(lambda: run(EPSFS, "status", point)) for _ in range(10))
        results.add(WORK, "status, the longest of ten, ms", longest * 1000)
        results.add(WORK, "peak memory, MiB", peak_memory_mib(daemon))


def measure(work: Path, terabytes: int, results: Results) -> None:
    """All nodes show one directory of stand-ins, since sixteen would take 40 million names."""
    top = work / "petabyte"
    image, pool, stand_ins = top / "image", top / "pool", top / "stand-ins"
    top.mkdir()
    make_image(image)
    with ExitStack() as mounts:
        mounts.enter_context(attached("loop", image, stand_ins))
        build_with_stand_ins(pool, stand_ins, terabytes)
        for shards in sorted(pool.glob("node-*/shards")):
            for file in stand_ins.glob("0*"):
                (shards / file.name).touch()
            mounts.enter_context(attached("bind", stand_ins / "groups", shards / "groups"))
        run("sync")
        Path("/proc/sys/vm/drop_caches").write_text("3")
        use(pool, top / "mnt", results)
    run("rm", "-r", "--one-file-system", top)
