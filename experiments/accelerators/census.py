"""Compiles a function for an A100 with XLA's GPU compiler and no device, and counts what its loops launch.

Nothing runs, so nothing is timed. It needs the `census` extra.
"""

import dataclasses
import math
import re
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.experimental import topologies

_A100 = """gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 2048 core_count: 108 fpus_per_core: 64
  shared_memory_per_block: 49152 shared_memory_per_core: 167936 shared_memory_per_block_optin: 166912
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535 clock_rate_ghz: 1.41
  memory_bandwidth: 2039000000000 l2_cache_size: 41943040 device_memory_size: 85000000000
  registers_per_core_limit: 65536 registers_per_block_limit: 65536 cuda_compute_capability { major: 8 } }
platform_name: "CUDA" device_description_str: "A100" """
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


def compile_for_a100(function: Callable[..., Any], *examples: Any) -> Any:
    jax.devices()  # loads the plugin
    device = topologies.get_topology_desc("a100", "cuda", topology="1x1x1", target_config=_A100).devices[0]
    there = jax.NamedSharding(jax.sharding.Mesh(np.array([device]), ("device",)), jax.P())
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=there), examples)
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
