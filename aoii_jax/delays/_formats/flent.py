"""Flent's data files. Their `results` are resampled across the losses, so `raw_values` are read."""

import dataclasses

from aoii_jax._base.words import unknown
from aoii_jax._reading.documents import JsonValues, Record, RecordTable
from aoii_jax.delays._probes import Probes, ReadOptions
from aoii_jax.delays._tables.table import read_table


def recognises_json(record: Record) -> bool:
    return {"metadata", "results", "x_values"} <= record.keys()


def read_json(documents: JsonValues, options: ReadOptions) -> Probes:
    # A series with no numbers, such as netperf's, holds the mean of each step.
    series = [
        (name, probes)
        for result in documents
        for name, probes in result.get("raw_values", {}).items()
        if "(ms)" in name and any("seq" in probe for probe in probes)
    ]
    if not series:
        raise ValueError(
            "this Flent file has only resampled or averaged delays, which hide the losses: run a "
            "test with ping or irtt in it, with a version that saves raw_values"
        )
    asked = str(options.column or "").removeprefix("results.").removeprefix("raw_values.")
    if asked and asked not in dict(series):
        raise unknown("series of single delays", asked, dict(series))
    rows = (
        {"host": name, "seq": x.get("seq", ""), "rtt_ms": None if x.get("lost") else x.get("val")}
        for name, probes in series
        for x in probes
        if asked in ("", name)
    )
    found = read_table(
        RecordTable(rows, "."), dataclasses.replace(options, column=None), "Flent's raw values"
    )
    found.host_word = "flow"
    return found
