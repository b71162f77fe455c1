"""Write a package with one sensor, for its author to change."""

from __future__ import annotations

import re
from pathlib import Path
from string import Template

from roadfuse.core.registry import Registry
from roadfuse.networks.errors import InputError
from roadfuse.runs.files import prepare_folder

_PROJECT = """\
[build-system]
requires = ["setuptools>=77"]
build-backend = "setuptools.build_meta"

[project]
name = "roadfuse-$name"
version = "0.1.0"
dependencies = ["roadfuse"]

[project.entry-points.roadfuse]
$name = "$module"

[tool.setuptools]
py-modules = ["$module"]
"""

_SENSOR = '''\
"""The $name sensor for roadfuse. Use it with `sensor = "$name"` in a deployment's [[sources]] table."""

import pydantic
import roadfuse


class $sensor(roadfuse.Sensor):
    """Vehicles counted on a photo of a stretch of road, used as a density."""

    columns = (
        roadfuse.SENSOR_ID,
        roadfuse.TIME,
        roadfuse.Column("vehicles", low=0),  # in all lanes; empty if the photo failed
        roadfuse.Column("span_m", required=True, low=1),  # the length of road in the photo
    )
    needs = (("vehicles",),)

    class Settings(roadfuse.Settings):
        miscount_sd: float = pydantic.Field(1.5, gt=0)
        """The error of a count, in vehicles."""

    def measure(self, rows: roadfuse.Rows) -> roadfuse.Measurements:
        span_km = rows["span_m"] / 1000
        return rows.readings("density", rows["vehicles"] / span_km, sd=self.settings.miscount_sd / span_km)


@roadfuse.hookimpl
def roadfuse_sensors():
    return {"$name": $sensor}
'''

_TEST = """\
from roadfuse.testing import check_plugin

from $module import $sensor


def test_it_keeps_the_sensor_contract():
    check_plugin($sensor, example={"vehicles": [12, 0, 31], "span_m": [400, 400, 250]})
"""


def write_package(name: str, folder: Path | None = None) -> Path:
    """Gives the folder, by default `roadfuse-NAME`. Nothing is overwritten."""
    if not re.fullmatch(r"[a-z][a-z0-9]*(-[a-z0-9]+)*", name):
        raise InputError(f"{name!r}: write the name in small letters, digits and hyphens, as in aerial-photo")
    if taken := Registry().entries["sensor"].get(name):
        raise InputError(f"{taken.package} already has a sensor named {name!r}")
    folder, module = folder or Path(f"roadfuse-{name}"), f"roadfuse_{name.replace('-', '_')}"
    files = {"pyproject.toml": _PROJECT, f"{module}.py": _SENSOR, f"test_{module}.py": _TEST}
    for file in files:
        if (folder / file).exists():
            raise InputError(f"{folder / file}: it exists already; choose another folder with --out")
    prepare_folder(folder)
    words = {"name": name, "module": module, "sensor": f"{name.title().replace('-', '')}Sensor"}
    for file, template in files.items():
        (folder / file).write_text(Template(template).substitute(words), encoding="utf-8")
    return folder
