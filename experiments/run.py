"""Reruns the experiments, each in a fresh process, and writes their tables and plots into `docs/`.

On a CPU each is pinned to one core.
"""

import argparse
import importlib
import os
import subprocess
import sys
from pathlib import Path

EXPERIMENTS = {
    "box_sweeps": "benchmarks.sweeps:box",
    "grid_sweeps": "benchmarks.sweeps:grids",
    "growing_grids": "benchmarks.sweeps:growing_grids",
    "constrained_sweeps": "benchmarks.sweeps:constrained",
    "concave_sweeps": "benchmarks.sweeps:concave",
    "programs": "benchmarks.real_programs:report",
    "programs_beside_maingo": "benchmarks.real_programs:beside_maingo",
    "data_size": "benchmarks.real_programs:data_size",
    "bayesian_optimisation": "applications.bayesian_optimisation:report",
    "ode_fits": "applications.ode_fits:report",
    "acas_xu": "benchmarks.networks:acas_xu",
    "deep_networks": "benchmarks.networks:deep",
    "first_runs": "benchmarks.first_runs:report",
    "first_runs_on_the_newest_jax": "benchmarks.first_runs:report",
    "first_runs_of_programs": "benchmarks.first_runs:of_programs",
    "first_answers": "benchmarks.first_answers:report",
    "cost_of_sharing": "benchmarks.first_answers:cost_of_sharing",
    "many_shapes": "benchmarks.many_shapes:report",
    "whole_sets": "benchmarks.whole_sets:report",
    "box_set": "benchmarks.problem_sets:box",
    "constrained_set": "benchmarks.problem_sets:constrained",
    "box_qps": "benchmarks.harder:box_qps",
    "minlplib": "benchmarks.harder:minlplib",
    "minlplib_integer": "benchmarks.harder:minlplib_integer",
    "process_design": "applications.process_design:report",
    "all_roots": "applications.all_roots:report",
    "early_points": "benchmarks.harder:early_points",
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
    "million": "benchmarks.large_batches:million",
    "cores": "benchmarks.large_batches:cores",
    "large_files": "benchmarks.responsiveness:large_files",
    "interrupts": "benchmarks.responsiveness:interrupts",
    "multistart": "benchmarks.multistart:report",
    "soundness": "searches.soundness:report",
    "soundness_of_programs": "searches.soundness:report_on_programs",
    "soundness_of_models": "searches.soundness:report_on_models",
    "soundness_of_larger": "searches.soundness:report_on_larger",
    "soundness_of_integers": "searches.soundness:report_on_integers",
    "soundness_of_points": "searches.all_points:report",
    "soundness_at_poles": "searches.all_points:report_at_poles",
    "soundness_of_groups": "searches.soundness:report_on_groups",
    "soundness_of_accelerators": "searches.soundness:report_on_accelerators",
    "soundness_of_accelerator_groups": "searches.soundness:report_on_accelerator_groups",
    "against_jax": "searches.against_jax:report",
    "against_models": "searches.against_models:report",
    "layered": "searches.layered:report",
    "claims": "searches.claims:report",
    "against_pyomo": "searches.against_pyomo:report",
    "against_differences": "searches.against_differences:report",
    "dropped_terms": "searches.dropped_terms:report",
    "at_ties": "searches.at_ties:report",
    "rounding": "accelerators.rounding:report",
    "throughput": "accelerators.throughput:report",
    "launches": "accelerators.launches:report",
    "entry_points": "accelerators.entry_points:report",
}
# This pass of LLVM's can take exponential time on the form for accelerators, compiled for a CPU.
WITHOUT_CHECKSUM_PASS = "--xla_backend_extra_options=-disable-loop-idiom-hashrecognize"

# Otherwise each process takes a thread on every core for NumPy, and three quarters of a GPU's memory.
SHARING_A_MACHINE = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}


def run_here(name: str, page: Path) -> None:
    from experiments import harness

    module, function = EXPERIMENTS[name].split(":")
    text = getattr(importlib.import_module(f"experiments.{module}"), function)(harness.settings(name))
    print(text)
    harness.publish(name, text, harness.settings(name).get("peers", []), page)


def _page(name: str, variant: list[str]) -> Path:
    """The manual records runs on a CPU in float64. Others get a page of their own."""
    root = Path(__file__).parents[1]
    if variant != ["cpu", "float64"]:
        (root / "results").mkdir(exist_ok=True)
        return root / "results" / f"benchmarks_{'_'.join(variant)}.md"
    pages = (page for page in root.glob("docs/**/*.md") if f"<!-- {name} -->" in page.read_text())
    return next(pages, root / "docs" / "benchmarks.md")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"default: all of {', '.join(EXPERIMENTS)}")
    parser.add_argument("--device", default="cpu", choices=["cpu", "cuda", "tpu"])
    parser.add_argument("--precision", default="float64", choices=["float64", "float32"])
    parser.add_argument("--accelerator-form", action="store_true", help="run the code for GPUs, even on a CPU")
    parser.add_argument("--core", type=int, help="the CPU core to run on")
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := set(options.names) - set(EXPERIMENTS):
        parser.error(f"unknown experiments: {', '.join(sorted(unknown))}")
    variant = [options.device, *["accelerator"] * options.accelerator_form, options.precision]
    if options.here:
        run_here(options.names[0], _page(options.names[0], variant))
        return 0
    environment = os.environ | {
        "JAX_PLATFORMS": options.device,
        "JAX_ENABLE_X64": str(int(options.precision == "float64")),
    }
    environment |= SHARING_A_MACHINE | {"JAX_ENABLE_COMPILATION_CACHE": "0", "JAXOPT_GLOBAL_CACHE": "0"}
    environment |= {"JAXOPT_GLOBAL_FORM": "accelerator"} if options.accelerator_form else {}
    if options.accelerator_form or any("accelerator" in name for name in options.names or EXPERIMENTS):
        environment["XLA_FLAGS"] = f"{environment.get('XLA_FLAGS', '')} {WITHOUT_CHECKSUM_PASS}"
    if hasattr(os, "sched_setaffinity") and options.device == "cpu":
        environment["EXPERIMENT_CORES"] = ",".join(map(str, sorted(os.sched_getaffinity(0))))
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0)) if options.core is None else options.core})
    command = [sys.executable, "-m", "experiments.run", "--here", "--device", options.device]
    command += ["--precision", options.precision, *["--accelerator-form"] * options.accelerator_form]
    failed = [
        name for name in options.names or EXPERIMENTS if subprocess.run([*command, name], env=environment).returncode
    ]
    if failed:
        print("failed:", *failed, file=sys.stderr)
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
