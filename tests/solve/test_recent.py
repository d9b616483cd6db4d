"""Only what was used last stays in memory."""

import gc
import weakref

import jax
import numpy as np

from jaxopt_global.solve import recent


def test_old_entries_go_and_take_the_traces_of_jax_with_them():
    kept, traced = recent.Recent(), []
    users = jax.jit(lambda x: traced.append(x.shape) or x + 1)
    users(np.ones(2))
    first, used = (weakref.ref(kept(np.zeros, k, weight=recent.HEAVY)) for k in (1, 2))
    for k in range(3, 200):
        kept(np.zeros, k, weight=recent.HEAVY)
        kept.find(np.zeros, 2)
    gc.collect()
    assert first() is None and used() is not None
    assert jax._src.interpreters.partial_eval.trace_to_jaxpr.cache_info().currsize == 0
    assert users(np.ones(2)).tolist() == [2, 2] and traced == [(2,)]
