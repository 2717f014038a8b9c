"""The reference values, computed in 50-digit arithmetic, and the laws that they describe."""

import json
from pathlib import Path

import aoii_jax as aj

REFERENCE = json.loads(Path(__file__).with_name("reference.json").read_text())


def law_of(case, **options):
    if case["family"] == "zipf":
        return aj.zipf(case["parameter"], case["t_max"], **options)
    family = getattr(aj, case["family"])
    return family(case["parameter"], case["t_max"], case["overflow"], **options)
