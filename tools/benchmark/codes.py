"""The codes' encoders beside ISA-L's Reed-Solomon, on stripes of the same shape."""

import ctypes
import mmap
import os
import statistics
from functools import partial

from .common import EPSFS, MIB, Results, run, seconds

ENCODE = "Encode, one thread, MiB/s"
DATA, PARITY, SHARD_BYTES = 11, 5, 729 * 4096
STRIPES, TURNS = 4, 24


def isal_bytes_per_second() -> float:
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
            seconds(partial(isal.ec_encode_data, SHARD_BYTES, DATA, PARITY, tables, data, parity))
        )
    return DATA * SHARD_BYTES / statistics.median(times)


def measure(results: Results) -> None:
    results.add(ENCODE, "ISA-L", isal_bytes_per_second() / MIB)
    for line in run(EPSFS.parent / "examples/time-codes").splitlines():
        code, rate = line.split()
        results.add(ENCODE, code, float(rate) / MIB)
