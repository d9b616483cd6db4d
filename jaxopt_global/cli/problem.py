"""The function or the model that a sweep's config names."""

import importlib
import importlib.util
import inspect
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxopt_global.cli.config import Config
from jaxopt_global.cli.errors import InputError, suggestion, users_code
from jaxopt_global.models.from_pyomo import from_pyomo, is_pyomo_model
from jaxopt_global.models.model import Model


class Swept(NamedTuple):
    solve: Callable[[dict[str, Any]], Any]  # for one row of parameters
    names: list[str]
    required: list[str]


def load_problem(config: Config) -> Swept:
    found = _named(config)
    found = from_pyomo(found) if is_pyomo_model(found) else found
    if isinstance(found, Model):
        if not found.parameters:
            raise InputError(f"{config.problem} has no parameters; declare them as Param(mutable=True)")
        required = [name for name, default in found.parameters.items() if default is None]
        return Swept(found.solve, [*found.indexed, *found.parameters], required)
    arguments = inspect.signature(found).parameters.values()
    named = [p for p in arguments if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    return Swept(lambda row: found(**row), [p.name for p in named], [p.name for p in named if p.default is p.empty])


def _named(config: Config) -> Any:
    """`FILE.py:name` or `module:name`."""
    source, _, name = config.problem.rpartition(":")
    if not source:
        raise InputError(f"problem must be 'FILE.py:function' or 'module:function', got '{config.problem}'")
    path = config.folder / source
    sys.path.insert(0, str((path.parent if source.endswith(".py") else config.folder).resolve()))
    if source.endswith(".py"):
        spec = importlib.util.spec_from_file_location(f"_problem_{path.stem}", path)
        if spec is None or spec.loader is None or not path.is_file():
            raise InputError(f"the problem's file {path} does not exist")
        module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
        with users_code():
            spec.loader.exec_module(module)
    else:
        with users_code():
            module = importlib.import_module(source)
    offered = {
        key: value
        for key, value in vars(module).items()
        if (callable(value) or isinstance(value, Model) or is_pyomo_model(value)) and not key.startswith("__")
    }
    if name not in offered:
        raise InputError(f"{source} has no function '{name}', nor such a model; {suggestion(name, offered)}")
    return offered[name]
