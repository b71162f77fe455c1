"""The manual's examples work, and it leaves nothing out."""

import json
import re
import runpy
import shlex
import tomllib
from pathlib import Path
from typing import get_args

import pandas as pd
import pytest
import typer
from jsonschema import Draft202012Validator
from pydantic import BaseModel
from support import synthetic
from support.command import roadfuse as command
from support.outside import ROOT
from support.roads import registry

import roadfuse
import roadfuse.testing
from roadfuse.cli import COMMANDS, application
from roadfuse.core import hookspecs
from roadfuse.core.config import Deployment
from roadfuse.deployment_schema import deployment_schema

PAGES = {path.name: path.read_text() for path in sorted((ROOT / "docs").glob("*.md"))}
MANUAL = "\n".join(PAGES.values())
PAGES["README.md"] = (ROOT / "README.md").read_text()  # its examples count, but it documents nothing
WALK = "first-deployment.md"
_FENCE = re.compile(r"^```(\w*) ?(\S*)\n(.*?)^```", re.M | re.S)
IN_CODE = set(re.findall(r"[\w-]+", " ".join(re.findall(r"`([^`\n]+)`", _FENCE.sub("", MANUAL)))))


def blocks(language):
    """Each fenced block, named by its page."""
    found = [(page, *block) for page, text in PAGES.items() for block in _FENCE.findall(text)]
    return [pytest.param(body, id=page) for page, its, _, body in found if its == language and page != WALK]


def keys_of(annotation):
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        for key, field in annotation.model_fields.items():
            yield key
            yield from keys_of(field.annotation)
    for argument in get_args(annotation):
        yield from keys_of(argument)


def test_every_setting_and_plugin_is_documented():
    wanted = set(keys_of(Deployment))
    for kind, entries in registry().entries.items():
        for name in (name for name, entry in entries.items() if entry.built_in):
            wanted |= {name, *keys_of(registry().get(kind, name).Settings)}
    assert sorted(wanted - IN_CODE) == []


def test_every_hook_public_name_and_command_is_documented():
    hooks = {name for name in vars(hookspecs) if name.startswith("roadfuse_")}
    assert hooks == set(hookspecs.HOOKS.values())
    assert sorted({*hooks, *roadfuse.__all__, *roadfuse.testing.__all__} - IN_CODE) == []
    assert [name for name in COMMANDS if f"roadfuse {name}" not in MANUAL] == []


def test_links_lead_somewhere():
    for path in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]:
        for target in re.findall(r"\]\(([^)#:]+)[)#]", _FENCE.sub("", path.read_text())):
            assert (path.parent / target).exists(), f"{path.name} links to {target}"


def test_the_commands_shown_exist_with_their_flags():
    root = typer.main.get_command(application())
    for line in re.findall(r"^roadfuse [^#\n]*", "\n".join(body for *_, body in _FENCE.findall(MANUAL)), re.M):
        found, words = root, line.split()[1:]
        while hasattr(found, "commands"):
            found = found.commands[words.pop(0)]
        flags = {flag for parameter in found.params for flag in (*parameter.opts, *parameter.secondary_opts)}
        assert set(re.findall(r"--[a-z-]+", line)) <= flags, line


@pytest.fixture(scope="module")
def validator():
    return Draft202012Validator(deployment_schema(registry()))


@pytest.mark.parametrize("text", blocks("toml"))
def test_toml_examples_hold_real_keys(validator, text):
    values = json.loads(json.dumps(tomllib.loads(text), default=str))
    assert [error.message for error in validator.iter_errors(values) if error.validator != "required"] == []


@pytest.mark.parametrize("code", blocks("python"))
def test_python_examples_run(code, tmp_path, monkeypatch):
    monkeypatch.chdir(synthetic.build(tmp_path, minutes=4).folder)
    Path("example.py").write_text(code)  # in a file, where pydantic can find the settings' docstrings
    names = runpy.run_path(str(tmp_path / "example.py"))
    for hook in names.keys() & set(hookspecs.HOOKS.values()):
        for plugin in names[hook]().values():
            roadfuse.testing.check_plugin(plugin)


def test_the_first_deployment_works_as_written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for language, file, body in _FENCE.findall(PAGES[WALK]):
        if file:
            Path(file).parent.mkdir(parents=True, exist_ok=True)
            with Path(file).open("a") as opened:
                opened.write(body)
        elif language == "python":
            exec(body, {})
        for line in body.splitlines() if language == "sh" else ():
            if "RUN_ID" in line:
                line = line.replace("RUN_ID", roadfuse.list_runs().run_id.iloc[0])
            outcome = command(*shlex.split(line)[1:])
            assert (outcome.status, outcome.err) == (0, ""), line
    seconds = pd.read_csv("results/travel_times.csv").instantaneous_s.dropna()
    assert seconds.min() == pytest.approx(2 / 95 * 3600, rel=0.1) and seconds.max() > 85
    assert Path("map/state.geojson").exists() and Path("without-L2/report.html").exists()
