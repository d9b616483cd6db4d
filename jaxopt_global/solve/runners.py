"""The two ways to run a pipeline. A pipeline is written for one instance, and never asks which runner it has.

`Traced` inlines each stage and loops in XLA. `Host` compiles a stage when it is reached, and runs a search in slices.
It alone knows of caches, threads, clocks, progress and Ctrl-C.
"""

import contextlib
import copy
import functools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import numpy as np
from jax import Array

from jaxopt_global.backend.cores import by_the_caller, core_count, in_threads
from jaxopt_global.backend.device import can_share_stages
from jaxopt_global.backend.form import form_of
from jaxopt_global.backend.operation import inside_operation
from jaxopt_global.backend.padding import Workload
from jaxopt_global.backend.waiting import Pace, interruptibly, wait_for
from jaxopt_global.core.solver import State
from jaxopt_global.jaxpr import insides
from jaxopt_global.solve.arguments import Mapped, Signature, signature
from jaxopt_global.solve.executables import Executable, Stage, Unloadable, executable, spread_over
from jaxopt_global.solve.planned import Planned, set_up
from jaxopt_global.solve.recent import HEAVY, recent
from jaxopt_global.solve.watch import Watcher

T = TypeVar("T")

_UNHURRIED = 0.1  # of a time limit
_GRACE = 0.5  # seconds past a time limit that a search may spend on a good point
_LONG_STEPS = 8  # the most steps of a slice that are likely to use their share of the time
_FIRST_STEPS = 64  # most small problems end within these
_BRIEF_BATCH = 4096  # a single pass over so many instances does not repay optimising


class Search(Protocol):
    """Stands for the long loop of a solve."""

    def whole(self, given: Any) -> Any:
        """Runs it to its end for one instance, and returns the last state."""

    def in_slices(self, host: "Host", given: Any) -> Any:
        """Does the same for all the instances, through `host.loop`."""


class Runner(Protocol):
    """Lists all that a pipeline may ask of its runner."""

    workload: Workload
    is_watched: bool  # the user wants a time limit or reports

    def plan(self, make: Callable[..., tuple[Any, Any]], problem: Any, *settings: Hashable) -> tuple[Any, Any]:
        """Returns `make(problem, *settings)`: a plan that depends only on shapes and programs, and some arrays."""

    def stage(self, function: Callable[..., Any], brief: bool = False) -> Callable[..., Any]:
        """Returns the function as a stage. Its keywords are static, and a `brief` one is not optimised."""

    def may_hold(self, flag: Array) -> bool:
        """Says whether the flag may be true for some instance. What it guards must be harmless where it is not."""

    def search(self, search: Search, given: Any) -> Any:
        """Returns the last state of the search."""


class Traced:
    """Runs a pipeline as a part of a larger program."""

    workload, is_watched = Workload(), False

    def plan(self, make: Callable[..., tuple[Any, Any]], problem: Any, *settings: Hashable) -> tuple[Any, Any]:
        planned = recent()(Planned, make, signature(*jax.tree.flatten(problem)), settings)
        return planned.plan, planned.arrays(problem)

    def stage(self, function: Callable[..., Any], brief: bool = False) -> Callable[..., Any]:
        return function

    def may_hold(self, flag: Array) -> bool:
        return True

    def search(self, search: Search, given: Any) -> Any:
        return search.whole(given)


class Host:
    """Runs pipelines on known values, in the calling thread or in those of `in_threads`.

    Args:
        devices: that the stages run on.
        watcher: keeps the time limit, and shows the progress.
        total: the instances of the whole job.
    """

    size: int | None = None  # the instances on each device, or `None` outside `vmap`

    def __init__(self, devices: Sequence[Any], watcher: Watcher, total: int = 1) -> None:
        self._devices, self._watcher, self._total = tuple(devices), watcher, total
        self._mesh, self.is_watched = insides.concrete_mesh(), watcher.watch.needs_the_host
        with hosting(devices):
            self._cached, self._shares_stages = recent(), self._mesh is None and can_share_stages(devices)
        self.has_threads = self._shares_stages and len(devices) == 1
        self._rehearse: Callable[[Host], Any] | None = None

    @property
    def workload(self) -> Workload:
        return Workload.of(max(self._total, self.size or 1)) if self._shares_stages else Workload()

    def run(self, task: Any, problem: Mapped, size: int | None) -> Any:
        """Returns the results of a task. At the first stage that is not at hand, it starts on all that follow."""
        host = copy.copy(self)
        host.size, host._rehearse = size, functools.partial(_rehearse, task, problem)
        with hosting(self._devices):
            return task.pipeline(host, problem)

    def tracing(self, function: Callable[..., Any], *args: Any) -> Any:
        """Calls a function that may trace or compile, under the settings of the user's thread and off the clock."""

        def call() -> Any:
            with hosting(self._devices), self._watcher.compiling():
                return function(*args)

        return by_the_caller(call)

    def plan(self, make: Callable[..., tuple[Any, Any]], problem: Mapped, *settings: Hashable) -> tuple[Any, Any]:
        tree, types = signature(*jax.tree.flatten(problem.tree))
        leading = [(len(self._devices) > 1) + (axis is not None) for axis in problem.axes]
        of_one = Signature(tree, tuple((shape[k:], dtype) for (shape, dtype), k in zip(types, leading)))
        key = Planned, make, of_one, settings
        planned = self._cached.find(*key) or self.tracing(self._cached, *key)
        stage = self.for_all(set_up, brief=planned.plan.is_shared and self.workload.instances <= _BRIEF_BATCH)
        return planned.plan, stage(problem, planned=planned, size=self.size)

    def stage(self, function: Callable[..., Any], brief: bool = False) -> Callable[..., Any]:
        is_brief = brief and self.workload.instances <= _BRIEF_BATCH
        return self.for_all(function, is_of_one=True, instances=self.size, brief=is_brief)

    def for_all(self, function: Callable[..., Any], waits: bool = False, **options: Any) -> Callable[..., Any]:
        """Returns a function of the whole batch as a stage. One that `waits` returns only when it is done."""

        def call(*args: Any, **static: Hashable) -> Any:
            leaves, tree = jax.tree.flatten(args)
            stage = Stage(function, tuple(static.items()), self._devices, self._mesh, **options)
            return self._called(stage, signature(leaves, tree), leaves, waits)

        return call

    def _called(self, stage: Stage, given: Signature, leaves: list[Any], waits: bool) -> Any:
        found = self._cached.find(executable, stage, given)
        if found is None or not found.compiled.done() or found.compiled.exception():
            found = self.tracing(self._compiled, stage, given)
        compiled = found.compiled.result()
        ready = functools.partial(_ready, compiled, leaves, jax.config.values["jax_enable_x64"])
        return found.results.tree.unflatten(interruptibly(ready) if waits else compiled(*leaves))

    def _compiled(self, stage: Stage, given: Signature) -> Executable:
        """Waits for a stage, and meanwhile traces those that follow it."""
        found, rehearse, self._rehearse = self._started(stage, given), self._rehearse, None
        if rehearse:
            rehearse(self)
        if isinstance(wait_for(found.compiled).exception(), Unloadable):
            self._cached.forget(executable, stage, given)
            found = self._cached(executable, stage, given, False)
        if wait_for(found.compiled).exception():  # it may not happen again, as when memory ran out
            self._cached.forget(executable, stage, given)
        return found

    def _started(self, stage: Stage, given: Signature) -> Executable:
        return self._cached(executable, stage, given, weight=1 if stage.brief else HEAVY)

    def may_hold(self, flag: Array) -> bool:
        return bool(np.asarray(self.awaited(flag)).any())

    def search(self, search: Search, given: Any) -> Any:
        return search.in_slices(self, given)

    @property
    def has_idle_cores(self) -> bool:
        """Says whether the instances in work are the whole job, so that no other chunk needs the cores."""
        return self.has_threads and self._total <= (self.size or 1)

    def side_by_side(self, work: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
        """Returns the result of `work` for each item, from a thread for each core."""

        def hosted(k: int) -> T:
            with hosting(self._devices):
                return work(items[k])

        if len(items) == 1:
            return [work(items[0])]
        with contextlib.closing(in_threads(hosted, range(len(items)), min(core_count(), len(items)))) as finished:
            results = dict(finished)
        return [results[k] for k in range(len(items))]

    def awaited(self, results: Any) -> Any:
        """Returns the results once they are computed."""
        is_ready = all(leaf.is_ready() for leaf in jax.tree.leaves(results))
        return results if is_ready else interruptibly(lambda: jax.block_until_ready(results))

    def on_each_device(self, value: Any) -> Any:
        """Returns a value of the host's as an argument of a stage."""
        if len(self._devices) == 1:
            return value
        return jax.device_put(
            np.broadcast_to(value, (len(self._devices), *np.shape(value))), spread_over(self._devices)
        )

    def loop(self, advance: Callable[[Any, Any], "Slice"], state: Any, key: Hashable, timed: Any = None) -> Any:
        """Runs a search in slices, until it ends or its time is up. The time does not count compilation.

        Args:
            advance: takes so many steps from a state. With none, it is to wind the search up.
            state: the first state.
            key: tells this loop from those whose steps may take another time. The next run starts at its last pace.
            timed: tells a state how long a step may take, and whether it is to find a good point soon.

        Returns:
            What the last slice found.
        """
        watcher, limit = self._watcher, self._watcher.watch.time_limit
        limit = math.inf if limit is None else float(limit)
        pace = self._cached(_pace, key, self.size) if limit == math.inf else Pace(1)
        may_hurry = self.size is None  # in a batch, good points for all would take the time of the proofs
        before = by_the_caller(watcher.seconds)
        while True:
            if timed and limit < math.inf:
                hurries = may_hurry and before > _UNHURRIED * limit
                share = (max(limit - before, 0) + _GRACE) / min(int(pace.steps), _LONG_STEPS)
                state, may_hurry = timed(state, share, hurries), may_hurry and not hurries
            state, found, is_unfinished = advance(state, self.on_each_device(pace.steps))
            seconds = by_the_caller(watcher.report, self, found)
            if not self.may_hold(is_unfinished):
                return found
            pace.adjust(seconds - before, limit - seconds)
            if seconds >= limit:
                return advance(state, self.on_each_device(np.int32(0))).found
            before = by_the_caller(watcher.seconds)


class _Rehearsal(Host):
    """Runs a pipeline on shapes alone, so that all the stages which every run reaches compile side by side."""

    def __init__(self, host: Host) -> None:
        vars(self).update(vars(host))

    def _called(self, stage: Stage, given: Signature, leaves: list[Any], waits: bool) -> Any:
        results = self._started(stage, given).results
        return results.tree.unflatten(results.blanks())

    def tracing(self, function: Callable[..., Any], *args: Any) -> Any:
        return function(*args)

    def may_hold(self, flag: Array) -> bool:
        return False

    def loop(self, advance: Callable[[Any, Any], "Slice"], state: Any, key: Hashable, timed: Any = None) -> Any:
        return advance(state, self.on_each_device(np.int32(0))).found


def _rehearse(task: Any, problem: Mapped, host: Host) -> None:
    task.pipeline(_Rehearsal(host), problem)


class Slice(NamedTuple):
    """Holds where a search stands after some steps."""

    state: Any
    found: State  # for each instance, as if it ended here
    is_unfinished: Array


@contextlib.contextmanager
def hosting(devices: Sequence[Any]) -> Iterator[None]:
    """Sets JAX up for the stages of a `Host`."""
    first = devices[0]
    with inside_operation(form_of(first)), jax.default_device(first):
        # Infinities pass between the stages, and a stage must be one program.
        with jax.debug_nans(False), jax.debug_infs(False), jax.disable_jit(False), insides.under_no_mesh():
            yield


def _ready(compiled: Any, leaves: list[Any], is_double: bool) -> list[Array]:
    """Runs in a thread of its own, which neither the user's contexts nor those of `hosting` reach."""
    with jax.debug_nans(False), jax.debug_infs(False), jax.enable_x64(is_double):
        return jax.block_until_ready(compiled(*leaves))


def _pace(*key: Hashable) -> Pace:
    return Pace(_FIRST_STEPS)
