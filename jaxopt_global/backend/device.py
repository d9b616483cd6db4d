"""How much work suits a device at a time.

A CPU wants its arrays in cache, and no instance waiting for another. An accelerator wants each launch to serve as many
instances as there are, or as its memory holds.
"""

import contextlib
import functools
import math
import platform
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax

from jaxopt_global.backend.form import on_cpu

# On a CPU.
MAPPED_TOGETHER = 2**14  # instances of a batch; what a search keeps for each of more would leave the cache
STEPPED_TOGETHER = 32  # instances that take a solver's steps together
POLISHED_TOGETHER = 128  # more, since they all take a few steps
LP_NODES = 16  # in a block of nodes that each solve an LP
SIMPLEX_NODES = 32
_OPEN_NODES = 2**14  # the default capacity of a tree search
_TAPE_COLUMNS, _FEWEST_TAPE_COLUMNS = 64, 16  # below the second, reading an instruction costs more than running it
_SHORT_TAPE = 320  # rows, which stay in cache at twice the width
MANY_PARTS = 16  # they fill such a block
_TAPE_ENTRIES = 2**17  # rows times columns
_BLOCK_WORK = 2**28  # about half a second
_VECTORISED = 32
_MODEL_COLUMNS, _VECTOR = 32, 8
_MODEL_ENTRIES = 2**16  # of the largest array of coefficients
_PASS_ENTRIES = 2**15  # of the weights of a pass
_MODEL_SLICE = 2**14  # of a longer one, that are computed at a time

# On an accelerator.
_ASSUMED_MEMORY = 12 * 10**9  # JAX takes three quarters of a device, and a small one has 16 GB
_MEMORY_SHARE = 4  # the inputs, the results and the derivatives need room too
_FEWEST_NODES, _MOST_NODES = 2**10, 2**20  # in a block
# Such a block already outlasts its launches. In a larger one XLA fuses less, and a fit writes twice as much for a node.
_BLOCK_BYTES = 3 * 10**9
_STACKED_BLOCKS = 64  # a search holds up to one block for each level of its trees
_LONE_BLOCKS = 256  # the same for one instance, which may be a hard one
_LONGEST_ROUND = 32  # a sweep can be interrupted only between rounds
_NODES_PER_MULTISTART = 16  # a part's multistart takes about as much memory as so many nodes
_STEP_BYTES = 2**26  # a step with this much data spends about as long in memory as in launches
_FEWEST_SLOTS = 2**10


class Override(NamedTuple):
    """What a measurement may put in place of the usual sizes on an accelerator."""

    memory: int | None = None  # in bytes, of a device that is compiled for but absent
    width: int | None = None  # of a block, as far as memory allows


override = jax.make_user_context(Override())  # a part of the keys of JAX's caches


class Room(NamedTuple):
    """The sizes of a tree search, in nodes."""

    width: int  # of a block
    capacity: int  # that each instance can count on
    shared: int  # by all the instances, beyond which only one is expanded
    round_length: int  # blocks between two reorderings
    multistarts: int = 1  # parts whose multistarts run side by side


def room(on_a_cpu: tuple[int, int], parts: int, capacity: int | None, working_bytes: int, stacked_bytes: int) -> Room:
    """`on_a_cpu` is a width and a round length. The bytes are a node's, while it is expanded and while it waits."""
    width, round_length = on_a_cpu
    if on_cpu():
        return Room(width, capacity or _OPEN_NODES, capacity or _OPEN_NODES, round_length)
    wanted = max(_FEWEST_NODES, 2 ** (parts - 1).bit_length(), (capacity or 0) // _LONE_BLOCKS)
    wanted = override.value.width or min(wanted, _power_below(_BLOCK_BYTES // max(1, working_bytes)))
    fitting = _power_below(_memory_share() // (working_bytes + 2 * _STACKED_BLOCKS * stacked_bytes))
    width = min(wanted, _MOST_NODES, fitting)
    capacity = capacity or max(_STACKED_BLOCKS * width, _LONE_BLOCKS * min(width, _FEWEST_NODES), _OPEN_NODES)
    shared = max(capacity, _STACKED_BLOCKS * width)
    return Room(width, capacity, shared, min(round_length, _LONGEST_ROUND), max(1, width // _NODES_PER_MULTISTART))


def can_share_stages(devices: Sequence[Any]) -> bool:
    """Says whether a program for these devices can take a function's tables as arguments."""
    return on_cpu() and devices[0].platform == "cpu"


def hardware(devices: Sequence[Any]) -> str:
    """Describes all that a program for these devices depends on: their kind, their drivers and their memory."""
    kinds = [(device.id, device.device_kind, device.client.platform_version) for device in devices]
    return repr((kinds, _processor(), override.value, None if on_cpu() else _memory_share()))


@functools.cache
def _processor() -> Any:
    """Machines that share a folder may not share their instructions."""
    with contextlib.suppress(OSError):
        return re.findall(r"^(?:model name|flags|Features)\s*:.*", Path("/proc/cpuinfo").read_text(), re.MULTILINE)[:2]
    return platform.machine(), platform.processor(), platform.node()


def takes_turns(has_tables: bool) -> bool:
    """Says whether each instance needs a pool of its own. A CPU reads large data only for a whole block of nodes."""
    return has_tables and on_cpu()


def stepped_together(instances: int, needed_bytes: int) -> int:
    """Returns how many of those instances take a solver's steps side by side, if all of them need that much memory."""
    return min(instances, STEPPED_TOGETHER) if on_cpu() else -(-instances // chunks_to_fit(needed_bytes))


def walks_tables() -> bool:
    """Says whether a tape is run from its table. On an accelerator the host would take a branch at each step."""
    return on_cpu()


def follows_top_part() -> bool:
    """Says whether a pool tends the part on top after each block. An accelerator's blocks serve all parts at once."""
    return on_cpu()


def group_width(on_a_cpu: int, room: Room) -> int:
    """Of a block of nodes that each stand for several instances."""
    return on_a_cpu if on_cpu() else max(room.width // 4, min(room.width, _FEWEST_NODES))


def most_grouped_data() -> int:
    """With more data, instances seldom lie close together. Their slopes also outgrow a GPU kernel's shared memory."""
    return 256 if on_cpu() else 31


def chunks_to_fit(needed_bytes: int) -> int:
    return max(1, -(-needed_bytes // _memory_share()))


def _memory_share() -> int:
    """Of an accelerator's memory: what the instances in work may take, and what their search may."""
    memory = override.value.memory or (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", _ASSUMED_MEMORY)
    return memory // _MEMORY_SHARE


def slots(instance_bytes: int) -> int:
    """Returns how many instances an accelerator steps in little more time than it needs for one."""
    return max(_FEWEST_SLOTS, _power_below(_STEP_BYTES // max(1, instance_bytes)))


def tape_columns(rows: int, wide: bool = False) -> int:
    """Returns how many columns a CPU evaluates together on a tape with that many rows.

    A `wide` block is not unrolled, so it compiles sooner, and it runs faster if there are nodes to fill it.
    """
    if wide and rows <= _SHORT_TAPE:
        return 2 * _TAPE_COLUMNS
    return min(_TAPE_COLUMNS, max(_FEWEST_TAPE_COLUMNS, _power_below(_TAPE_ENTRIES // max(1, rows))))


def nodes_in_block(usual: int, work: int) -> int:
    """Returns the width of a block of nodes that each take about so many flops. No clock is read within a block."""
    return min(usual, _power_below(_BLOCK_WORK // max(1, work))) if on_cpu() else usual


def vector_length(entries: int) -> int:
    """What to pad a last axis to. A CPU unrolls a shorter one than `_VECTORISED`, and then runs it far more slowly."""
    return _VECTORISED if on_cpu() and _VECTORISED // 2 <= entries < _VECTORISED else entries


def model_columns(coefficients: int) -> int:
    """How many boxes of one instance a Taylor model with that many coefficients is computed for together.

    If too few fit to fill a vector, one alone leaves the vectors to the entries of its arrays. On an accelerator the
    boxes of a block belong to many instances, so each is computed alone, under `vmap`.
    """
    fitting = _power_below(_MODEL_ENTRIES // coefficients)
    return min(_MODEL_COLUMNS, fitting) if fitting >= _VECTOR and on_cpu() else 1


def pass_columns(weights: int) -> int:
    """Does the same for back substitution, whose rows fill the vectors. A narrow block ends a short search sooner."""
    return _power_below(_PASS_ENTRIES // weights)


def model_slice(entries: int) -> int:
    """How many rows of that many coefficients stay in cache, or 0 if the array is best left whole."""
    return _MODEL_SLICE // max(1, entries) if on_cpu() else 0


def _power_below(count: int) -> int:
    return 2 ** int(math.log2(max(1, count)))
