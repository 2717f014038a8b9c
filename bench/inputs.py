"""Large inputs: long delay files, and proofs for long laws."""

import io
from functools import partial

import numpy as np

import aoii_jax as aj
from bench.harness import QUICK, Ratio, race

# A first line, and each probe's line from its number, that number in 16 bits, and its delay.
FORMATS = {
    "ping": (
        "PING h (192.0.2.1) 56(84) bytes of data.\n",
        "64 bytes from 192.0.2.1: icmp_seq={1} ttl=60 time={2} ms\n",
    ),
    "CSV": ("seq,status,delay_ms\n", "{0},ok,{2}\n"),
    "JSON lines": ("", '{{"seq": {0}, "rtt_ms": {2}}}\n'),
    "Windows ping": (
        "Pinging 192.0.2.1 with 32 bytes of data:\n",
        "Reply from 192.0.2.1: bytes=32 time={2}ms TTL=60\n",
    ),
    "fping": ("", "192.0.2.1 : [{0}], 64 bytes, {2} ms (20.0 avg, 0% loss)\n"),
    "irtt": ("", "seq={0} rtt={2}ms rd=9.5ms sd=9.5ms ipdv=1.5ms\n"),
}


def _read(data):
    return aj.delays.read(io.BytesIO(data))


def _reading(name, header, line, delays):
    lines = [line.format(n, n % 65536, x) for n, x in enumerate(delays.tolist(), 1)]
    files = [(header + "".join(lines[:size])).encode() for size in (len(lines) // 10, len(lines))]
    small, large = race(*(partial(_read, data) for data in files), rounds=1)
    np.testing.assert_array_equal(large.result.values, delays)
    return Ratio(
        f"reading {name}, {len(lines):,} lines against a tenth of them",
        large.median / small.median,
        "× the time",
        at_most=13,
        details={"a million lines, s": large.median * 10**6 / len(lines)},
    )


def _reading_columns(delays):
    """The same delays from Parquet and from an array, each against CSV."""
    import pyarrow
    import pyarrow.parquet

    pyarrow.parquet.write_table(pyarrow.table({"delay_ms": delays}), file := io.BytesIO())
    text = "\n".join(["delay_ms", *map(repr, delays.tolist())]).encode()
    csv, *others = race(
        partial(_read, text),
        partial(_read, file.getvalue()),
        partial(aj.delays.read, delays, unit="ms"),
        rounds=1,
    )
    for name, timed in zip(("Parquet", "an array"), others, strict=True):
        np.testing.assert_array_equal(timed.result.values, delays)
        yield Ratio(
            f"reading {name}, {len(delays):,} delays, against CSV",
            timed.median / csv.median,
            "× the time",
            details={"a million rows, s": timed.median * 10**6 / len(delays)},
        )


def run():
    delays = np.random.default_rng(0).exponential(20, 200_000 if QUICK else 10**6).round(3)
    for name in list(FORMATS)[: 3 if QUICK else None]:
        yield _reading(name, *FORMATS[name], delays)
    yield from _reading_columns(delays)
    sizes = (100, 200 if QUICK else 500)
    short, longest = race(
        *(partial(aj.proof.prove, aj.proof.zipf(1.25, t_max)) for t_max in sizes), rounds=1
    )
    assert not short.result.holds and not longest.result.holds
    details = {"t_max 100, s": short.median, f"t_max {sizes[1]}, s": longest.median}
    yield Ratio(
        f"one proof, t_max {sizes[1]} against 100",
        longest.median / short.median,
        "× the time",
        details=details,
    )
