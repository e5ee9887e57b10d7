"""How kernels are compiled, linked and cached. Each case runs in a new process, with nothing compiled."""

import os
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import gymnasium as gym
import joblib
import numba
import numpy as np
import pytest
from gymnasium.error import ResetNeeded

from fcuc_bench._jit.compiling import COMPILING_NOTICE, cached_dispatcher
from fcuc_bench.model.forecast import mix
from fcuc_bench.physics.swing import new_rows
from tests.support.helpers import fcuc, run_script

KERNELS = """
import numpy as np
from fcuc_bench._jit import compiled_separately, inlined, kernel

@kernel
def fresh(count: int):
    return np.ones(count)

@inlined
def tail(values):
    return values[1:]

@kernel
def doubled_total(values) -> float:
    return (2 * values).sum() + values[values > 0].sum() - values.sum()

@compiled_separately
def total(pair) -> float:
    return doubled_total(tail(pair[0])) + fresh(3).sum() + pair[1][0]

@compiled_separately
def broken(count: int) -> float:
    return object()

@compiled_separately
def refusing(count: int) -> float:
    raise ValueError("refused")

@kernel
def outer(count: int, case: int) -> float:
    if case:
        return broken(count) if case == 1 else refusing(count)
    return total((tail(fresh(count)), fresh(1)))

@kernel
def keep(kept, values) -> None:
    kept.append(values)

@compiled_separately
def keep_separately(kept, values) -> None:
    kept.append(values)

@kernel
def keep_new_arrays(kept) -> None:
    keep(kept, fresh(1000))
    keep_separately(kept, fresh(1000))

@kernel
def total_after_clearing(kept) -> float:
    first = kept[0]
    kept.clear()
    return overwritten_total(first)

@compiled_separately
def overwritten_total(values) -> float:
    return np.zeros(len(values)).sum() + values.sum()
"""


def run(folder, code, **options):
    """Run code that uses `KERNELS` in a new process, whose cache is in this folder."""
    if not (folder / "sample_kernels.py").exists():
        (folder / "sample_kernels.py").write_text(KERNELS, encoding="utf-8")
    env = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache"), "NUMBA_NRT_STATS": "1"}
    command = [sys.executable, "-c", f"from sample_kernels import *\n{code}"]
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options
    return subprocess.run(command, cwd=folder, env=env, check=True, encoding="utf-8", **options)


def test_a_separate_kernel_is_compiled_only_if_it_runs_and_no_array_leaks(tmp_path):
    code = """
import pytest
from numba.core.errors import TypingError
from numba.core.runtime import rtsys
assert [outer(6, 0) for _ in range(3)] == [12.0] * 3
stats = rtsys.get_allocation_stats()
assert stats.mi_alloc == stats.mi_free >= 3 * 5
with pytest.raises(TypingError):
    outer(6, 1)
with pytest.raises(ValueError, match="refused"):
    outer(6, 2)
"""
    assert run(tmp_path, code).stderr == ""
    again = "assert outer(6, 0) == 12; print(sum(total._kernel_dispatcher.stats.cache_hits.values()))"
    assert run(tmp_path, again).stdout == "1\n"


@pytest.mark.skipif(not hasattr(os, "openpty"), reason="needs a terminal")
def test_a_terminal_is_told_of_compiling_once_and_only_on_the_first_run(tmp_path):
    reader, terminal = os.openpty()
    for _ in range(2):
        run(tmp_path, "fresh(1); tail(np.ones(2))", stderr=terminal)
    os.write(terminal, b"end")
    seen = b""
    while not seen.endswith(b"end"):
        seen += os.read(reader, 1000)
    os.close(reader)
    os.close(terminal)
    assert seen.decode().split() == [*COMPILING_NOTICE.split(), "end"]


def test_an_array_that_a_kernel_keeps_in_a_list_stays_alive(tmp_path):
    code = """
import numba
kept = numba.typed.List.empty_list(numba.float64[::1])
keep_new_arrays(kept)
others = [7 * fresh(1000) for _ in range(10)]
print([float(values.sum()) for values in kept], total_after_clearing(kept))
"""
    assert run(tmp_path, code).stdout == "[1000.0, 1000.0] 1000.0\n"


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_damaged_files_in_the_cache_are_compiled_again(tmp_path, suffix):
    code = "print(fresh(3).sum(), sum(fresh._python_dispatcher.stats.cache_hits.values()))"
    run(tmp_path, code)
    for kept_share in 0, 0.5:
        (path,) = (tmp_path / "cache").rglob(f"*.{suffix}")
        path.write_bytes(path.read_bytes()[: int(kept_share * path.stat().st_size)])
        assert run(tmp_path, code).stdout == "3.0 0\n"
    assert run(tmp_path, code).stdout == "3.0 1\n"


def test_a_kernel_runs_when_the_cache_has_no_room(tmp_path):
    pytest.importorskip("resource")
    code = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100)); print(outer(6, 0))"
    assert run(tmp_path, code).stdout == "12.0\n"
    assert not list((tmp_path / "cache").rglob("*.nbc"))


@pytest.mark.parametrize("command", [("solve", "la-palma/day-200"), ("bench", "--methods", "priority-list")])
def test_a_command_names_the_variable_that_turns_compiling_off(tmp_path, command):
    result = fcuc(*command, cwd=tmp_path, NUMBA_DISABLE_JIT="1")
    assert result.returncode == 2
    assert result.stderr.splitlines()[-1].startswith("Error: NUMBA_DISABLE_JIT is set")


def test_a_vector_steps_every_row_after_one_that_was_sized_by_a_small_integer(tmp_path):
    script = """
        import gymnasium as gym, numpy as np, fcuc_bench
        for count in np.uint8(4), 300, np.uint8(255):
            env = gym.make_vec("fcuc_bench/Commit-v0", count, scenario="la-palma/day-200")
            env.reset(seed=0)
            print(np.count_nonzero(env.step(np.ones(env.action_space.shape))[1]))
    """
    assert run_script(tmp_path, script).split() == ["4", "300", "255"]


RESULTS_OF_KERNELS = """
    import os, numba
    from fcuc_bench import _jit
    if os.environ["COMPILER"] == "stock":
        _jit.kernel = _jit.inlined = _jit.compiled_separately = numba.njit(error_model="numpy")
    import gymnasium as gym, numpy as np, fcuc_bench as fb
    from fcuc_bench.model.forecast import mix
    print(type(mix).__name__)
    for name, suite in ("Dispatch-v1", "la-palma-hard"), ("Commit-v0", "la-palma-battery"):
        env = gym.make(f"fcuc_bench/{name}", suite=suite, split="test", forecast_error=True, trips=True)
        env.reset(seed=0)
        env.action_space.seed(0)
        for _ in range(24):
            observation, reward, *_ = env.step(env.action_space.sample())
            print(observation.tolist(), reward)
    day = fb.load_scenario("la-palma/day-200")
    score = fb.score(day, fb.solve(day, "tobit-headroom").schedule)
    print(score.total_cost_eur, score.simulated_ufls_mw, score.relay_shed_mw)
"""


@pytest.mark.slow
def test_stock_numba_gives_the_same_results_as_our_pipeline(tmp_path):
    ours = run_script(tmp_path, RESULTS_OF_KERNELS, COMPILER="ours").splitlines()
    stock = run_script(tmp_path, RESULTS_OF_KERNELS, COMPILER="stock").splitlines()
    assert (ours[0], stock[0]) == ("_Kernel", "CPUDispatcher")
    assert len(ours) == 50
    assert ours[1:] == stock[1:]


def test_a_kernel_pickles_by_its_name():
    assert pickle.loads(pickle.dumps(mix)) is mix


def test_rows_of_lanes_begin_on_cache_lines():
    # All are kept alive, so that each has a different address.
    arrays = {count: new_rows(count) for count in range(1, 20)}
    for count, rows in arrays.items():
        assert rows.ctypes.data % 64 == 0
        np.testing.assert_array_equal(rows, np.zeros((count, 8)))


def test_threads_that_reach_a_kernel_together_get_the_same_code():
    def twice(value):
        return 2 * value

    with ThreadPoolExecutor(8) as pool:
        made = list(pool.map(lambda _: cached_dispatcher(twice, "threads", for_python=False), range(32)))
    assert len(set(map(id, made))) == 1
    assert "kernels-" not in numba.config.CACHE_DIR


def test_the_clock_runs_on_after_a_user_s_kernel_is_the_first_to_load_ours(tmp_path):
    code = """
import time, numba
from fcuc_bench._util.clock import working_time_s
numba.njit(lambda: fresh(1).sum())()
before = working_time_s()
time.sleep(0.01)
assert working_time_s() > before
"""
    assert run(tmp_path, code).stderr == ""


@pytest.mark.parametrize("name", ["Commit-v0", "Fleet-v0"])
@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
def test_an_environment_that_was_unpickled_read_only_plays_on(tmp_path, name, make):
    env = make(f"fcuc_bench/{name}", scenario="la-palma/day-200").unwrapped
    env.reset(seed=0)
    action = env.action_space.sample()
    env.step(action)
    joblib.dump(env, tmp_path / "env")
    np.testing.assert_equal(joblib.load(tmp_path / "env", mmap_mode="r").step(action), env.step(action))


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
def test_a_step_that_was_interrupted_needs_a_reset(make):
    env = make("fcuc_bench/Commit-v0", scenario="la-palma/day-200").unwrapped
    env.reset(seed=0)
    with mock.patch.object(env.episodes, "step", side_effect=KeyboardInterrupt), pytest.raises(KeyboardInterrupt):
        env.step(env.action_space.sample())
    with pytest.raises(ResetNeeded):
        env.step(env.action_space.sample())
    env.reset(seed=0)
    assert env.step(env.action_space.sample())[4]["hour"] == 1
