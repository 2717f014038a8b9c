"""Large inputs: long delay files, and proofs for long laws."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import aoii_jax as aj
from bench.harness import Ratio, race

FORMATS = {
    "ping": (
        "PING h (192.0.2.1) 56(84) bytes of data.\n",
        "64 bytes from 192.0.2.1: icmp_seq={1} ttl=60 time={2} ms\n",
    ),
    "CSV": ("id,seq,delay_ms\n", "{0},{1},{2}\n"),
}


def _reading(name, header, line, folder):
    delays = np.random.default_rng(0).exponential(20, 10**7).round(3)
    calls = []
    for count in (10**6, 10**7):
        with (path := folder / str(count)).open("w") as file:
            file.write(header)
            file.writelines(
                line.format(n, n % 65536, x) for n, x in enumerate(delays[:count].tolist(), 1)
            )
        calls.append(partial(aj.delays.read, path))
    small, large = race(*calls, rounds=1)
    np.testing.assert_array_equal(large.result.values, delays)
    details = {"a million lines, s": small.median}
    return Ratio(
        f"reading {name}, ten million lines against a million",
        large.median / small.median,
        "× the time",
        at_most=13,
        details=details,
    )


def run():
    with tempfile.TemporaryDirectory() as folder:
        for name, (header, line) in FORMATS.items():
            yield _reading(name, header, line, Path(folder))
    short, longest = race(
        *(partial(aj.proof.prove, aj.proof.zipf(1.25, t_max)) for t_max in (100, 500)), rounds=3
    )
    assert not short.result.holds and not longest.result.holds
    details = {"t_max 100, s": short.median, "t_max 500, s": longest.median}
    yield Ratio(
        "one proof, t_max 500 against 100",
        longest.median / short.median,
        "× the time",
        details=details,
    )
