"""The suite spends its time compiling, so it turns the slowest optimisers off. Tests of rounding turn LLVM's on."""

import atexit
import gc
import importlib.metadata
import os
import shutil
import tempfile

QUICK_COMPILATION = [
    "--xla_cpu_parallel_codegen_split_count=1",
    "--xla_backend_optimization_level=0",
    "--xla_disable_hlo_passes=while-loop-invariant-code-motion,while-loop-constant-sinking,simplify-while-loops,"
    "reshape-mover,hlo-verifier",
]
if importlib.metadata.version("jaxlib").startswith("0.10."):  # later versions lack this flag, and abort on it
    QUICK_COMPILATION.append("--xla_cpu_use_fusion_emitters=false")
# With JAX_PLATFORMS=cuda,cpu the suite tests a GPU, whose code stays optimised and whose memory its processes share.
if os.environ.setdefault("JAX_PLATFORMS", "cpu") == "cpu":
    os.environ.setdefault("XLA_FLAGS", " ".join(QUICK_COMPILATION))
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
# The workers inherit one folder of compiled stages, which is new for each run unless one is named.
if not os.environ.get("JAXOPT_GLOBAL_CACHE"):
    os.environ["JAXOPT_GLOBAL_CACHE"] = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, os.environ["JAXOPT_GLOBAL_CACHE"], ignore_errors=True)
gc.set_threshold(100_000, 50, 100)  # tracing makes many objects and few cycles

import jax  # noqa: E402
import pytest  # noqa: E402

jax.config.update("jax_enable_x64", True)
jax.devices()  # or a test of the command, if it came first, would set their number for all the others
pytest.register_assert_rewrite("tests.support")


@pytest.fixture(autouse=True, scope="module")
def _forget_compiled_programs():
    yield
    jax.clear_caches()
