"""Drops each term of each bound in turn from a copy of the package, and asks whether the direct tests notice."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from experiments import harness

# By file: a part of the name of the tests to run, a term, and what is left without it.
_DROPS: dict[str, list[tuple[str, str, str]]] = {
    "search/box/centred_forms.py": [
        ("centred", "t.value.lo + down(fall", "t.value.hi + down(fall"),
        ("centred", "total(_spread(t.gradient, *t.reach).lo)", "total(_spread(t.slope, *t.reach).lo)"),
        ("centred", "diagonal_range(t.hessian).lo - up(taken, 3)", "diagonal_range(t.hessian).lo"),
        ("centred", "jnp.maximum(-t.hessian.lo, t.hessian.hi)", "jnp.abs(t.hessian.hi)"),
        ("centred", "slope + curvature * reach / 2 - rounding", "slope - rounding"),
        (
            "centred",
            "jnp.minimum(one_way(t.slope.lo, above), one_way(-t.slope.hi, below))",
            "one_way(t.slope.lo, above)",
        ),
        ("centred", "jnp.maximum(t.hessian.hi - middle, middle - t.hessian.lo)", "0 * middle"),
        ("centred", "fall * (1 + margin) - doubt", "fall * (1 + margin)"),
        ("centred", "jnp.where(convex, bound, -jnp.inf)", "bound"),
        ("gradient", "t.slope.lo + down(total(low, 1), t.ulps)", "t.slope.lo"),
        ("gradient", "coupled.hi + up(high, 3)", "coupled.hi"),
        ("gradient", "jnp.where(coupled.hi > 0, low, high)", "high"),
    ],
    "search/quadratic/on_box.py": [
        ("semidefinite", "jnp.maximum(t.hessian.hi - hessian, hessian - t.hessian.lo)", "0 * hessian"),
        ("semidefinite", "blur = t.slope.hi - t.slope.lo + ", "blur = "),
        ("semidefinite", "(slope + turn / 2) * offset", "slope * offset"),
        ("semidefinite", "(slope + turn) * radius", "slope * radius"),
    ],
    "search/quadratic/cube.py": [
        ("cube", "up(rounding + q.slack, 8)", "up(rounding, 8)"),
        ("cube", " - jnp.abs(tangent) - shift / 2", " - jnp.abs(tangent)"),
        ("cube", " - jnp.abs(tangent) - shift / 2", " - shift / 2"),
        ("cube", "(q.slope - tangent) * u / 2 - ", "-"),
        ("cube", "jnp.sqrt(2 * room * found.compliance)", "jnp.sqrt(room * found.compliance)"),
    ],
    "search/relaxation/second_order.py": [
        ("springs", "2 * la.total(la.times(weight, doubt) ** 2) + ", ""),
        ("springs", "y / (length + doubt) / 2.1", "y"),
    ],
    "search/relaxation/envelopes.py": [
        ("mccormick", "-sign * a * b - 2", "0 * a - 2"),
        ("facets_of_a_curve", " + la.times(la.times(sag, reach), reach) / 2", ""),
        ("facets_of_a_curve", "jnp.maximum(ends[0], ends[1]) + bulge", "jnp.maximum(ends[0], ends[1])"),
        ("opaque", "la.total(la.times(doubt, radius), 1)", "0 * value.lo"),
        ("opaque", "jnp.where(rough.hi > 0.5, jnp.inf, ", "jnp.where(False, jnp.inf, "),
    ],
    "search/relaxation/relax.py": [
        ("curves", "offset += slope * constants[operands] - ", "offset += -"),
        ("curves", "down(floor + constant, 1)", "floor"),
    ],
    "search/taylor/lagrangian.py": [("models", "q.slack + (len(weights) + 2)", "(len(weights) + 2)")],
    "search/taylor/expander.py": [("models", "sum(sizes[2:], radius)", "0 * radius")],
    "search/qbb/underestimator.py": [
        ("simplex", "la.total(terms) - pull", "la.total(terms)"),
        ("simplex", "la.total(weights * pull) / 2", "la.total(weights * pull)"),
        ("simplex", "la.smallest(values, 1) - separation", "la.smallest(values, 1)"),
    ],
    "qp/certificate.py": [
        ("boxed", "(problem.q + la.vecmat(y, problem.rows), share", "(problem.q, share"),
        ("boxed", ", -y * side])", "])"),
        ("boxed", "for end in (low, high)]", "for end in (low, low)]"),
        ("boxed", "jnp.where(y[n:] > 0, problem.high[n:], problem.low[n:])", "problem.low[n:]"),
        ("tangent", "curved + q + la.vecmat(y, problem.rows)", "q + la.vecmat(y, problem.rows)"),
        ("tangent", "curved + q + la.vecmat(y, problem.rows)", "curved + q"),
        ("tangent", "(at.cost - at.curved / 2) - falls", "at.cost - falls"),
        ("tangent", "(at.cost - at.curved / 2) - falls", "(at.cost - at.curved / 2)"),
        ("tangent", "paid + share * jnp.abs(paid)", "share * jnp.abs(paid)"),
        ("tangent", "firmness * la.diagonal(problem.P)", "la.diagonal(problem.P)"),
        ("refined", "jnp.where((firmness > 0) | ~at.objective, bound, -jnp.inf)", "bound"),
        ("refined", "bound - lax.cond(unproved, price, lambda: jnp.zeros_like(bound))", "bound"),
    ],
    "concave/cone_bounds.py": [
        (
            "cone",
            "jnp.minimum(jax.vmap(problem.objective)(tips).min(), _at_apex(problem, cone))",
            "jax.vmap(problem.objective)(tips).min()",
        ),
        ("cone", "alpha * lengths", "lengths"),
        ("cone", "exits.rates * lengths", "exits.rates"),
        ("cone", "jnp.append(closes, True) & ", ""),
    ],
    "concave/tuy.py": [("minorant", "values[0] - la.total(slopes * points[0])", "values[0]")],
    "convex/cuts.py": [
        ("floor", "values - la.matvec(slopes, x) - 4", "values - 4"),
        ("floor", "jnp.where(self.capping, level, 0) - self.at(origin)", "-self.at(origin)"),
        ("floor", "bound + level - 2", "bound - 2"),
    ],
    "fractional/ratios.py": [("ratio", "floors += constants - 2", "floors += -2")],
    "fractional/dinkelbach.py": [
        ("ratio", "la.ratio(answer.floor, least_slope, answer.floor < 0, 0)", "jnp.minimum(answer.floor, 0)"),
        ("ratio", "least_slope, answer.floor < 0, 0)", "least_slope, True, 0)"),
    ],
}


def is_noticed(copy: Path, path: str, tests: str, term: str, rest: str) -> bool:
    source = copy / "jaxopt_global" / path
    text = source.read_text()
    if text.count(term) != 1:
        raise ValueError(f"{path} must hold {term!r} exactly once")
    source.write_text(text.replace(term, rest))
    file = f"tests/{Path(path).parts[0]}/test_bounds.py"
    command = [sys.executable, "-B", "-m", "pytest", "-n0", "-x", "-m", "", "-k", tests, file]
    ended = subprocess.run(
        command, cwd=copy, env=os.environ | {"PYTHONPATH": str(copy)}, capture_output=True, text=True
    )
    source.write_text(text)
    return "AssertionError" in ended.stdout  # any other error would only show that the copy is broken


def report(settings: dict[str, Any]) -> str:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name in ("jaxopt_global", "tests"):
            shutil.copytree(harness.ROOT / name, Path(folder, name), ignore=shutil.ignore_patterns("__pycache__"))
        shutil.copy(harness.ROOT / "pyproject.toml", folder)
        for path, drops in _DROPS.items():
            missed = [drop for drop in drops if not is_noticed(Path(folder), path, *drop)]
            print(path, *missed, sep="\n  ", flush=True)
            rows.append({"file": f"`{path}`", "terms dropped": len(drops), "not noticed": len(missed)})
    return harness.table(rows)
