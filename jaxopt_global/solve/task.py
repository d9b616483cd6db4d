"""The one way in: every entry point hands a task and a traced problem to `solve`."""

import abc
import dataclasses
import functools
from typing import Any

import jax
from jax.sharding import NamedSharding, PartitionSpec

from jaxopt_global.backend.batch import Batch
from jaxopt_global.backend.form import default_device
from jaxopt_global.backend.meshless import has_mesh, meshless
from jaxopt_global.backend.operation import Operation
from jaxopt_global.backend.padding import Workload
from jaxopt_global.backend.records import detach, is_traced
from jaxopt_global.core import limits
from jaxopt_global.core.function import Function
from jaxopt_global.core.solver import Solver
from jaxopt_global.jaxpr import insides
from jaxopt_global.jaxpr.depth import depth
from jaxopt_global.jaxpr.digest import Program
from jaxopt_global.solve.arguments import Mapped, signature
from jaxopt_global.solve.chunks import Chunking, in_chunks
from jaxopt_global.solve.derivatives import varying
from jaxopt_global.solve.pooled import Pooled
from jaxopt_global.solve.runners import Host, Runner, Traced
from jaxopt_global.solve.shapes import shapes_of_results, will_be_cut
from jaxopt_global.solve.turns import InTurns
from jaxopt_global.solve.watch import Watch, Watcher


@dataclasses.dataclass(frozen=True)
class Task(abc.ABC):
    """Says how a class of problems is solved: by a search, and a stage that concludes from its last state."""

    solver: Solver

    def check_size(self, problem: Any) -> None:
        """Raises an error if the problem is beyond a limit. Those of an enclosure are checked when it is made."""
        self.solver.check_size(problem.size, problem.ineq.size + problem.eq.size)
        for part in jax.tree.leaves(problem, is_leaf=lambda part: isinstance(part, Function)):
            if isinstance(part, Function):
                limits.DEPTH.check(_depth(part.program))

    def pipeline(self, run: Runner, problem: Any) -> tuple[Any, Any]:
        """Solves a problem that carries no derivatives, and returns what `conclude` does."""
        if self.solver.uses_pool:
            state = run.search(*run.plan(_pooled, problem, self, run.workload))
        else:
            state = run.search(InTurns(self.solver), problem)
        return run.stage(conclude)(problem, state, task=self)

    def blank(self, problem: Any) -> tuple[Any, Any]:
        """Returns something in the shape of the pipeline's results, if possible without tracing the solver."""
        return self(problem)

    def chunking(self, problem: Any, total: int) -> Chunking:
        """Says how to divide so many problems among the cores. It reads only programs and the last axis of arrays."""
        return Chunking(256)

    def posed(self, problem: Any) -> Any:
        """Returns the problem in the form that a tree search takes."""
        return problem

    def conclude(self, problem: Any, state: Any) -> tuple[Any, Any]:
        """Returns the answer from the last state, and whatever else its derivatives need."""
        return state, None

    @abc.abstractmethod
    def differentiable(self, problem: Any, answer: Any, extra: Any) -> Any:
        """Returns the same answer, as a function of the problem that JAX can differentiate."""

    def __call__(self, problem: Any) -> tuple[Any, Any]:
        return self.pipeline(Traced(), problem)


@functools.lru_cache(64)
def _depth(program: Program) -> int:
    return depth(program.jaxpr)


def _pooled(problem: Any, task: Any, workload: Workload) -> tuple[Pooled, Any]:
    setup, padding = task.solver.set_up_for(task.posed(problem), workload)
    return Pooled(setup, padding), Pooled.arrays_of(setup)


def conclude(problem: Any, state: Any, task: Task) -> tuple[Any, Any]:
    """Runs the last stage of a task. Unlike a bound method, it is the same for equal tasks."""
    return task.conclude(problem, state)


def solve(task: Task, problem: Any, watch: Watch) -> Any:
    """Solves a problem, under any of JAX's transformations or none.

    Args:
        task: the solver, and what to make of its result.
        problem: a pytree of arrays, which may carry derivatives.
        watch: the time limit and the progress, which are errors under `jit`.

    Returns:
        The task's answer, with its derivatives.
    """
    watch.check()
    task.check_size(problem)
    is_staged = is_traced(jax.lax.neg(0))
    if not watch.needs_the_host and (is_staged or has_mesh(jax.tree.leaves(problem))):
        return _in_one_program(problem, task=task)
    return _solved(problem, task, watch)


def _solved(problem: Any, task: Task, watch: Watch | None = None) -> Any:
    def refuse(_: Any) -> None:
        assert watch
        raise watch.refusal()

    is_concrete = all(map(insides.is_concrete_under_vmap, jax.tree.leaves(problem)))
    fixed = problem if is_concrete else detach(problem)
    traced = refuse if watch and watch.needs_the_host else task
    on_host = watch and functools.partial(_on_host, task, watch)
    is_cut = will_be_cut.value and traced is task
    shapes = functools.partial(shapes_of_results, task, signature(*jax.tree.flatten(fixed))) if is_cut else None
    answer, extra = Operation(traced, fixed, on_host, shapes).bind(fixed)
    return (
        answer
        if is_concrete
        else varying(task, bool(watch) and not has_mesh(jax.tree.leaves(problem)), problem, answer, extra)
    )


# JAX then keeps the trace, for the next call with the same programs and shapes.
_in_one_program = jax.jit(meshless(_solved), static_argnames="task")


def _on_host(task: Task, watch: Watch, problem: Any, batch: Batch) -> Any:
    """Runs the pipeline on the device that holds the problem, and leaves the results where JAX would."""
    placed: list[Any] = [leaf for leaf in jax.tree.leaves(problem) if isinstance(leaf, jax.Array) and leaf.committed]
    devices = {device for array in placed for device in array.devices()}
    if batch.size == 0 or (len(devices) > 1 and not watch.needs_the_host):
        return _mapped_in_one_program(problem, task, batch)
    device = next(iter(devices)) if len(devices) == 1 else default_device()
    problem = jax.device_get(problem) if len(devices) > 1 or (placed and has_mesh(placed)) else problem
    with Watcher(watch) as watcher:
        results = in_chunks(Host([device], watcher, batch.size or 1), task, Mapped(problem, batch.axes), batch.size)
    # Under `vmap`, JAX refuses to combine an array that an explicit mesh splits with one that is not on that mesh.
    if on_mesh := [array for array in placed if jax.typeof(array).sharding.mesh.explicit_axes]:
        return jax.device_put(results, NamedSharding(on_mesh[0].sharding.mesh, PartitionSpec()))
    return jax.device_put(results, device) if len(devices) == 1 else results


@functools.partial(jax.jit, static_argnums=(1, 2))
def _mapped_in_one_program(problem: Any, task: Task, batch: Batch) -> Any:
    """Leaves a batch to XLA that is empty, or already spread over several devices."""
    leaves, tree = jax.tree.flatten(problem)

    def one(*leaves: Any) -> Any:
        return Operation(task, own := jax.tree.unflatten(tree, leaves)).bind(own)

    return (one if batch.size is None else jax.vmap(one, batch.axes))(*leaves)
