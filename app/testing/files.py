"""Checks of formats and exporters."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import tomli_w

from roadfuse import facade
from roadfuse.core.contracts.format import MATRIX, NETWORK, SENSORS, TABLE, ZONES
from roadfuse.core.contracts.sensor import SENSOR_ID, TIME
from roadfuse.core.files import FileConfig
from roadfuse.core.guards import PluginError
from roadfuse.core.inputs.file import InputFile
from roadfuse.core.inputs.reader import Inputs
from roadfuse.networks.errors import InputError
from roadfuse.testing.subject import Subject, require

_FOREIGN = {
    "empty": b"",
    "binary": bytes(range(256)),
    "prose": b"Nothing in this note is about traffic.\n",
    "XML": b'<?xml version="1.0"?>\n<recipe><step>Stir.</step></recipe>\n',
    "JSON": b'{"recipe": "soup"}\n',
    "CSV": b"fruit,price\napple,3\npear,4\n",
}
_SMALL_ROAD = {
    "network/config.csv": "dataset_name,long_length,speed,crs\ntrial,km,kph,EPSG:4326\n",
    "network/node.csv": "node_id,x_coord,y_coord,zone_id\na,2,41,A\nb,2.012,41,B\n",
    "network/link.csv": "link_id,from_node_id,to_node_id,directed,length,lanes,free_speed\nab,a,b,true,1,2,100\n",
    "sensors.csv": "sensor_id,link_id,offset_m\nS,ab,500\n",
    "loops.csv": "sensor_id,time,duration_s,count,speed_kmh\n"
    + "".join(f"S,2024-03-12T07:0{minute}:00Z,60,40,85\n" for minute in range(3)),
}


@contextmanager
def _allowing_refusal() -> Iterator[None]:
    try:
        yield
    except PluginError:
        raise
    except InputError:
        pass


def _foreign_files() -> list[InputFile]:
    return [InputFile.of(name, content, FileConfig()) for name, content in _FOREIGN.items()]


def claims_no_foreign_file(subject: Subject) -> None:
    for file in _foreign_files():
        with _allowing_refusal():
            require(
                subject.create().holds(file) in (None, TABLE), f"it takes an unrelated {file.name} file for its own"
            )


def refuses_with_an_input_error(subject: Subject) -> None:
    """A deployment may name the format for any file."""
    for file in _foreign_files():
        with _allowing_refusal(), file.blamed():
            list(subject.create().sheets(file, (SENSOR_ID, TIME)))
        with _allowing_refusal(), file.blamed():
            subject.create().network(file)


def reads_its_example(subject: Subject) -> None:
    if subject.example is None:
        return
    inputs = Inputs(subject.site().deployment, ".", subject.registry)
    file = InputFile.at(Path(subject.example), FileConfig(format=subject.name))
    holds = subject.create().holds(file)
    require(holds, "it does not recognise its example")
    if holds == NETWORK:
        require(inputs.network(file).links, "its example gave no link")
    elif holds in (SENSORS, MATRIX):
        require(len(inputs.trips(file) if holds == MATRIX else inputs.site_list(file)), "its example gave no row")
    elif holds not in (TABLE, ZONES):
        require(sum(len(chunk.table) for _, chunk in inputs.chunks(holds, [file])), "its example gave no row")


def _exported(subject: Subject, **task: Any) -> list[str]:
    """The names of its files for a small run."""
    deployment = {"name": "trial", "network": {"path": "network"}, "sensors": {"path": "sensors.csv"}} | task
    deployment["sources"] = [{"name": "loops", "sensor": "loop", "path": "loops.csv"}]
    with TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        for name, text in (_SMALL_ROAD | {"deployment.toml": tomli_w.dumps(deployment)}).items():
            Path(folder, name).parent.mkdir(exist_ok=True)
            Path(folder, name).write_text(text)
        run = facade.run(Path(folder, "deployment.toml"), db=Path(folder, "store.db"))
        return [name for name, _ in subject.create().files(run)]


def exports_a_run(subject: Subject) -> None:
    names = _exported(subject, state={"estimator": "interpolation"}, od={})
    require(names and len(set(names)) == len(names), "it must give at least one file, and no name twice")


def does_without_a_table(subject: Subject) -> None:
    _exported(subject, od={})
    _exported(subject, state={"estimator": "interpolation"})


CHECKS = {
    "format": (claims_no_foreign_file, refuses_with_an_input_error, reads_its_example),
    "exporter": (exports_a_run, does_without_a_table),
}
