import jax
import numpy as np

from jaxdescent.base.loops import uncounted_loop


def test_each_row_stops_at_its_own_round_or_never_begins():
    def doubled(x):
        return uncounted_loop(lambda at: at[0] < 10, lambda at: (2 * at[0], at[1] + 1), (x, 0))

    ends, rounds = jax.vmap(doubled)(np.array([1, 6, 10]))
    assert (ends.tolist(), rounds.tolist()) == ([16, 12, 10], [4, 1, 0])
