"""How kernels are compiled, linked and cached. Each case has a process of its own, with nothing compiled."""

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

from fcuc_bench.kernels.forecast import mix
from fcuc_bench.kernels.swing import new_rows
from fcuc_bench.support.compiling import cached_dispatcher
from fcuc_bench.support.first_run import NOTICE

KERNELS = """
import numpy as np
from fcuc_bench.support.jit import apart, inlined, kernel

@kernel
def fresh(count: int):
    return np.ones(count)

@inlined
def tail(values):
    return values[1:]

@kernel
def doubled_total(values) -> float:
    return (2 * values).sum() + values[values > 0].sum() - values.sum()

@apart
def total(pair) -> float:
    return doubled_total(tail(pair[0])) + fresh(3).sum() + pair[1][0]

@apart
def broken(count: int) -> float:
    return object()

@apart
def refusing(count: int) -> float:
    raise ValueError("refused")

@kernel
def outer(count: int, case: int) -> float:
    if case:
        return broken(count) if case == 1 else refusing(count)
    return total((tail(fresh(count)), fresh(1)))
"""


def run(folder, code, **options):
    if not (folder / "own_kernels.py").exists():
        (folder / "own_kernels.py").write_text(KERNELS, encoding="utf-8")
    env = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache"), "NUMBA_NRT_STATS": "1"}
    command = [sys.executable, "-c", f"from own_kernels import *\n{code}"]
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options
    return subprocess.run(command, cwd=folder, env=env, check=True, encoding="utf-8", **options)


def test_a_kernel_apart_is_compiled_only_if_it_runs_and_no_array_leaks(tmp_path):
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
    again = "assert outer(6, 0) == 12; print(sum(total._for_kernels.stats.cache_hits.values()))"
    assert run(tmp_path, again).stdout == "1\n"


@pytest.mark.skipif(not hasattr(os, "openpty"), reason="needs a terminal")
def test_a_terminal_is_told_of_compiling_once_and_only_on_the_first_run(tmp_path):
    ours, theirs = os.openpty()
    for _ in range(2):
        run(tmp_path, "fresh(1); tail(np.ones(2))", stderr=theirs)
    os.write(theirs, b"end")
    seen = b""
    while not seen.endswith(b"end"):
        seen += os.read(ours, 1000)
    os.close(ours)
    os.close(theirs)
    assert seen.decode().split() == [*NOTICE.split(), "end"]


def test_a_helper_compiles_what_is_expected(tmp_path):
    (tmp_path / "own_kernels.py").write_text(
        f"{KERNELS}\ndef rehearse():\n    doubled_total(np.ones(1))\n", encoding="utf-8"
    )
    code = """
import threading
from unittest import mock
from fcuc_bench.support import first_run
with mock.patch.object(first_run, "usable_cores", lambda: 2), first_run.expecting(rehearse):
    fresh(1)
for thread in set(threading.enumerate()) - {threading.main_thread()}:
    thread.join()
print(doubled_total(np.ones(1)), sum(doubled_total._for_python.stats.cache_hits.values()))
"""
    assert run(tmp_path, code).stdout == "2.0 1\n"


def test_what_the_helper_compiles_ahead_is_what_a_score_needs():
    code = """
import fcuc_bench as fb
from fcuc_bench.cli.rehearsal import rehearse_scoring
from fcuc_bench.kernels.critical import find_critical
from fcuc_bench.kernels.swing import first_swing_stress
asked = set()
for own in find_critical, first_swing_stress:
    own._for_kernels.compile = lambda signature, then=own._for_kernels.compile: (asked.add(signature), then(signature))
rehearse_scoring()
fb.score(day := fb.load_scenario("la-palma/day-200"), fb.solve(day, "priority-list").schedule)
print(len(asked))
"""
    assert subprocess.check_output([sys.executable, "-c", code], encoding="utf-8") == "2\n"


def test_a_kernel_pickles_by_its_name():
    assert pickle.loads(pickle.dumps(mix)) is mix


def test_rows_of_lanes_begin_on_cache_lines():
    for count, rows in [(count, new_rows(count)) for count in range(1, 20)]:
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
from fcuc_bench.support.clock import working_time_s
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
    env.step(action := env.action_space.sample())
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
