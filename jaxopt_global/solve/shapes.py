"""Finds the shapes of a solve's results without tracing its solver, for a program that `sweep` will cut."""

import pickle
from typing import Any

import jax

from jaxopt_global.backend.form import default_device
from jaxopt_global.solve import store
from jaxopt_global.solve.arguments import Signature, signature
from jaxopt_global.solve.executables import survives_pickling
from jaxopt_global.solve.keys import key_of, surroundings

will_be_cut = jax.make_user_context(False)  # a part of the keys of JAX's caches


def shapes_of_results(task: Any, given: Signature) -> Signature | None:
    """Returns them from the disk or from the task's `blank`, or `None` if the whole program has to be traced anyway."""
    # A program with effects, such as a print, has no key.
    if (key := key_of(surroundings([default_device()]), task, given)) is None:
        return None
    if (path := store.entry("shapes", key)) and (content := store.load(path)):
        return pickle.loads(content)
    found = signature(*jax.tree.flatten(jax.eval_shape(task.blank, given.tree.unflatten(given.blanks()))))
    if path and survives_pickling(found):
        store.save(path, pickle.dumps(found))
    return found
