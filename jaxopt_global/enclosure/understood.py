"""What the rules understand of an equation. Anything else is refused, since a guess could give a false bound."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy import special

from jaxopt_global.enclosure.refusal import UnsupportedOperation
from jaxopt_global.jaxpr import insides
from jaxopt_global.jaxpr.digest import Program
from jaxopt_global.jaxpr.insides import JaxprEqn
from jaxopt_global.jaxpr.pinning import is_level, pinned

# These say where and how a result is computed or stored, never what it is.
_WITHOUT_EFFECT = {
    *("sharding", "out_sharding", "layout", "context_mesh", "unconstrained_dims", "devices", "srcs", "copy_semantics"),
    *("weak_type", "indices_are_sorted", "unique_indices", "is_stable", "unroll", "branches_platforms", "name"),
}
_SCATTER = "update_jaxpr update_consts dimension_numbers mode"
_WINDOW = "window_dimensions window_strides padding base_dilation window_dilation"
_READ = {
    "broadcast_in_dim": "shape broadcast_dimensions",
    "slice": "start_indices limit_indices strides",
    "reshape": "new_sizes dimensions",
    "transpose": "permutation",
    "concatenate": "dimension",
    "split": "sizes axis",
    "tile": "reps",
    "pad": "padding_config",
    "dynamic_slice": "slice_sizes",
    "gather": "dimension_numbers slice_sizes mode fill_value",
    "convert_element_type": "new_dtype",
    "integer_pow": "y",
    "round": "rounding_method",
    "mul": "out_dtype",
    "dot_general": "dimension_numbers precision preferred_element_type",
    "sort": "dimension num_keys",
    "conj": "input_dtype",
    "fft": "fft_type fft_lengths",
    "conv_general_dilated": "window_strides padding lhs_dilation rhs_dilation dimension_numbers feature_group_count "
    "batch_group_count precision preferred_element_type",
    "triangular_solve": "left_side lower transpose_a conjugate_a unit_diagonal",
    "eigh": "lower sort_eigenvalues algorithm",
    "custom_linear_solve": "const_lengths jaxprs",
    "cond": "branches",
    "while": "cond_jaxpr cond_nconsts body_jaxpr body_nconsts",
    "scan": "jaxpr length reverse num_consts num_carry ft_in ft_out",
    **dict.fromkeys(["squeeze", "rev"], "dimensions"),
    **dict.fromkeys(["argmax", "argmin"], "axes index_dtype"),
    **dict.fromkeys([f"reduce_window_{kind}" for kind in ("sum", "max", "min")], _WINDOW),
    **dict.fromkeys(["stack", "unstack"], "axis"),
    **dict.fromkeys(["pvary", *(f"reduce_{kind}" for kind in "sum prod max min and or".split())], "axes"),
    **dict.fromkeys(["cumsum", "cumprod", "cummax", "cummin"], "axis reverse"),
    **dict.fromkeys(["scatter", *(f"scatter-{kind}" for kind in "add sub mul min max".split())], _SCATTER),
}
# Functions of JAX whose results do not depend on a choice that they make.
ANY_PIVOTS_DO = ("_solve", "solve", "_det", "_slogdet_lu", "slogdet")
ANY_SHIFT_DOES = ("logsumexp", "softmax", "_softmax", "_softmax_deprecated", "log_softmax")
_SPECIAL = {"ndtr": 1, "log_ndtr": 1, "ndtri": 1, "betaln": 2}  # with their numbers of operands
BITWISE_OR_TRUNCATING = ("and", "or", "xor", "not", "reduce_and", "reduce_or", "div", "rem", "pow")


def check(eqn: JaxprEqn, complex_too: bool = False) -> None:
    """Refuses a parameter that is set but that no rule reads, and a type that the rules do not describe."""
    name = eqn.primitive.name
    if name in insides.CALLS:
        return
    known = _WITHOUT_EFFECT.union(_READ.get(name, "").split())
    for key, setting in eqn.params.items():
        if isinstance(setting, jax.lax.AccuracyMode):  # unlike a tolerance, it allows no more error than the default
            continue
        if setting is not None and (key not in known or (key == "precision" and not is_level(setting))):
            raise UnsupportedOperation(name, f" with {key}={setting}")
    if name in ("scan", "while", "cond"):  # their bodies are checked as they run
        return
    for dtype in map(insides.dtype_of, eqn.outvars):
        whole = jnp.issubdtype(dtype, jnp.integer) and name not in BITWISE_OR_TRUNCATING
        if not (whole or dtype in (bool, jnp.float32, jnp.float64) or (complex_too and dtype.kind == "c")):
            raise UnsupportedOperation(name, f" on {dtype}")


def stands_for(call: JaxprEqn, function: Callable[..., Any]) -> bool:
    """Whether a `jit` is that function of JAX's, by its program. A wrapper or a derivative can bear its name too."""
    body = call.params["jaxpr"]
    if insides.source_name(body).strip("_") != function.__name__:
        return False
    try:
        fresh = pinned(jax.make_jaxpr(function)(*(atom.aval for atom in call.invars))).eqns
    except (TypeError, ValueError):  # `vmap` has given the operands shapes that the function does not take
        return False
    return len(fresh) == 1 and "jaxpr" in fresh[0].params and Program(fresh[0].params["jaxpr"], {}) == Program(body, {})


def is_search(eqn: JaxprEqn) -> bool:
    """Whether it is `jnp.searchsorted` itself, and no wrapper of it."""

    def is_named(closed: Any) -> bool:
        return insides.source_name(closed) == "searchsorted" and insides.is_from_jax(closed)

    if not (eqn.primitive.name == "jit" and len(eqn.invars) == 2 and is_named(eqn.params["jaxpr"])):
        return False
    return not any(
        is_named(body) for inner in insides.equations(eqn.params["jaxpr"]) for body in insides.sub_programs(inner)
    )


def special_function(call: JaxprEqn) -> str | None:
    """The name of the special function that a call stands for, if JAX writes it as a long approximation.

    Its steps are compared with those of a fresh one, apart from the broadcasts that `vmap` adds.
    """
    body = call.params[insides.CALLS[call.primitive.name]]
    name = insides.source_name(body).removeprefix("_")
    if name not in _SPECIAL or len(call.invars) != _SPECIAL[name] or len(call.outvars) != 1:
        return None
    types = [insides.type_of(atom) for atom in (*call.invars, *call.outvars)]
    if any(t.shape not in ((), types[-1].shape) or t.dtype not in (jnp.float32, jnp.float64) for t in types):
        return None
    return name if _steps(body) == _steps(jax.make_jaxpr(getattr(special, name))(*types[:-1])) else None


def _steps(closed: object) -> list[str]:
    names = (eqn.primitive.name for eqn in insides.equations(closed))
    return [name for name in names if name not in (*insides.CALLS, "broadcast_in_dim", "convert_element_type")]
