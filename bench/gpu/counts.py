"""Compile for an A100 on a machine that has no GPU, and count what the program would do.

A loop of unknown length counts once, and a branch as its dearer side. So these are counts of a
program, for comparing two programs. They are not a measured speed.
"""

import functools
import math
import re
from typing import NamedTuple

import jax
import numpy as np
from jax.experimental import topologies

A100 = """
gpu_device_info {
  cuda_compute_capability { major: 8 }
  core_count: 108 fpus_per_core: 64 clock_rate_ghz: 1.41
  device_memory_size: 85000000000 memory_bandwidth: 2039000000000 l2_cache_size: 41943040
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936
  registers_per_block_limit: 65536 registers_per_core_limit: 65536
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
}
platform_name: "CUDA" device_description_str: "A100"
dnn_version_info { major: 9 minor: 7 } runtime_version { major: 12 minor: 9 }
"""


class Counts(NamedTuple):
    launches: int  # of kernels
    waits: int  # of the host for the device, to learn whether a loop goes on or which side to take
    written: int  # bytes in the results of all kernels, apart from updates in place
    scratch: int  # bytes of device memory besides the arguments and the results


def _bytes_in(shapes):
    """The size of the arrays in a text such as `(f64[8,2], pred[8])`."""
    arrays = re.findall(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]", shapes)
    return sum(
        int(bits or 8) // 8 * math.prod(map(int, re.findall(r"\d+", lengths)))
        for bits, lengths in arrays
    )


def count_text(program):
    """The launches, waits and bytes written of a compiled program, from its text."""
    found = re.findall(r"^(ENTRY )?%([\w.-]+) .*\{\n((?:  .*\n)*)", program, re.M)
    blocks = {"ENTRY" if entry else name: body.splitlines() for entry, name, body in found}
    one_wait = np.array([0, 1, 0])

    def of_block(name):
        return sum(map(of_line, blocks[name]))

    def of_line(line):
        name, shapes, operation = re.match(r"\s*(?:ROOT )?(\S+) = (.*?) ([\w-]+)\(", line).groups()
        if operation in ("fusion", "custom-call", "copy", "sort"):
            in_place = "dynamic_update_slice" in name.replace("-", "_")
            return np.array([1, 0, 0 if in_place else _bytes_in(shapes)])
        if operation == "while":
            trips = re.search(r'known_trip_count":\{"n":"(\d+)"', line)
            body = of_block(re.search(r"body=%([\w.-]+)", line)[1])
            return int(trips[1]) * body if trips else body + one_wait
        if operation == "conditional":
            sides = " ".join(re.findall(r"_computations?=(\{[^}]*\}|\S+)", line))
            return np.max([*map(of_block, re.findall(r"%([\w.-]+)", sides))], axis=0) + one_wait
        if operation == "call":
            return of_block(re.search(r"to_apply=%([\w.-]+)", line)[1])
        return np.zeros(3, int)

    return tuple(map(int, of_block("ENTRY")))


@functools.cache
def _on_an_a100():
    topology = topologies.get_topology_desc("a100", "cuda", target_config=A100, topology="1x1x1")
    return jax.sharding.SingleDeviceSharding(topology.devices[0])


def compile_for_gpu(jitted, arguments):
    """The program of `jitted(*arguments)`. Of each NumPy array only its shape and type count."""

    def placed(x):
        is_array = isinstance(x, np.ndarray)
        return jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=_on_an_a100()) if is_array else x

    return jitted.lower(*jax.tree.map(placed, arguments)).compile()


def count(jitted, arguments):
    program = compile_for_gpu(jitted, arguments)
    return Counts(*count_text(program.as_text()), program.memory_analysis().temp_size_in_bytes)
