"""What the rules understand of an equation. Anything else is refused, since a guess could give a false bound."""

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn

from jaxopt_global.kernels import compat

# These say where and how a result is computed or stored, never what it is.
_WITHOUT_EFFECT = {
    *("sharding", "out_sharding", "layout", "context_mesh", "unconstrained_dims", "devices", "srcs", "copy_semantics"),
    *("weak_type", "indices_are_sorted", "unique_indices", "is_stable", "unroll", "branches_platforms", "name"),
}
_SCATTER = "update_jaxpr update_consts dimension_numbers mode"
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
    "cond": "branches",
    "while": "cond_jaxpr cond_nconsts body_jaxpr body_nconsts",
    "scan": "jaxpr length reverse num_consts num_carry ft_in ft_out",
    **dict.fromkeys(["squeeze", "rev"], "dimensions"),
    **dict.fromkeys(["stack", "unstack"], "axis"),
    **dict.fromkeys(["pvary", *(f"reduce_{kind}" for kind in "sum prod max min and or".split())], "axes"),
    **dict.fromkeys(["cumsum", "cumprod", "cummax", "cummin"], "axis reverse"),
    **dict.fromkeys(["scatter", *(f"scatter-{kind}" for kind in "add sub mul min max".split())], _SCATTER),
}
_BITWISE_OR_TRUNCATING = ("and", "or", "xor", "not", "reduce_and", "reduce_or", "div", "rem", "pow")


class UnsupportedOperation(NotImplementedError, TypeError, ValueError):
    """The function applies to its variables an operation that has no enclosure."""

    def __init__(self, name: str, detail: str = "") -> None:
        super().__init__(
            f"cannot enclose the operation '{name}'{detail}. docs/enclosures.md lists the supported operations; "
            "any operation may be applied to values that do not depend on the variables."
        )


def check(eqn: JaxprEqn) -> None:
    """Refuses a parameter that is set but that no rule reads, and a type that the rules do not describe."""
    name = eqn.primitive.name
    if name in compat.CALLS:
        return
    known = _WITHOUT_EFFECT.union(_READ.get(name, "").split())
    for key, setting in eqn.params.items():
        if setting is not None and (key not in known or (key == "precision" and not _keeps_its_type(setting))):
            raise UnsupportedOperation(name, f" with {key}={setting}")
    if name in ("scan", "while", "cond"):  # their bodies are checked as they run
        return
    for dtype in map(compat.dtype_of, eqn.outvars):
        whole = jnp.issubdtype(dtype, jnp.integer) and name not in _BITWISE_OR_TRUNCATING
        if not (whole or dtype in (bool, jnp.float32, jnp.float64)):
            raise UnsupportedOperation(name, f" on {dtype}")


def _keeps_its_type(precision: object) -> bool:
    """A dot algorithm, unlike a level of precision, converts its operands to a type of its own."""
    levels = precision if isinstance(precision, tuple) else (precision,)
    return all(isinstance(level, jax.lax.Precision) for level in levels)
