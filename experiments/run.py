"""Reruns the experiments, each in a fresh process on one core, and writes their tables and plots into `docs/`."""

import argparse
import importlib
import os
import subprocess
import sys
from pathlib import Path

EXPERIMENTS = {
    "box_sweeps": "benchmarks.sweeps:box",
    "constrained_sweeps": "benchmarks.sweeps:constrained",
    "concave_sweeps": "benchmarks.sweeps:concave",
    "programs": "benchmarks.real_programs:report",
    "programs_beside_maingo": "benchmarks.real_programs:beside_maingo",
    "data_size": "benchmarks.real_programs:data_size",
    "bayesian_optimisation": "applications.bayesian_optimisation:report",
    "ode_fits": "applications.ode_fits:report",
    "box_set": "benchmarks.problem_sets:box",
    "constrained_set": "benchmarks.problem_sets:constrained",
    "qbb": "benchmarks.problem_sets:qbb",
    "dense_qp": "benchmarks.quadratic:dense",
    "maros_meszaros": "benchmarks.quadratic:maros_meszaros",
    "gradients": "benchmarks.gradients:cost",
    "learning": "applications.learning:report",
    "semi_infinite_set": "benchmarks.printed_cases:semi_infinite",
    "fractional_set": "benchmarks.printed_cases:fractional",
    "dc_set": "benchmarks.printed_cases:concave_and_reverse",
    "minimax": "applications.minimax:report",
    "power_control": "applications.power_control:report",
    "blending": "applications.blending:report",
    "dca": "benchmarks.dca:report",
    "scaling": "benchmarks.scaling:cost",
    "million": "benchmarks.scaling:million",
    "large_files": "benchmarks.responsiveness:large_files",
    "interrupts": "benchmarks.responsiveness:interrupts",
    "multistart": "benchmarks.multistart:report",
    "soundness": "searches.soundness:report",
    "soundness_of_models": "searches.soundness:report_on_models",
    "against_jax": "searches.against_jax:report",
    "against_models": "searches.against_models:report",
    "against_differences": "searches.against_differences:report",
}


def run_here(name: str, page: Path) -> None:
    from experiments import harness

    module, function = EXPERIMENTS[name].split(":")
    text = getattr(importlib.import_module(f"experiments.{module}"), function)(harness.settings(name))
    print(text)
    harness.publish(name, text, harness.settings(name).get("peers", []), page)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"default: all of {', '.join(EXPERIMENTS)}")
    parser.add_argument("--device", default="cpu", choices=["cpu", "cuda", "tpu"])
    parser.add_argument("--precision", default="float64", choices=["float64", "float32"])
    parser.add_argument("--core", type=int, help="the CPU core to run on")
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := set(options.names) - set(EXPERIMENTS):
        parser.error(f"unknown experiments: {', '.join(sorted(unknown))}")
    suffix = (
        "" if (options.device, options.precision) == ("cpu", "float64") else f"_{options.device}_{options.precision}"
    )
    if options.here:
        run_here(options.names[0], Path(__file__).parents[1] / "docs" / f"benchmarks{suffix}.md")
        return 0
    environment = os.environ | {
        "JAX_PLATFORMS": options.device,
        "JAX_ENABLE_X64": str(int(options.precision == "float64")),
    }
    environment |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "JAX_ENABLE_COMPILATION_CACHE": "0"}
    if hasattr(os, "sched_setaffinity"):
        environment["EXPERIMENT_CORES"] = ",".join(map(str, sorted(os.sched_getaffinity(0))))
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0)) if options.core is None else options.core})
    command = [
        sys.executable,
        "-m",
        "experiments.run",
        "--here",
        "--device",
        options.device,
        "--precision",
        options.precision,
    ]
    failed = [
        name for name in options.names or EXPERIMENTS if subprocess.run([*command, name], env=environment).returncode
    ]
    if failed:
        print("failed:", *failed, file=sys.stderr)
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
