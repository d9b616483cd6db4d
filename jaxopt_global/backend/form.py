"""A solve has one form for CPUs and one for accelerators. This says which of them is being traced."""

import os
from typing import Any

import jax

CPU, ACCELERATOR = "cpu", "accelerator"

_chosen = jax.make_user_context(None)  # a part of the keys of JAX's caches


def current_form() -> str:
    """Returns the form that was asked for, or else that of the default device."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return forced_form() or _form_for(getattr(device, "platform", device) or jax.default_backend())


def on_cpu() -> bool:
    return current_form() == CPU


def form_of(device: Any) -> str:
    """Returns the form that was asked for, or else that of this device."""
    return forced_form() or _form_for(device.platform)


def _form_for(platform: str) -> str:
    return CPU if platform == "cpu" else ACCELERATOR


def default_device() -> Any:
    """Returns the device on which JAX would put a new array."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=device)[0] if device is None or isinstance(device, str) else device


def forced_form() -> str | None:
    """Returns the form that `in_form` or the environment asks for on every platform, if there is one."""
    setting = os.environ.get("JAXOPT_GLOBAL_FORM", "").strip().lower()
    if setting not in ("", CPU, ACCELERATOR):
        raise ValueError(f"JAXOPT_GLOBAL_FORM must be {CPU} or {ACCELERATOR}, got {setting!r}")
    return _chosen.value or setting or None


def in_form(form: str) -> Any:
    """Returns a context in which whatever is traced takes that form, on any platform."""
    return _chosen(form)
