"""The codes' encoders beside ISA-L's Reed-Solomon, on stripes of the same shape."""

import ctypes
import mmap
import os
import statistics
from functools import partial
from pathlib import Path

from .common import EPSFS, MIB, Results, run, seconds

KERNELS = {
    "gfni": ({"avx512bw", "gfni"}, "ec_encode_data"),
    "avx512": ({"avx512bw"}, "ec_encode_data"),
    "avx2": ({"avx2"}, "ec_encode_data_avx2"),
    "neon": ({"asimd"}, "ec_encode_data"),
}
DATA, PARITY, SHARD_BYTES = 11, 5, 729 * 4096
STRIPES, TURNS = 4, 24


def encoding(kernel: str) -> str:
    return f"Encode with {kernel}, one thread, MiB/s"


def isal_bytes_per_second(function: str) -> float:
    isal = ctypes.CDLL("libisal.so.2")
    matrix = ctypes.create_string_buffer((DATA + PARITY) * DATA)
    tables = ctypes.create_string_buffer(32 * DATA * PARITY)
    isal.gf_gen_cauchy1_matrix(matrix, DATA + PARITY, DATA)
    isal.ec_init_tables(DATA, PARITY, ctypes.byref(matrix, DATA * DATA), tables)
    memory = mmap.mmap(-1, STRIPES * (DATA + PARITY) * SHARD_BYTES, flags=mmap.MAP_PRIVATE)
    memory.write(os.urandom(len(memory)))
    base = ctypes.addressof(ctypes.c_char.from_buffer(memory))
    times = []
    for turn in range(TURNS):
        first = turn % STRIPES * (DATA + PARITY)
        shards = [base + (first + index) * SHARD_BYTES for index in range(DATA + PARITY)]
        data = (ctypes.c_void_p * DATA)(*shards[:DATA])
        parity = (ctypes.c_void_p * PARITY)(*shards[DATA:])
        times.append(
            seconds(partial(isal[function], SHARD_BYTES, DATA, PARITY, tables, data, parity))
        )
    return DATA * SHARD_BYTES / statistics.median(times)


def measure(results: Results) -> None:
    """Each kernel that this processor has, and for each ISA-L's with the same width."""
    flags = set(Path("/proc/cpuinfo").read_text().split())
    for kernel, (needs, function) in KERNELS.items():
        if needs <= flags:
            work = encoding(kernel)
            results.add(work, "ISA-L", isal_bytes_per_second(function) / MIB)
            timer = EPSFS.parent / "examples/time-codes"
            for line in run("env", f"EPSFS_KERNEL={kernel}", timer).splitlines():
                code, rate = line.split()
                results.add(work, code, float(rate) / MIB)
