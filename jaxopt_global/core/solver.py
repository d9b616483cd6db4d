"""The solver protocol, and the one loop that drives every algorithm."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_global.backend.batch import chunked
from jaxopt_global.backend.device import STEPPED_TOGETHER
from jaxopt_global.backend.records import record
from jaxopt_global.core import limits
from jaxopt_global.core.status import RUNNING
from jaxopt_global.numerics.loops import long_loop


@record
class State:
    """What every algorithm reports. Each adds its own fields in a subclass."""

    x: Array  # the best point so far
    value: Array  # its objective; inf while there is no feasible point
    bound: Array  # proved so far
    status: Array  # MAX_STEPS while the algorithm runs, then why it stopped
    steps: Array

    def details(self) -> dict[str, Any]:
        """What else the algorithm reports, such as counts for `Solution.stats`."""
        return {}


@record
class Report(State):
    """A final state without its working arrays."""

    extra: dict[str, Any]

    def details(self) -> dict[str, Any]:
        return self.extra


def report(state: State) -> Report:
    return Report(
        **{field.name: getattr(state, field.name) for field in dataclasses.fields(State)}, extra=state.details()
    )


def fresh(x: Array, **fields: Any) -> dict[str, Any]:
    """The fields of a `State` that has found and proved nothing, with `fields` laid over them."""
    infinity = jnp.full((), jnp.inf, x.dtype)
    return {"x": x, "value": infinity, "bound": -infinity, "status": jnp.int32(RUNNING), "steps": jnp.int32(0)} | fields


def improve(state: Any, x: Array, value: Array) -> Any:
    """`state` with `x` as its best point, if `value` beats its own."""
    better = value < state.value
    return dataclasses.replace(state, x=jnp.where(better, x, state.x), value=jnp.where(better, value, state.value))


@dataclasses.dataclass(frozen=True)
class Solver(abc.ABC):
    """An algorithm: frozen settings, and pure functions over a `State` of fixed shape.

    Attributes:
        polish: whether Newton's method refines the point at the end. Without it `x` is the algorithm's own, and a
            nonlinear problem gets no multipliers and no trusted derivative.
    """

    # The entry points that accept this algorithm, and its step limit when the user gives none.
    solves: ClassVar[tuple[str, ...]] = ("minimize",)
    default_steps: ClassVar[int] = 1000
    encloses: ClassVar[bool] = False  # whether it works from enclosures, and so takes no convexity on trust
    proves: ClassVar[bool] = True  # false for a local method
    takes_integers: ClassVar[bool] = False
    polish: bool = dataclasses.field(default=True, kw_only=True)

    @abc.abstractmethod
    def init(self, problem: Any) -> Any:
        """Starts the algorithm.

        Args:
            problem: what `make_problem` returns.

        Returns:
            The first state, whose status is `MAX_STEPS`.
        """

    @abc.abstractmethod
    def step(self, problem: Any, state: Any) -> Any:
        """Takes one step. The loop counts it.

        Args:
            problem: what `make_problem` returns.
            state: what `init` or the last step returned.

        Returns:
            The next state, with the same shapes. Its `bound` must be true.
        """

    def done(self, problem: Any, state: Any) -> Array:
        """Says whether the algorithm has set a status in that state, or has closed the gap."""
        return (state.status != RUNNING) | (
            jnp.isfinite(state.value) & (state.bound >= problem.tol.cutoff(state.value))
        )

    def check_size(self, variables: int, constraints: int) -> None:
        """Raises a `ValueError` if a nonlinear problem with so many of each is too large for the algorithm."""
        limits.DENSE_VARIABLES.check(variables)
        limits.QP_WORK.check(variables * (variables + constraints) ** 2)

    @property
    def uses_pool(self) -> bool:
        """Says whether it is a tree search, whose instances share one pool of nodes."""
        return False

    def step_limit(self, max_steps: Any) -> Any:
        """Returns the user's limit, or else the algorithm's own."""
        return self.default_steps if max_steps is None else max_steps

    def unfinished(self, problem: Any, state: Any) -> Array:
        """Says whether the loop takes another step from that state."""
        return (state.steps < problem.tol.max_steps) & ~self.done(problem, state)

    def result(self, problem: Any, state: Any) -> Any:
        """Returns the `State` to report for the last one. By default they are the same."""
        return state

    def reported(self, problem: Any, state: Any) -> Any:
        """Returns the result without the working arrays, which a batch has room for only a few instances of."""
        return report(self.result(problem, state))

    def advance(self, problem: Any, state: Any, steps: Array) -> tuple[Any, Array]:
        """Takes at most that many steps of the loop, and returns the new state and the unused steps."""
        return long_loop(
            lambda carry: (carry[1] > 0) & self.unfinished(problem, carry[0]),
            lambda carry: (_counted(self, problem, carry[0]), carry[1] - 1),
            (state, steps),
        )

    def run(self, problem: Any) -> Any:
        """Solves one instance. Algorithms override this only to batch differently."""
        return chunked(lambda instance: report(iterate(self, instance, loop=long_loop)), STEPPED_TOGETHER)(problem)


def iterate(solver: Solver, problem: Any, state: Any = None, loop: Callable[..., Any] = jax.lax.while_loop) -> Any:
    """Steps from `state`, or from the start, until the solver is done or `max_steps` is reached."""

    def unfinished(state: Any) -> Array:
        return solver.unfinished(problem, state)

    first = solver.init(problem) if state is None else state
    return solver.result(problem, loop(unfinished, functools.partial(_counted, solver, problem), first))


def _counted(solver: Solver, problem: Any, state: Any) -> Any:
    following = solver.step(problem, state)
    # A step that handles many nodes at once counts them itself.
    return following if following.steps is not state.steps else dataclasses.replace(following, steps=state.steps + 1)


def check_solver(solver: Any, entry: str, default: Solver) -> Solver:
    if solver is None:
        return default
    if not isinstance(solver, Solver):
        raise TypeError(f"solver must be an algorithm object such as jg.{type(default).__name__}(), got {solver!r}")
    if entry not in solver.solves:
        raise TypeError(f"solver {type(solver).__name__} is for {' and '.join(solver.solves)}, not for {entry}")
    return solver


def check_integers(solver: Solver, integers: Array | None) -> None:
    if integers is not None and not solver.takes_integers:
        raise TypeError(f"solver {type(solver).__name__} cannot take integer variables; leave solver out")


def check_capacity(capacity: int | None, least: int) -> None:
    require(capacity is None or capacity >= least, f"capacity must be at least {least}, got {capacity}")


def require(condition: bool, message: str) -> None:
    """Rejects a bad setting."""
    if not condition:
        raise ValueError(message)
