"""Counts the bytes that repairs read from directories, and their requests to buckets."""

import json
import shutil
from pathlib import Path

from s3.servers import BUCKET, Server, serving

from .common import EPSFS, MIB, Results, mounted, run, wait_until, write_file
from .workloads import CODES

GETS = "Buckets: GETs to rebuild two nodes, for each GiB"
FETCHED = "Buckets: MiB fetched to rebuild two nodes, for each GiB"
#: The data nodes, the parity nodes and the code, with the losses that are measured.
SHAPES = [(11, 5, "emscr", (1, 2)), (5, 3, "coupled", (1,)), (9, 3, "coupled", (1,))]
LOSSES: dict[int, list[tuple[int, ...]]] = {1: [(0,), (3,), (6,)], 2: [(3, 7), (0, 12), (5, 6)]}
#: A new volume in buckets makes short packs until it holds this much.
NEW_VOLUME_MIB = 1024


def read_bytes(data: int, parity: int, lost: int) -> str:
    return f"{data} + {parity}, {lost} lost: MiB read, for each GiB"


def count_bytes(work: Path, mib: int, results: Results) -> None:
    pool, point = work / "pool", work / "mnt"
    for data, parity, better, losses in SHAPES:
        for code in ("rs", better):
            flags = f"--nodes={data + parity}", f"--parity={parity}", f"--code={code}"
            run(EPSFS, "init", pool, *flags)
            with mounted(pool, point):
                write_file(point / "large", mib)
            for lost in (nodes for count in losses for nodes in LOSSES[count]):
                for node in lost:
                    shutil.rmtree(pool / f"node-{node:02}")
                report = json.loads(run(EPSFS, "repair", pool, "--json"))
                per_gib = report["read_bytes"] / MIB * 1024 / mib
                results.add(read_bytes(data, parity, len(lost)), code, per_gib)
            shutil.rmtree(pool)


def count_requests_of(code: str, server: Server, work: Path, mib: int, results: Results) -> None:
    volume, point, key = f"s3://{BUCKET}/{code}", work / "mnt", work / "key"
    key.write_text("benchmark")
    run(EPSFS, "init", volume, f"--code={code}", "--encrypt", f"--key-file={key}")
    # The mover's traffic would count as the repair's.
    options = f"repair=off,maintenance=paused,key_file={key}"

    def segments() -> int:
        return int(sum(json.loads(run(EPSFS, "status", point, "--json"))["segments"].values()))

    with mounted(volume, point, options):
        write_file(point / "first", NEW_VOLUME_MIB)
        in_short_packs = segments()
        write_file(point / "large", mib)
        in_long_packs = segments() - in_short_packs
        (point / "first").unlink()
        wait_until("the short packs to be deleted", lambda: segments() <= in_long_packs)
    for node in (3, 7):
        server.rclone("delete", f":s3:{BUCKET}/{code}/node-{node:02}")
    with mounted(volume, point, options):
        server.ask_proxy()
        run(EPSFS, "repair", point)
        counts = server.ask_proxy()
        run(EPSFS, "status", point, "--check")
    results.add(GETS, code, counts["GET"] * 1024 / mib)
    results.add(FETCHED, code, counts["bytes down"] / MIB * 1024 / mib)


def count_requests(work: Path, mib: int, results: Results) -> None:
    for name in ("garage", "rclone"):
        run("tools/install-server", name)
    for code in CODES:
        with serving("garage", work / "server") as server:
            count_requests_of(code, server, work, mib, results)
        shutil.rmtree(work / "server")
