"""The command's arguments."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

import jaxopt_global
from jaxopt_global.backend.interrupts import keeping_interrupts
from jaxopt_global.models.errors import LARGEST_SIZE

_EPILOG = """as a solver for AMPL and Pyomo:
  jaxopt-global FILE.nl -AMPL [KEY=VALUE ...]

exit codes:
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
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    main.add_argument("-v", "--version", action="version", version=f"%(prog)s {jaxopt_global.__version__}")
    commands = main.add_subparsers(required=True, metavar="COMMAND")

    sweep = commands.add_parser("sweep", help="solve a problem for many parameters")
    sweep.add_argument("config", type=Path, metavar="CONFIG.toml")
    sweep.add_argument(
        "-o", "--output", type=Path, metavar="FILE", help="a .csv or .npz file, in place of the config's"
    )
    sweep.add_argument("--plot", type=Path, metavar="FILE", help="also draw the results")
    sweep.add_argument("--checkpoint", type=Path, metavar="DIR", help="keep finished chunks here, and resume from them")
    sweep.add_argument("--distributed", action="store_true", help="join the other processes of a cluster job")
    sweep.set_defaults(command="sweep")

    about = f"solve a model with at most {LARGEST_SIZE} variables and rows together"
    solve = commands.add_parser("solve", help=about, description=about)
    solve.add_argument("file", type=Path, metavar="FILE", help="an .nl, .mps, .qps or .lp file, gzipped or not")
    solve.add_argument("--json", action="store_true", help="print JSON")
    solve.add_argument("--gap", type=float, help="absolute and relative tolerance (default: 1e-9; 1e-6 if nonlinear)")
    solve.add_argument("--max-steps", type=int, metavar="N")
    solve.add_argument("--time-limit", type=float, metavar="SECONDS", help="of a search, without its compilation")
    solve.add_argument("--nonconvex", action="store_true", help="solve an indefinite QP globally")
    solve.set_defaults(command="solve", distributed=False)

    for command in (sweep, solve):
        command.add_argument("--float32", action="store_true", help="single precision (default: double)")
        command.add_argument("--no-cache", action="store_true", help="do not keep compiled programs between runs")
    return main


def _options(words: list[str]) -> argparse.Namespace:
    if words[1:2] != ["-AMPL"]:
        return parser().parse_args(words)
    return argparse.Namespace(command="ampl", stub=words[0], settings=words[2:], no_cache=False, distributed=False)


@keeping_interrupts()
def main(arguments: Sequence[str] | None = None) -> int:
    options = _options(list(sys.argv[1:] if arguments is None else arguments))
    from jaxopt_global.cli.run import run  # JAX takes seconds to import, and Pyomo waits only five for the version

    return run(options, owns_process=arguments is None)
