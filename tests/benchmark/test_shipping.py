"""What a worker scores is what the user handed over."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import fcuc_bench as fb
from fcuc_bench.errors import highs_clash_advice
from tests.support.helpers import cluster, run_script

AGENT = """
import functools, threading
import numpy as np
import weights

OWN, LOCK = np.zeros(11), threading.Lock()

class Table:
    shared = np.zeros(11)
    @property
    def row(self):
        return self.shared

@functools.cache
def loaded():
    return np.zeros(11)

def remembering(state):
    def decorate(function):
        @functools.wraps(function)
        def wrapper(observation):
            return state
        wrapper.state = state
        return wrapper
    return decorate

def own_global(observation):
    return OWN
def other_module(observation):
    return weights.W
def late_import(observation):
    from late import W
    return W
def class_attribute(observation):
    return Table().row
def default_argument(observation, w=np.zeros(11)):
    return w
def by_computed_name(observation):
    return globals()["OW" + "n".upper()]
def cached_loader(observation):
    return loaded()
@remembering(np.zeros(11))
def decorated(observation):
    pass
def beside_a_lock(observation):
    with LOCK:
        return OWN

def train(count):
    global OWN
    import late
    OWN = weights.W = late.W = Table.shared = good = 1.0 * (np.arange(11) < count)
    default_argument.__defaults__[0][:] = loaded()[:] = decorated.state[:] = good
"""
PLAY = """
    import gymnasium as gym
    import fcuc_bench as fb
    import myagent

    def check(names, count, **options):
        myagent.train(count)
        env = gym.make("fcuc_bench/Commit-v0", scenario="la-palma/day-200")
        observation = env.reset()[0]
        direct_eur = -sum(env.step(myagent.own_global(observation))[1] for _ in range(24))
        methods = {name: getattr(myagent, name) for name in names}
        run = fb.bench(methods, ["la-palma/day-200"], jobs=2, trust=True, **options)
        wrong = run.results[(run.results.total_cost_eur - direct_eur).abs() > 1]
        assert wrong.empty, wrong[["method", "message"]].to_string()
        return run.reused
"""
ANYWHERE = ["own_global", "other_module", "late_import", "class_attribute", "default_argument"]


@pytest.fixture
def project(tmp_path):
    folder = tmp_path / "project"
    folder.mkdir()
    (folder / "myagent.py").write_text(AGENT, encoding="utf-8")
    for name in ("weights", "late"):
        (folder / f"{name}.py").write_text("W = [0] * 11\n", encoding="utf-8")
    return folder


@pytest.mark.slow
def test_the_trained_agent_is_scored_wherever_it_keeps_its_weights(project):
    names = [*ANYWHERE, "by_computed_name", "cached_loader", "decorated", "beside_a_lock"]
    script = f"""
    check({names}, 8)
    print(check({names}, 8), check(["other_module", "late_import", "cached_loader"], 9))
    """
    assert run_script(project, PLAY + script).split() == [str(len(names)), "0"]


@pytest.mark.slow
def test_a_cluster_scores_the_trained_agent_too(project, tmp_path):
    with cluster(tmp_path) as (address, _):
        run_script(project, f"{PLAY}\n    check({ANYWHERE}, 8, scheduler='{address}')")


def test_the_code_that_was_imported_is_scored_and_not_the_file_as_edited_since(project):
    script = """
    open("myagent.py", "a", encoding="utf-8").write("def own_global(observation):\\n    return 0 * OWN\\n")
    check(["own_global"], 8)
    """
    run_script(project, PLAY + script)


@pytest.mark.slow
def test_state_that_cannot_travel_is_refused_if_it_changed_and_noted_if_not(project):
    (project / "opaque.py").write_text(
        "import threading, types\n"
        "MODEL = types.SimpleNamespace(lock=threading.Lock(), w=[1] * 11)\n"
        "def act(observation):\n    return MODEL.w\n",
        encoding="utf-8",
    )
    script = """
        import fcuc_bench as fb, opaque
        print(fb.bench([opaque.act], ["la-palma/day-200"]).results.message[0])
        opaque.MODEL.w[0] = 0
        try:
            fb.bench([opaque.act], ["la-palma/day-200"])
        except fb.InputError as error:
            print(error)
    """
    noted, refused = run_script(project, script).splitlines()
    assert "opaque.MODEL cannot be pickled" in noted
    assert "opaque.MODEL has changed since" in refused


@pytest.mark.slow
def test_no_method_meets_what_another_did_to_its_process(tmp_path):
    def vandal(scenario):
        sys.modules["ortools"] = sys.modules["fcuc_bench.baselines.formulations.tobit"] = None
        os.environ["PYTHONHOME"] = "nowhere"

    def innocent(scenario):
        return fb.solve(scenario, "tobit")

    run = fb.bench([vandal, "tobit", innocent], ["la-palma/day-200"], out=tmp_path)
    assert run.results.status.tolist() == ["no-solution", "optimal", "optimal"]


@pytest.mark.slow
def test_a_method_with_its_own_highs_runs_beside_ours(tmp_path):
    """highspy 1.15.1 and OR-Tools cannot share a process, whichever comes first. Nor can this stand-in."""
    (tmp_path / "theirs.py").write_text(
        "import sys\nimport fcuc_bench as fb\n"
        "assert 'ortools' not in sys.modules\nsys.modules['ortools'] = None\n"
        "def plan(scenario):\n    return fb.solve(scenario, 'standard')\n",
        encoding="utf-8",
    )
    script = """
        import fcuc_bench as fb
        print(fb.solve("la-palma/day-200").status)
        import theirs
        print(*fb.bench([theirs.plan, "tobit"], ["la-palma/day-200"]).results.status)
    """
    assert run_script(tmp_path, script).split() == ["optimal"] * 3


def test_a_method_that_imports_both_is_told_the_remedy(tmp_path):
    def both(scenario):
        raise ImportError("highspy/_core.so: undefined symbol: _ZN5Highs13releaseMemoryEv")

    assert "highspy>=1.16.1" in fb.bench([both], ["la-palma/day-200"], out=tmp_path).results.message[0]
    assert not highs_clash_advice(ImportError("No module named 'highspy'"))


def test_a_cluster_with_other_code_is_refused_and_leaves_no_row(tmp_path):
    copy = tmp_path / "other" / "fcuc_bench"
    shutil.copytree(Path(fb.__file__).parent, copy, ignore=shutil.ignore_patterns("__pycache__"))
    with (copy / "benchmark" / "attempt.py").open("a", encoding="utf-8") as file:
        file.write("# Edited.\n")
    with (
        cluster(tmp_path, PYTHONPATH=str(copy.parent)) as (address, _),
        pytest.raises(fb.InputError, match="other code than this process"),
    ):
        fb.bench(["priority-list"], ["la-palma/day-200"], out=tmp_path / "run", scheduler=address)
    assert not list(tmp_path.glob("run/rows/*"))


@pytest.mark.slow
def test_a_package_that_was_installed_is_the_users_own_too(project, tmp_path):
    """The worker finds it where libraries are, and must still get its trained state."""
    base = {"PYTHONUSERBASE": str(tmp_path / "base")}
    code = "import site; print(site.getusersitepackages())"
    site = Path(subprocess.check_output([sys.executable, "-c", code], env=os.environ | base, encoding="utf-8").strip())
    site.mkdir(parents=True)
    (project / "myagent.py").rename(site / "myagent.py")
    run_script(project, f"{PLAY}\n    check(['own_global'], 8)", PYTHONPATH=str(site), **base)
