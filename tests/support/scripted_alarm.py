"""An outside alarm rule that goes by the clock, for tests of what is done with alarms."""

import os
from pathlib import Path

from roadfuse import hookimpl
from roadfuse.core.contracts.state import Alarm, AlarmRule
from roadfuse.core.results import HEALTH

STATE = {"interval_s": 60, "alarms": ["scripted"]}


class Scripted(AlarmRule):
    """Accuses L2 from the tenth minute on."""

    tables = (HEALTH,)

    def watch(self, batch, scene):
        if scene.end_s >= self.site.start_s + 600:
            sensor = self.site.sensor_ids.get_loc("L2")
            yield Alarm("detector_fault", "L2", "the script says so", scene.end_s, sensor=sensor)

    def results(self, end_s, *, final):
        figures = dict.fromkeys(HEALTH.columns[1:-2], 0.5)
        yield HEALTH.rows(sensor_id="L2", **figures, verdict="faulty", why="the script says so")


@hookimpl
def roadfuse_alarms():
    return {"scripted": Scripted}


def installed(folder):
    """The environment in which another process finds this plugin."""
    (record := folder / "scripted-1.0.dist-info").mkdir()
    (record / "METADATA").write_text("Metadata-Version: 2.1\nName: scripted\nVersion: 1.0\n")
    (record / "entry_points.txt").write_text(f"[roadfuse]\nscripted = {__name__}\n")
    paths = [str(folder), str(Path(__file__).parents[1]), *filter(None, [os.environ.get("PYTHONPATH")])]
    return {"PYTHONPATH": os.pathsep.join(paths)}
