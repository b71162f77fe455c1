"""roadfuse as it is shipped: built, installed in a new environment, and extended by outside packages.

The environment borrows third-party libraries from that of the tests, so nothing is downloaded.
"""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
import venv
import zipfile
from pathlib import Path

import pandas as pd
import pytest
from support import synthetic
from support.outside import EXAMPLES, ROOT

FOLDERS = ("app", "core", "db", "networks", "plugins")
OFFLINE = ("--quiet", "--no-index", "--no-deps", "--no-build-isolation", "--no-cache-dir")
LITTER = shutil.ignore_patterns("__pycache__", ".*", "*.egg-info", "build")


def call(folder, *command):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    done = subprocess.run(list(map(str, command)), cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def wheel_from(folder, origin):
    folder.mkdir()
    call(folder, sys.executable, "-m", "pip", "wheel", *OFFLINE, origin)
    return next(folder.glob("*.whl"))


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A copy, so that building leaves nothing in the checkout."""
    copy = tmp_path_factory.mktemp("source")
    for name in FOLDERS:
        shutil.copytree(ROOT / name, copy / name, ignore=LITTER)
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, copy)
    author = ("-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false")
    for command in (("init",), ("add", "."), (*author, "commit", "-m", "All")):
        call(copy, "git", *command)
    return copy


@pytest.fixture(scope="module")
def wheel(source, tmp_path_factory):
    return wheel_from(tmp_path_factory.mktemp("wheel") / "built", source)


@pytest.fixture(scope="module")
def home(wheel, tmp_path_factory):
    """A folder with `venv`, which holds roadfuse, the example and a new plugin, and with the demo's results."""
    home = tmp_path_factory.mktemp("home")
    venv.create(home / "venv")
    next(home.glob("venv/lib/*/site-packages")).joinpath("libraries.pth").write_text(sysconfig.get_path("purelib"))
    install = ("venv/bin/python", "-m", "pip", "install", "--ignore-installed", "--no-compile", *OFFLINE)
    call(home, *install, wheel)
    call(home, "venv/bin/roadfuse", "demo", "--out", "demo")
    call(home, "venv/bin/roadfuse", "new-plugin", "aerial-photo")
    shutil.copytree(EXAMPLES / "roadfuse-example", home / "roadfuse-example", ignore=LITTER)
    call(home, *install, "./roadfuse-example", "./roadfuse-aerial-photo")
    return home


def test_the_wheel_the_sdist_and_a_git_url_hold_every_file(source, wheel, tmp_path):
    call(source, sys.executable, "-m", "build", "--sdist", "--no-isolation", "--outdir", tmp_path)
    others = {"sdist": next(tmp_path.glob("*.tar.gz")), "git": f"git+{source.as_uri()}"}
    files = call(source, "git", "ls-files", *FOLDERS).split()
    for built in (wheel, *(wheel_from(tmp_path / name, origin) for name, origin in others.items())):
        names = zipfile.ZipFile(built).namelist()
        assert {name for name in names if ".dist-info/" not in name} == {
            f"roadfuse/{name.removeprefix('app/')}" for name in files
        }
        assert any(name.endswith("licenses/LICENSE") for name in names)


def test_the_installed_wheel_runs_the_demo(home):
    where = call(home, "venv/bin/python", "-c", "import roadfuse.core.loop as loop; print(loop.__file__)")
    assert Path(where.strip()).resolve().is_relative_to((home / "venv").resolve())
    assert pd.read_csv(home / "demo/state.csv").speed_kmh.min() < 30 and (home / "demo/report.html").exists()


def test_the_outside_packages_pass_their_own_tests(home):
    report = call(home, "venv/bin/python", "-m", "pytest", "-q", "roadfuse-example", "roadfuse-aerial-photo")
    assert int(re.search(r"(\d+) passed", report)[1]) > 20


def test_the_new_sensor_improves_the_estimate(home):
    printed = call(home, "venv/bin/python", EXAMPLES / "magnetometers.py", "demo/input")
    without_kmh, with_kmh = map(float, re.findall(r"([\d.]+) km/h", printed))
    assert with_kmh < 0.65 * without_kmh


def test_the_outside_model_filter_and_od_estimator_run_together(home):
    own = {"state": {"model": "triangular", "filter": "plain-enkf", "refiners": []}}
    case = synthetic.build(home / "case", minutes=18, **own)
    call(home, "venv/bin/roadfuse", "run", case.path, "--out", "own", "--set", "od.estimator=device-shares")
    speeds = pd.read_csv(home / "own/state.csv").query("link_id == 'm4'").groupby("time").speed_kmh.mean()
    assert speeds.iloc[4] > 85 and speeds.iloc[11] < 50
    trips = pd.read_csv(home / "own/od.csv").groupby("destination").trips.sum()
    assert trips["town"] / trips.sum() == pytest.approx(synthetic.EXIT_SHARE, abs=0.1)
