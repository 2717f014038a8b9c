"""The share of time in each pair of a source and an estimate."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from aoii_jax._markov.actions import TRAPPED_DISTORTION, ValueColumn, actions_of, wrong_pairs
from aoii_jax._markov.arrays import LawArrays
from aoii_jax._markov.evaluation import table_window
from aoii_jax._markov.thresholds import threshold_window
from aoii_jax._markov.values import at_renewals, long_run
from aoii_jax._model.laws import DelayLaw
from aoii_jax._model.sources import Source
from aoii_jax._xla.products import product
from aoii_jax._xla.typed import jit


@jit()
def error_shares(source: Source, law: DelayLaw, policy: Array) -> Float[Array, "source estimate"]:
    """The long-run share of slots in each pair, for one checked system.

    `policy` is a threshold, or a table as `evaluate_rule` takes it. Each pair gets a column of its
    own in the values. The shares are NaN if the receiver can stay wrong for ever.
    """
    matrix, n = source.matrix, source.size
    (y, x), states, same = wrong_pairs(n), np.arange(n), np.eye(n, dtype=matrix.dtype)
    arrays = LawArrays(law.pmf, law.lost, law.t_max)
    actions = actions_of(matrix, arrays, None, n * n - TRAPPED_DISTORTION)

    def earlier(visits: Array, survival: Array) -> tuple[Array, None]:
        return survival * same + product(matrix, visits), None

    # Σ S_k P^k: the slots of a transmission that the source spends in each state.
    endings = law.pmf + jnp.where(np.arange(1, law.width + 1) == law.t_max, law.lost, 0)
    visits = lax.scan(earlier, 0 * same, lax.cumsum(endings, reverse=True), reverse=True)[0]

    def counting(values: Array, slots: Array | np.ndarray, estimate: np.ndarray) -> Array:
        by_pair = slots[..., :, None] * same[estimate][..., None, :]
        return values.at[..., n * n : 2 * n * n].set(by_pair.reshape(*estimate.shape, -1))

    actions = actions._replace(
        wait=counting(actions.wait, same[x], y),
        send=counting(actions.send, visits[x], y),
        resting=actions.resting._replace(own=counting(actions.resting.own, same, states)),
        repeating=actions.repeating._replace(own=counting(actions.repeating.own, visits, states)),
    )
    if policy.ndim:
        window, when_right = table_window(actions, policy, False), policy[0].diagonal()
    else:
        window, when_right = threshold_window(actions, policy, False), policy == 0
    means = long_run(actions, at_renewals(actions, window, when_right)).means
    return jnp.where(means[ValueColumn.TRAPPED] > 0, jnp.nan, means[: n * n].reshape(n, n))
