"""An answer in words. An argument's name stands in backticks, for the command line to respell."""

import itertools
import math
from typing import Any

from aoii_jax._base.text import printable, rounded
from aoii_jax._solve.answer import Answer
from aoii_jax._solve.cases import slots_in_words, spans_in_words
from aoii_jax._solve.comparison import comparison, replayed, what_is_minimised
from aoii_jax._solve.trust import intervals, trust

_MOST_CASES = 12
_TIMEOUT_IS_REAL = (
    "A timeout is real only if the sender may give an update up and send afresh, and the "
    "receiver drops a late one."
)


def report(answer: Answer) -> list[str]:
    """Paragraphs, and lines of tables, which begin with a space."""
    if not answer.details["delivers"]:
        return [*_nothing_arrives(answer), *_timeout_gain(answer), *answer.notes]
    policy = _rule(answer) if answer.send is not None else _threshold(answer)
    return [
        *_record(answer),
        *policy,
        *_preemption(answer),
        *_timeout(answer),
        *_spells(answer),
        *comparison(answer),
        *replayed(answer),
        *_timeout_gain(answer),
        *trust(answer),
        *intervals(answer),
        *answer.notes,
    ]


def _amount(answer: Answer, slots: float) -> str:
    clock = answer._question.clock
    shown = rounded(slots, 4)
    return f"{shown} slot{'s' * (shown != '1')}" + (f" ({clock.time(slots, 4)})" if clock else "")


def _record(answer: Answer) -> list[str]:
    origin = answer._question.origin
    if origin.log is None:
        return []
    leaving = 1 - origin.matrix.diagonal()
    stays = [
        f"{printable(label)} lasts {_amount(answer, 1 / chance)}"
        for label, chance in zip(origin.labels[:_MOST_CASES], leaving, strict=False)
    ]
    return [f"{origin.log} On average, {', '.join(stays)}.", ""]


def _nothing_arrives(answer: Answer) -> list[str]:
    question = answer._question
    link = question.link.cut(answer.timeout)
    line = (
        f"No update can arrive: each one is discarded, after "
        f"{slots_in_words(link.t_max, question.clock)}. Transmitting gains nothing, and the mean "
        f"AoII is {_amount(answer, answer.aoii)} whatever is sent."
    )
    if link.samples is not None and link.samples.delivered:
        name = "timeout" if question.link.delivers or not question.t_max_is_given else "t_max"
        line += f" The shortest delay measured is {link.samples.min_ms:g} ms: raise `{name}`."
    return [line]


def _threshold(answer: Answer) -> list[str]:
    tau, question = answer.threshold, answer._question
    if math.isnan(tau):
        ages = spans_in_words(answer.details["transmit_at"])
        return [
            f"No threshold is optimal. When the channel is idle, transmit at an AoII of {ages}."
        ]
    if tau == math.inf:
        line = "Never transmit (threshold inf)."
    elif tau == 0:
        line = "Transmit whenever the channel is idle (threshold 0)."
    else:
        wrong = f"the receiver has been wrong for {slots_in_words(tau, question.clock)}"
        line = (
            f"When the channel is idle and {wrong}, transmit with probability "
            f"{answer.probability:.6g}. After longer, always transmit (threshold {tau})."
            if answer.probability < 1
            else "Transmit whenever the channel is idle and the receiver is wrong (threshold 1)."
            if tau == 1
            else f"Transmit when the channel is idle and {wrong} or more (threshold {tau})."
        )
    origin = question.origin
    forgets = origin.is_symmetric and origin.p >= 1 - 1 / origin.states
    return [
        *["The source has no memory, so no update helps and all policies have one AoII."] * forgets,
        "Your threshold: " * (question.tau is not None) + line,
    ]


def _rule(answer: Answer) -> list[str]:
    cases = answer.rule
    if len({case["words"] for case in cases}) == 1:
        if cases[0]["words"] == "never send":
            return ["Never transmit."]
        return [f"When the channel is idle and the receiver is wrong: {cases[0]['words']}."]
    lines = [
        f"  receiver shows {printable(case['estimate'])}, source is {printable(case['source'])}: "
        f"{case['words']}"
        for case in cases[:_MOST_CASES]
    ]
    if len(cases) > _MOST_CASES:
        lines.append(f"  and {len(cases) - _MOST_CASES:,} more cases, which `as_dict()` lists")
    silent = {case["estimate"] for case in cases}
    silent -= {case["estimate"] for case in cases if case["words"] != "never send"}
    parked = " or ".join(map(printable, sorted(silent)))
    return [
        "When the channel is idle, counting from the slot in which the receiver went wrong:",
        *lines,
        *[f"Once the receiver shows {parked} it stays there, and nothing more is sent."]
        * bool(silent),
    ]


def _preemption(answer: Answer) -> list[str]:
    def case(entry: dict[str, Any]) -> tuple[bool, str]:
        return entry["in_flight_differs"], spans_in_words(entry["aoii"])

    rules = []
    for (differs, ages), entries in itertools.groupby(answer.details.get("preempt_at", ()), case):
        times = enumerate(entry["elapsed"] for entry in entries)
        runs = [[t for _, t in run] for _, run in itertools.groupby(times, lambda x: x[1] - x[0])]
        elapsed = spans_in_words([[run[0], run[-1]] for run in runs])
        rules.append(
            f"  it {'differs from' if differs else 'repeats'} the receiver's estimate, its age in "
            f"slots is {elapsed}, and the AoII is {ages}"
        )
    more = [f"  and in {len(rules) - 8} more cases, which `as_dict()` lists"] * (len(rules) > 8)
    return ["Replace the update in flight with a new one when:", *rules[:8], *more] if rules else []


def _timeout(answer: Answer) -> list[str]:
    question = answer._question
    if answer.timeout is None or (question.wants_best_timeout and not answer.rate):
        return []
    line = (
        f"Give an update up after {slots_in_words(answer.timeout, question.clock)} "
        f"(timeout {answer.timeout})."
    )
    if question.wants_best_timeout:
        line += " That is the best timeout" + " for the optimal policy" * (question.tau is not None)
        without = answer.details.get("without_timeout")
        if without and answer.best_timeout and without["cost"] > answer.best_timeout.cost * 1.0001:
            line += f": with none, the least {what_is_minimised(answer)} is {without['cost']:.4g}"
        line += "."
    return [line]


def _spells(answer: Answer) -> list[str]:
    if math.isnan(answer.wrong_share):
        return []
    return [
        f"The receiver is wrong {100 * answer.wrong_share:.3g}% of the time, and a wrong spell "
        f"lasts {_amount(answer, answer.mean_spell)} on average."
    ]


def _timeout_gain(answer: Answer) -> list[str]:
    question, best = answer._question, answer.best_timeout
    if question.wants_best_timeout:
        return [_TIMEOUT_IS_REAL] * answer.details["delivers"]
    if best is None:
        return ['What a timeout would gain could not be found here: try `timeout="best"`.']
    optimal = answer.baselines.get("optimal")
    cost = optimal.cost if optimal else answer.details.get("predicted", vars(answer))["cost"]
    real = [_TIMEOUT_IS_REAL] * (answer.timeout is not None and answer.details["delivers"])
    other = "other " * (answer.timeout is not None)
    if best.timeout is None or not best.cost < cost * (1 - 1e-7):
        if not answer.details["delivers"]:
            return []
        unsure = f'The {other}timeouts that were tried gain nothing: `timeout="best"` tries more.'
        sure = f"{'In the model, no' if answer.replay else 'No'} {other}timeout does better."
        return [sure if best.is_best else unsure, *real]
    gain = (
        f"{cost / best.cost:.3g} times lower"
        if cost > 2 * best.cost > 0
        else f"{100 * (1 - best.cost / cost):.2g}% lower"
    )
    digits = next(n for n in range(4, 18) if f"{cost:.{n}g}" != f"{best.cost:.{n}g}")
    measure = what_is_minimised(answer)
    return [
        f"{'The best timeout' if best.is_best else 'A timeout'}, "
        f"{slots_in_words(best.timeout, question.clock)}, would bring the least {measure} "
        f"from {cost:.{digits}g} to {best.cost:.{digits}g}, which is {gain}: pass "
        '`timeout="best"`.',
        _TIMEOUT_IS_REAL,
    ]
