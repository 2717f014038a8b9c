"""What an exported file says of itself: where its rule came from, and what it should achieve."""

import os
from typing import TYPE_CHECKING

import aoii_jax
from aoii_jax._base.durations import in_words
from aoii_jax._base.text import rounded
from aoii_jax._export.files import check_export, quoted, write
from aoii_jax._export.timers import timers_of
from aoii_jax._model.rule import Setup
from aoii_jax._report.tables import Figures
from aoii_jax._solve.driver import Findings

if TYPE_CHECKING:
    from aoii_jax.states import Log, Tuned


def _achieves(setup: Setup, figures: Figures) -> str:
    clock = setup.clock.suited_to(figures.rate)
    rate = rounded(figures.rate * clock.slots_per_rate_unit, 3)
    return f"a mean AoII of {clock.time(figures.aoii, 3)} with {rate} updates {clock.rate_name}"


def _made_for(setup: Setup, source: str) -> list[str]:
    link, cost, clock = setup.link, setup.cost, setup.clock
    delays = f"a {link.family} law of delays, of at most {len(link.delays):,} slots"
    if link.measured is not None:
        delays = f"{link.measured.count:,} measured delays, {link.measured.lost:,} of them lost"
    goal = f"at a price of {cost.price:g} slots of AoII for each update"
    if cost.budget is not None:
        budget = rounded(cost.budget * clock.slots_per_rate_unit, 4)
        goal = f"within {budget} updates {clock.rate_name}"
    weighted = "" if cost.distortion is None else f", weighted by {cost.distortion.tolist()}"
    return [
        f"Written by aoii-jax {aoii_jax.__version__} for {source}, and {delays}. It was chosen "
        f"{goal}, in slots of {quoted(clock.slot)[1:-1]}.",
        f"The AoII is how long the receiver has been wrong so far{weighted}.",
    ]


def export_tuned(path: str | os.PathLike[str], log: "Log", rule: "Tuned") -> list[str]:
    """Write the file, and give the remarks on how it differs from the rule."""
    setup, name = rule._setup, quoted(log.entity or log.column)
    timers = timers_of(setup, log.states, len(log.states))
    length = f" in {in_words(log.seconds)}" if log.seconds else ""
    about = _made_for(setup, f"a log of {name} with {log.changes:,} changes{length}")
    about.append(
        f"On that record it gave {_achieves(setup, rule)}. On parts of it that were held out, "
        f"expect {_achieves(setup, rule.held_out)}."
    )
    if not rule.two_way:
        about.append("These figures take acknowledgements to be instant and never lost.")
    write(path, timers, about)
    return timers.remarks


def export(path: str | os.PathLike[str], found: Findings) -> list[str]:
    check_export(path)
    question, source = found.question, found.question.source
    if found.recommendation is not None and question.log is not None:
        return export_tuned(path, question.log, found.recommendation.rule)
    policy = found.without_coins or found.policy
    setup = found.setup._replace(rule=policy.rule)
    timers = timers_of(setup, tuple(source.labels), source.states)
    if found.without_coins is not None:
        timers.remarks.append(
            f"The sender tosses no coin, and waits instead. That gives {_achieves(setup, policy)}, "
            f"in place of {_achieves(setup, found.policy)}."
        )
    about = _made_for(setup, f"a Markov source with {source.states} states")
    about.append(
        f"In the model, where acknowledgements are instant and never lost, it gives "
        f"{_achieves(setup, policy)}."
    )
    write(path, timers, about)
    return timers.remarks
