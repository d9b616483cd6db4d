"""Sets JAX up, runs a command, and turns what went wrong into an exit code."""

import argparse
import sys

import jax

from jaxopt_global.backend.waiting import Stranded, exit_now
from jaxopt_global.cli import ampl, cluster, solve_command, sweep_command
from jaxopt_global.cli.errors import InputError
from jaxopt_global.models.errors import ModelError
from jaxopt_global.solve import store

_COMMANDS = {"sweep": sweep_command.run, "solve": solve_command.run, "ampl": ampl.run}


def run(options: argparse.Namespace, owns_process: bool) -> int:
    code = _exit_code(options)
    # An orderly exit would wait for the work that was interrupted, or for the other processes.
    if owns_process and (code == 130 or (code > 1 and options.distributed)):
        exit_now(code)
    return code


def _configure_jax(options: argparse.Namespace) -> None:
    if options.no_cache:
        jax.config.update("jax_enable_compilation_cache", False)
    if options.distributed:
        cluster.join()


def _exit_code(options: argparse.Namespace) -> int:
    try:
        _configure_jax(options)
        with store.kept(not options.no_cache):
            return 0 if _COMMANDS[options.command](options) else 1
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
