"""Compiled stages are kept on disk and in memory, within limits, and no entry serves another program."""

import contextlib
import dataclasses
import os
import pickle
import re
import stat
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import Primitive

import jaxopt_global as jg
from jaxopt_global.solve import executables, recent, store, watch
from jaxopt_global.solve.arguments import signature
from jaxopt_global.solve.keys import key_of, surroundings
from tests.support import python

slow = pytest.mark.slow


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXOPT_GLOBAL_CACHE", str(tmp_path / "cache"))
    jax.clear_caches()
    return tmp_path / "cache"


@contextlib.contextmanager
def traced_stages():
    """Lists the stages that are traced, after forgetting all that is in memory."""
    names, lower = [], executables._lowered
    jax.clear_caches()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(executables, "_lowered", lambda *args: names.append(args[0].function.__name__) or lower(*args))
        yield names


def solve_lp():
    assert jg.solve_lp([1.0, -2.0], lb=0, ub=1).value == -2


def test_the_folder_follows_the_variable_then_jax_then_the_home(monkeypatch, tmp_path):
    def folder_with(variable, of_jax=None, is_on=True):
        monkeypatch.setenv("JAXOPT_GLOBAL_CACHE", variable)
        with (
            executables.with_setting("jax_compilation_cache_dir", of_jax),
            executables.with_setting("jax_enable_compilation_cache", is_on),
        ):
            return store.folder()

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert folder_with("") == folder_with("", "gs://bucket") == tmp_path / "jaxopt_global"
    assert folder_with("", str(tmp_path / "jax")) == tmp_path / "jax" / "jaxopt_global"
    assert folder_with(str(tmp_path / "own"), "elsewhere", is_on=False) == tmp_path / "own"
    assert folder_with("0") is folder_with("", is_on=False) is None


def test_an_entry_is_private_and_is_replaced_if_it_is_damaged_or_open_to_others(folder):
    solve_lp()
    (entry,) = folder.iterdir()
    assert [stat.S_IMODE(path.stat().st_mode) for path in (folder, entry)] == [0o700, 0o600]

    def with_foreign_code():
        results, (_, *trees) = pickle.loads(store.load(entry))
        store.save(entry, pickle.dumps((results, (b"not for this machine", *trees))))

    for spoil in (lambda: entry.write_bytes(entry.read_bytes()[:-9]), lambda: entry.chmod(0o666), with_foreign_code):
        spoil()
        with traced_stages() as names:
            solve_lp()
        assert len(names) == 1
    with traced_stages() as names:
        solve_lp()
    assert not names


def test_a_folder_that_cannot_be_made_costs_only_the_entries(folder):
    folder.write_text("a file")
    solve_lp()
    assert folder.read_text() == "a file"


def test_the_entries_that_were_used_last_stay_and_so_do_other_files(folder, monkeypatch):
    monkeypatch.setattr(store, "MOST_BYTES", 3500)
    paths = [store.entry("stage", key) for key in "abcd"]
    for age, path in enumerate(paths[:3]):
        store.save(path, bytes(1000))
        os.utime(path, (age, age))
    (folder / "notes.txt").write_bytes(bytes(9000))
    assert store.load(paths[0]) == bytes(1000)
    store.save(paths[3], bytes(1000))
    assert set(folder.iterdir()) == {paths[0], paths[2], paths[3], folder / "notes.txt"}


def test_memory_keeps_only_what_was_used_last():
    kept = recent.Recent()
    for k in range(200):
        kept(str, k, weight=recent.HEAVY), kept(str, "in use")
    assert kept.find(str, "in use") and kept.find(str, 199)
    assert sum(kept.find(str, k) is not None for k in range(200)) < 64


def key_for(fun, *args):
    return key_of(jax.tree.structure(jg.make_problem(fun, [0.0, 0], [1.0, 1], args=args)))


def with_slope(factor):
    function = jax.custom_jvp(lambda x: x.sum())
    function.defjvp(lambda x, dot: (x[0].sum(), factor * dot[0].sum()))
    return function


def with_one_seed(seed):
    keys = jax.vmap(jax.random.key)(jnp.arange(2000).at[1000].set(seed))
    return jax.jit(lambda x: x[0] * jax.random.normal(keys[1000]))


def with_generator(is_partitionable):
    def function(x):
        with jax.threefry_partitionable(bool(is_partitionable)):
            return x @ jax.random.normal(jax.random.key(0), (2,))

    return function


def test_functions_that_differ_in_anything_but_their_data_have_different_keys():
    makers = [
        lambda k: lambda x: x[0] + 0.1 * k,
        lambda k: lambda x: x[0] ** (k + 2),
        lambda k: lambda x: x[np.array([k, 0])].sum(),
        lambda k: lambda x: jax.lax.fori_loop(0, 3 + k, lambda _, a: jnp.sin(a), x[0]),
        lambda k: jax.jit(lambda x: x @ np.array([1.0, k])),
        lambda k: lambda x: jnp.cumsum(x[::-1] if k else x)[0] * 2,
        lambda k: lambda x: jax.lax.reduce(x, 0.0, (lambda a, b: a - b) if k else (lambda a, b: b - a), (0,)),
        with_slope,
        with_one_seed,
        with_generator,
    ]
    keys = [key_for(make(k)) for make in makers for k in (0, 1)]
    assert None not in keys and len(set(keys)) == len(keys)
    assert keys == [key_for(make(k)) for make in makers for k in (0, 1)]
    assert key_for(jnp.dot, np.ones(2)) == key_for(jnp.dot, np.zeros(2))


def test_code_that_could_change_unseen_has_no_key():
    @dataclasses.dataclass(frozen=True)
    class Own(jg.BranchAndBound):
        pass

    foreign = Primitive("sin")
    foreign.def_abstract_eval(lambda x: x)
    mapped = jax.custom_batching.sequential_vmap(lambda x: x.sum())
    functions = [lambda x: foreign.bind(x[0]), lambda x: jax.debug.print("{}", x) or x[0], mapped]
    assert key_of(jg.BranchAndBound()) and [key_of(Own()), *map(key_for, functions)] == [None] * 4


def test_code_that_only_bears_a_known_name_has_no_key():
    space = {}
    exec("import jaxopt_global as jg\nclass Own(jg.BranchAndBound): pass", space)
    unknown = [space["Own"](), type("Own", (jg.BranchAndBound,), {})(), jax.vmap(jnp.sort)]
    assert list(map(key_of, unknown)) == [None] * 3


def test_stages_of_one_text_are_told_apart_by_their_arguments_and_constants(folder):
    def run(function):
        stage = executables.Stage(function, (), (jax.devices()[0],), None)
        leaves, tree = jax.tree.flatten((np.float32(1), np.float32(2)))
        return executables.executable(stage, signature(leaves, tree)).compiled.result()(*leaves)[0]

    assert [run(lambda *pair, k=k: -pair[k]) for k in (0, 1)] == [-1, -2]
    assert [run(lambda a, _, k=k: (a * (np.arange(2000) + k)).max()) for k in (0, 1)] == [1999, 2000]
    assert len(list(folder.iterdir())) == 4


def test_a_loaded_stage_keeps_its_wide_constants_where_x64_is_off(folder):
    weights = np.full(300, 1 + 2.0**-30)

    def total(p):
        with jax.enable_x64(True):
            return jax.jit(lambda p: (p * weights - p).sum())(p.astype(float)).astype(np.float32)

    for is_loaded in (False, True):
        with jax.enable_x64(False), traced_stages() as names:
            assert jg.sweep(total, np.ones(1, np.float32)) == 300 * 2.0**-30
        assert bool(names) != is_loaded


def test_the_results_of_a_loaded_stage_can_be_differentiated(folder):
    for is_loaded in (False, True):
        with traced_stages() as names:
            slopes = jax.grad(lambda c: jg.solve_lp(c, lb=0, ub=1).value)(jnp.array([1.0, -2.0]))
        assert slopes.tolist() == [0, 1] and bool(names) != is_loaded


def test_the_settings_of_jax_are_a_part_of_every_key():
    usual = key_of(surroundings(jax.devices()))
    with jax.log_compiles():
        assert key_of(surroundings(jax.devices())) == usual
    for setting in (jax.enable_x64(False), jax.threefry_partitionable(False), jax.default_matmul_precision("high")):
        with setting:
            assert key_of(surroundings(jax.devices())) != usual


@slow
def test_a_solver_of_the_users_is_found_by_its_program_and_may_be_edited(folder):
    def solver(step):
        @dataclasses.dataclass(frozen=True)
        class Jump(jg.Solver):
            def init(self, problem):
                x, zero = problem.lower + step, jnp.int32(0)
                return jg.State(x=x, value=x[0], bound=x[0] - jnp.inf, status=zero + jg.Status.LOCAL, steps=zero)

            def step(self, problem, state):
                return state

            polish = False

        return Jump()

    counts = []
    for step in (0.25, 0.25, 0.5):
        jax.clear_caches()
        assert jg.minimize(lambda x: 0 * x, 0.0, 1.0, solver=solver(step)).x == step
        counts.append(len(list(folder.iterdir())))
    assert counts[0] == counts[1] < counts[2]


_JOBS = """
import jax.numpy as jnp
from jaxopt_global.solve import executables, task
lower, whole = executables._lowered, task.Task.__call__
executables._lowered = lambda *args: print("traced", args[0].function.__name__) or lower(*args)
task.Task.__call__ = lambda *args: print("traced everything") or whole(*args)
shift = int(sys.argv[1])

def formula(p):
    return jg.minimize(lambda x: (x - p) ** 2 + shift, -3.0, 3.0)

def program(p):
    fun = lambda x: jnp.linalg.eigvalsh(jnp.eye(3) * p + 1)[0] * x + x * x
    return jg.minimize(fun, -3.0, 3.0, solver=jg.BranchAndBound(engine="taylor", multistart=False))

assert np.allclose(jg.sweep(formula, np.ones(2), checkpoint=sys.argv[2]).value, shift)
if not shift:
    assert np.allclose(jax.vmap(jax.grad(lambda p: program(p).value))(np.arange(1.0, 3)), [-0.5, -1])
    assert jg.sweep(lambda p: jg.minimize_convex(lambda x: (x - p) ** 2, -3.0, 3.0), np.ones(2)).success.all()
"""


@slow
def test_a_new_process_traces_no_stage_and_an_edited_formula_only_its_own(folder):
    def traced(shift, seed):
        process = python(_JOBS, shift, folder.with_name(seed), PYTHONHASHSEED=seed)
        out = process.communicate()[0]
        assert process.returncode == 0
        return set(re.findall(r"traced (\w+)", out))

    assert traced(0, "1") > {"advance", "polish", "derivative"}
    assert not traced(0, "2")
    assert traced(1, "3") <= {"set_up", "measure", "_straight"}


@pytest.mark.parametrize(("progress", "is_shown"), [(True, True), (None, False), (False, False)])
def test_a_long_compilation_is_announced_if_progress_is_shown(progress, is_shown, capsys, monkeypatch):
    monkeypatch.setattr(watch, "_QUIET_SECONDS", 0.5)
    watcher = watch.Watcher(watch.Watch(progress=progress))
    for seconds in (0.01, 0.8):
        with watcher.compiling():
            time.sleep(seconds)
        assert ("compiling" in capsys.readouterr().err) == (is_shown and seconds > 0.5)
