"""Compiles a function for an H100 with XLA's GPU compiler and no device, and counts what its loops launch.

Nothing runs, so nothing is timed. It needs the `census` extra. A device would hand long sorts to CUB, which this
compile cannot do; `experiments.qualify` counts the program that a device really gets.
"""

import dataclasses
import math
import re
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.experimental import topologies

from jaxopt_global.backend.device import Override, override

_H100 = """gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 2048 core_count: 132 fpus_per_core: 128
  shared_memory_per_block: 49152 shared_memory_per_core: 233472 shared_memory_per_block_optin: 232448
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535 clock_rate_ghz: 1.98
  memory_bandwidth: 3352000000000 l2_cache_size: 52428800 device_memory_size: 85000000000
  registers_per_core_limit: 65536 registers_per_block_limit: 65536 cuda_compute_capability { major: 9 } }
platform_name: "CUDA" device_description_str: "H100" """
_MEMORY = 85 * 10**9 * 3 // 4  # JAX's share of that card, by which the solvers size their blocks
_NO_KERNEL = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier", "after-all"}
_COMPUTATION = re.compile(r"^(ENTRY )?(%\S+) \(.*\{\n((?:  .*\n)*)\}", re.MULTILINE)
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%(\S+) = (.*?) ([a-z][a-z-]*)\((.*)")


@dataclasses.dataclass
class Pass:
    """One pass through a program or a loop. Inner loops count once, unless their number of trips is known.

    The host waits for the device at each decision: a branch, or the test of a loop of unknown length.
    """

    trips: int | None = 1
    kernels: float = 0
    decisions: float = 0
    written: float = 0  # bytes
    loops: list["Pass"] = dataclasses.field(default_factory=list)
    source: str = ""  # the scopes and calls around a loop

    def add(self, other: "Pass", times: float) -> None:
        self.kernels += times * other.kernels
        self.decisions += times * other.decisions
        self.written += times * other.written

    def all_loops(self) -> Iterator["Pass"]:
        """Outer ones first."""
        for loop in self.loops:
            yield loop
            yield from loop.all_loops()

    def __str__(self) -> str:
        counts = f"{self.kernels:.0f} kernels, {self.decisions:.0f} decisions, {self.written / 1e6:.1f} MB"
        inner = ("  " + line for loop in self.loops for line in str(loop).splitlines())
        return "\n".join([f"x{self.trips or '?'}: {counts}", *inner])


def compile_for_h100(function: Callable[..., Any], *examples: Any) -> Any:
    jax.devices()  # loads the plugin
    device = topologies.get_topology_desc("h100", "cuda", topology="1x1x1", target_config=_H100).devices[0]
    there = jax.NamedSharding(jax.sharding.Mesh(np.array([device]), ("device",)), jax.P())
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=there), examples)
    with override(Override(memory=_MEMORY)):
        return jax.jit(function).lower(*shapes).compile()


def memory(compiled: Any) -> int:
    """The bytes of the arguments, the results and all that lies between."""
    sizes = compiled.memory_analysis()
    return sizes.argument_size_in_bytes + sizes.output_size_in_bytes + sizes.temp_size_in_bytes


def count(hlo: str) -> Pass:
    computations = _COMPUTATION.findall(hlo)
    bodies = {name: body for _, name, body in computations}

    def visit(name: str) -> Pass:
        total = Pass()
        for label, shape, op, rest in _INSTRUCTION.findall(bodies[name]):
            if op == "while":
                total.loops.append(loop(rest))
                total.add(total.loops[-1], total.loops[-1].trips or 1)
            elif op in ("conditional", "call"):
                named = re.findall(r"branch_computations=\{[^}]*|(?:_computation|to_apply)=%[\w.-]+", rest)
                branches = list(map(visit, re.findall(r"%[\w.-]+", " ".join(named))))
                for branch in branches:
                    total.add(branch, 1 / len(branches))
                    total.loops += branch.loops
                total.decisions += op == "conditional"
            elif op not in _NO_KERNEL and not op.endswith("-done"):
                total.kernels += 1
                in_place = re.search("dynamic.update.slice|scatter", label)
                total.written += 0 if in_place else _bytes(shape)
        return total

    def loop(settings: str) -> Pass:
        body, known = visit(_field(r"body=(%[\w.-]+)", settings)), _field(r'trip_count":\{"n":"(\d+)', settings)
        body.trips, body.source = int(known) if known else None, _field(r'op_name="([^"]*)', settings)
        if not known:
            body.add(visit(_field(r"condition=(%[\w.-]+)", settings)), 1)
            body.decisions += 1
        return body

    return visit(next(name for is_entry, name, _ in computations if is_entry))


def _field(pattern: str, text: str) -> str:
    found = re.search(pattern, text)
    return found[1] if found else ""


def _bytes(shape: str) -> int:
    arrays = re.findall(r"[a-z]+?(\d*)\[([\d,]*)\]", shape)
    return sum(int(bits or 8) // 8 * math.prod(int(d) for d in dims.split(",") if d) for bits, dims in arrays)


def source_of(hlo: str, instruction: str) -> str:
    """Returns the innermost scopes and calls around the named instruction."""
    return "/".join(_field(rf'%{re.escape(instruction)} = .*op_name="([^"]*)', hlo).split("/")[-4:])
