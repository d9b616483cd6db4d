"""The command's arguments, set-up and exit codes."""

import argparse
import contextlib
import os
import sys
from collections.abc import Sequence
from pathlib import Path

import jax

import jaxopt_global
from jaxopt_global.cli import cache, cluster, solve_command, sweep_command
from jaxopt_global.cli.errors import InputError
from jaxopt_global.kernels.waiting import Stranded, exit_now
from jaxopt_global.models.builder import LARGEST_SIZE, ModelError

_EXIT_CODES = """exit codes:
  0    every problem was solved
  1    the run finished, but some problem has a status other than OPTIMAL or LOCAL
  2    bad arguments or input
  3    a file could not be written
  4    another process of the cluster job failed
  130  interrupted; a sweep with a checkpoint resumes"""


def parser() -> argparse.ArgumentParser:
    main = argparse.ArgumentParser(
        prog="jaxopt-global",
        description="Proved global optima.",
        epilog=_EXIT_CODES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    main.add_argument("--version", action="version", version=f"%(prog)s {jaxopt_global.__version__}")
    commands = main.add_subparsers(required=True, metavar="COMMAND")

    sweep = commands.add_parser("sweep", help="solve a problem for many parameters")
    sweep.add_argument("config", type=Path, metavar="CONFIG.toml")
    sweep.add_argument(
        "-o", "--output", type=Path, metavar="FILE", help="a .csv or .npz file, in place of the config's"
    )
    sweep.add_argument("--plot", type=Path, metavar="FILE", help="also draw the results")
    sweep.add_argument("--checkpoint", type=Path, metavar="DIR", help="keep finished chunks here, and resume from them")
    sweep.add_argument("--distributed", action="store_true", help="join the other processes of a cluster job")
    sweep.set_defaults(run=sweep_command.run)

    about = f"solve a continuous model with at most {LARGEST_SIZE} variables and rows together"
    solve = commands.add_parser("solve", help=about, description=about)
    solve.add_argument("file", type=Path, metavar="FILE", help="an .nl, .mps, .qps or .lp file, gzipped or not")
    solve.add_argument("--json", action="store_true", help="print JSON")
    solve.add_argument("--gap", type=float, help="absolute and relative tolerance (default: 1e-9; 1e-6 for .nl)")
    solve.add_argument("--max-steps", type=int, metavar="N")
    solve.add_argument("--nonconvex", action="store_true", help="solve an indefinite QP globally")
    solve.set_defaults(run=solve_command.run, distributed=False)

    for command in (sweep, solve):
        command.add_argument("--float32", action="store_true", help="single precision (default: double)")
        command.add_argument("--no-cache", action="store_true", help="do not keep compiled programs between runs")
    return main


def _configure_jax(options: argparse.Namespace) -> None:
    """Whatever the environment already sets is left alone."""
    cache.configure(not options.no_cache)
    if "JAX_NUM_CPU_DEVICES" not in os.environ and "device_count" not in os.environ.get("XLA_FLAGS", ""):
        with contextlib.suppress(RuntimeError):  # called from a program that has already started JAX
            jax.config.update(
                "jax_num_cpu_devices",
                len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1,
            )
    if options.distributed:
        cluster.join()


def main(arguments: Sequence[str] | None = None) -> int:
    options = parser().parse_args(arguments)
    code = _run(options)
    # An orderly exit would wait for the work that was interrupted, or for the other processes.
    if arguments is None and (code == 130 or (code > 1 and options.distributed)):
        exit_now(code)
    return code


def _run(options: argparse.Namespace) -> int:
    try:
        _configure_jax(options)
        with cache.repairing():
            return 0 if options.run(options) else 1
    except KeyboardInterrupt:
        return _fail("interrupted", 130)
    except (InputError, ModelError) as error:
        return _fail(str(error), 2)
    except OSError as error:
        return _fail(f"cannot write{f' {error.filename}' if error.filename else ''}: {error.strerror or error}", 3)
    except Stranded as error:
        return _fail(str(error), 4)
    except MemoryError:
        return _fail("out of memory; use fewer instances, or a smaller chunk_size", 2)
    except Exception as error:  # from tracing the problem, or from a checkpoint of another one
        return _fail(f"{type(error).__name__}: {error}", 2)


def _fail(message: str, code: int) -> int:
    print(f"jaxopt-global: {message}", file=sys.stderr)
    return code
