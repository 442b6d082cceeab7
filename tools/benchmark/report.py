"""Turns the samples into tables and a chart."""

import statistics
from collections.abc import Iterator
from html import escape
from typing import NamedTuple

from . import importing, link, many, scale, traffic, user
from . import workloads as w
from .codes import KERNELS, encoding
from .common import OLDER, Results
from .rebuilding import BUS, NARROW, REBUILD, WIDE


class Ratio(NamedTuple):
    title: str
    work: str
    ours: str
    theirs: str
    #: What the other side's figure is multiplied by first.
    scale: float = 1.0


WORKLOADS = [
    ("Write", w.WRITE),
    ("Read", w.READ),
    ("Random read", w.RANDOM_READ),
    ("Random write", w.RANDOM_WRITE),
    ("Untar", w.UNTAR),
    ("Append with fsync", w.APPEND),
    ("SQLite", w.SQLITE),
]

RATIOS = [
    *(
        Ratio(f"Encode with {kernel}, {code} / ISA-L", encoding(kernel), code, "ISA-L")
        for kernel in KERNELS
        for code in w.CODES
    ),
    Ratio("Write / the disk's limit (ext4 × 11/16)", w.WRITE, "epsfs", "ext4", 11 / 16),
    *(
        Ratio(f"{title} / {peer}", work, "epsfs", peer)
        for title, work in WORKLOADS
        for peer in ("mergerfs", "Gluster", OLDER)
    ),
    *(
        Ratio(f"{title} / {OLDER}", work, who, who.replace("epsfs", OLDER))
        for title, work, who in [
            ("Random read, one node gone", w.RANDOM_READ, w.ONE_GONE),
            ("Random read, two nodes gone", w.RANDOM_READ, w.TWO_GONE),
            ("Read, two nodes gone", w.READ, w.TWO_GONE),
            ("Read while repairing", w.READ, w.REPAIRING),
            ("Rebuild", w.REBUILD, "epsfs"),
        ]
    ),
    *(
        Ratio(f"{title}, a user's mount / with nosyncfs", work, user.DEFAULT, user.NOSYNCFS)
        for title, work in WORKLOADS
    ),
    Ratio("Read, two nodes gone / healthy", w.READ, w.TWO_GONE, "epsfs"),
    Ratio("Read while repairing / two nodes gone", w.READ, w.REPAIRING, w.TWO_GONE),
    *(
        Ratio(f"{title}, encrypted / plain", work, w.ENCRYPTED, w.PLAIN)
        for title, work in [("Write", w.WRITE), ("Read", w.READ), ("Random read", w.RANDOM_READ)]
    ),
    *(
        Ratio(f"{title}, 256 MiB / plenty of memory", work, scale.CONFINED, scale.PLENTY)
        for title, work in [("Write", w.WRITE), ("Read", w.READ)]
    ),
    *(
        Ratio(f"Import of {size} files / rsync", work, importing.IMPORT, importing.RSYNC)
        for size, work in [("large", importing.LARGE), ("small", importing.SMALL)]
    ),
    Ratio("Time of a cold find -ls on model disks / ext4", many.FIND, "epsfs", "ext4"),
    Ratio("Rebuild / Gluster", w.REBUILD, "epsfs", "Gluster"),
    *(
        Ratio(f"{title}, {code} / rs", work, code, "rs")
        for title, work in [("Time to rebuild", w.REBUILD_TIME), ("The same, link", link.REBUILD)]
        for code in ("emscr", "coupled")
    ),
    *(
        Ratio(f"The same, {pool.who(code)} / rs", REBUILD, pool.who(code), pool.who("rs"))
        for pool in (WIDE, NARROW, BUS)
        for code in ("emscr", "coupled")
    ),
    *(
        Ratio(f"{WIDE.who(code)} / filling a new disk", REBUILD, WIDE.who(code), NARROW.who(code))
        for code in w.CODES
    ),
    *(
        Ratio(
            f"Bytes for {lost} lost of {data} + {parity}, {code} / rs",
            traffic.read_bytes(data, parity, lost),
            code,
            "rs",
        )
        for data, parity, code, losses in traffic.SHAPES
        for lost in losses
    ),
]


def figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def tables(results: Results) -> Iterator[str]:
    yield from ("| Ratio of medians | |", "|---|--:|")
    for ratio in RATIOS:
        ours, theirs = (results.median(ratio.work, who) for who in (ratio.ours, ratio.theirs))
        if ours and theirs:
            yield f"| {ratio.title} | {ours / (theirs * ratio.scale):.2f} |"
    yield from ("", "| Work | | Median | Least to most |", "|---|---|--:|--:|")
    for work, samples in results.samples.items():
        for row, (who, values) in enumerate(samples.items()):
            spread = (
                f"{figure(min(values))} to {figure(max(values))}" if len(values) > 1 else "one run"
            )
            median = figure(statistics.median(values))
            yield f"| {'' if row else work} | {who} | {median} | {spread} |"


def chart(results: Results) -> str:
    """A panel of bars for each kind of work, in two columns. A line marks each bar's spread."""
    works = [
        work for work in dict.fromkeys(ratio.work for ratio in RATIOS) if work in results.samples
    ]
    parts, bottoms = [], [0, 0]
    for work in works:
        column = bottoms.index(min(bottoms))
        left, y = 15 + 450 * column, bottoms[column] + 28
        parts.append(f'<text x="{left}" y="{y}" font-weight="bold">{escape(work)}</text>')
        scale = 215 / max(max(values) for values in results.samples[work].values())
        for who, values in results.samples[work].items():
            y += 19
            median, start = statistics.median(values), left + 150
            colour = "#b4bac2" if who in ("ext4", "mergerfs", "Gluster", "ISA-L") else "#3b82c4"
            low, high = start + min(values) * scale, start + max(values) * scale
            parts += [
                f'<text x="{start - 6}" y="{y}" text-anchor="end">{escape(who)}</text>',
                f'<rect x="{start}" y="{y - 11}" width="{median * scale:.1f}" height="14"'
                f' fill="{colour}"/>',
                f'<path d="M{low:.1f} {y - 4}H{high:.1f}" stroke="#222"/>',
                f'<text x="{high + 5:.1f}" y="{y}">{figure(median)}</text>',
            ]
        bottoms[column] = y + 6
    head = (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 900 {max(bottoms) + 12}"'
        ' font-family="sans-serif" font-size="12">'
    )
    return "\n".join([head, '<rect width="100%" height="100%" fill="white"/>', *parts, "</svg>\n"])
