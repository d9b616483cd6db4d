"""Keeps the plans and compiled stages that were used last, so that memory levels off however many there are."""

import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from jaxopt_global.backend.fusing import compilation_target
from jaxopt_global.jaxpr.insides import forget_traces, trace_context

T = TypeVar("T")

HEAVY = 8  # the weight of a stage that was compiled in full, which takes tens of megabytes and a hundred memory maps
_MOST_WEIGHT = 64 * HEAVY

_by_context: weakref.WeakKeyDictionary[Any, dict[Hashable, "Recent"]] = weakref.WeakKeyDictionary()


class Recent:
    """Holds the results of calls, by the function and its arguments."""

    def __init__(self) -> None:
        self._kept: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()
        self._dropped = 0  # weight
        self._lock = threading.Lock()

    def __call__(self, function: Callable[..., T], *key: Hashable, weight: int = 1) -> T:
        """Returns `function(*key)`, and calls it only if that is not kept."""
        if (found := self.find(function, *key)) is None:
            found = function(*key)
            with self._lock:
                self._kept[function, key] = found, weight
                while sum(weight for _, weight in self._kept.values()) > _MOST_WEIGHT:
                    self._dropped += self._kept.popitem(last=False)[1][1]
                if self._dropped >= _MOST_WEIGHT // 2:  # JAX still holds the traces of those stages
                    self._dropped = 0
                    forget_traces()
        return found

    def find(self, function: Callable[..., T], *key: Hashable) -> T | None:
        with self._lock:
            if (entry := self._kept.pop((function, key), None)) is None:
                return None
            self._kept[function, key] = entry
        return entry[0]

    def forget(self, function: Callable[..., Any], *key: Hashable) -> None:
        with self._lock:
            self._kept.pop((function, key), None)


def recent() -> Recent:
    """Returns what was made under JAX's present settings. It is lost on `jax.clear_caches`."""
    by_target, target = _by_context.setdefault(trace_context(), {}), tuple(compilation_target())
    return by_target.get(target) or by_target.setdefault(target, Recent())
