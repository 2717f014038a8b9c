"""A policy case by case, as data and in words."""

import math
from typing import Any

import numpy as np

from aoii_jax._base.words import counted
from aoii_jax._solve.amounts import Clock
from aoii_jax._solve.answer import Policy


def spans(flags: np.ndarray) -> list[list[float]]:
    """The runs of true, as [first, last]. One that reaches the end goes on for ever."""
    changes = np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)
    return [[int(a), math.inf if b == len(flags) else int(b) - 1] for a, b in changes]


def spans_in_words(runs: list[list[float]]) -> str:
    return " or ".join(
        f"{low} or more" if high == math.inf else f"{low}" if low == high else f"{low} to {high}"
        for low, high in runs
    )


def slots_in_words(slots: float, clock: Clock | None) -> str:
    return counted(slots, "slot") + (f" ({clock.time(slots)})" if clock else "")


def _words(runs: list[list[float]], coins: list[dict[str, Any]], clock: Clock | None) -> str:
    def when(first: float, last: float) -> str:
        start = "at once" if first == 1 else f"after {slots_in_words(first, clock)}"
        if last == math.inf:
            return start
        return f"{start}, but not after more than {slots_in_words(last, clock)}"

    sure = ", and again ".join(when(*run) for run in runs)
    tosses = "; ".join(
        f"with probability {coin['probability']:.4g} "
        + (
            f"after exactly {slots_in_words(coin['ages'][0], clock)}"
            if coin["ages"][0] == coin["ages"][1]
            else f"in each slot, {when(*coin['ages'])}"
        )
        for coin in coins
    )
    return f"send {', and '.join(filter(None, [sure, tosses]))}" if runs or coins else "never send"


def _case(runs: list[list[float]], coins: list[dict[str, Any]], clock: Clock | None) -> Any:
    return {"send_at": runs, "coins": coins, "words": _words(runs, coins, clock)}


def cases(policy: Policy, labels: list[str], clock: Clock | None) -> list[dict[str, Any]]:
    """For each wrong pair, the ages at which an idle link sends. None stands for every state."""
    if policy.send is None:
        tau, tossed = policy.threshold, policy.probability < 1 and policy.threshold < math.inf
        runs = [[int(tau) + tossed, math.inf]] if math.isfinite(tau) else []
        coins = [{"ages": [int(tau)] * 2, "probability": policy.probability}] if tossed else []
        case = _case(policy.details.get("transmit_at", runs), coins, clock)
        return [
            {
                "estimate": None,
                "source": None,
                **case | ({"words": "always send"} if tau == 0 else {}),
            }
        ]
    found = []
    for estimate, source in np.argwhere(~np.eye(len(labels), dtype=bool)):
        chance = np.append(0.0, policy.send[1:, source, estimate])
        coins = [
            {"ages": run, "probability": float(value)}
            for value in np.unique(chance[(chance > 0) & (chance < 1)])
            for run in spans(chance == value)
        ]
        pair = {"estimate": labels[estimate], "source": labels[source]}
        found.append(pair | _case(spans(chance == 1), coins, clock))
    return found
