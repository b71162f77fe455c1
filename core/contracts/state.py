"""State estimators, and the steps around them: alarm rules and screens before, refiners after."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

from roadfuse.core.contracts.plugin import Plugin
from roadfuse.core.memory import Record
from roadfuse.networks.arrays import Array

if TYPE_CHECKING:
    from roadfuse.core.measurements import Measurements
    from roadfuse.core.results import Result, Table
    from roadfuse.core.site import Site
    from roadfuse.core.state_config import StateConfig
    from roadfuse.networks.cells import Cells


@dataclass(frozen=True)
class Field(Record):
    """An estimate for the interval that starts at `time_s`: means by cell."""

    time_s: float
    speed_kmh: Array
    speed_sd_kmh: Array
    flow_vph: Array
    density_vpkm: Array
    free_speed_kmh: Array


class SitePlugin(Plugin):
    """A part of the state task."""

    def __init__(self, settings: Any, site: Site) -> None:
        super().__init__(settings)
        assert site.deployment.state is not None
        self.site = site
        self.config: StateConfig = site.deployment.state
        self.interval_s = float(self.config.interval_s)


class StateEstimator(SitePlugin):
    """Turns each interval's readings and traversals into a field on its own `cells`.

    `lag` is how many intervals later a smoothed estimate is final.
    """

    kind = "estimator"
    cells: Cells
    lag: int = 0
    tables: ClassVar[tuple[Table, ...]] = ()

    @abstractmethod
    def step(self, batch: Measurements, end_s: float) -> None:
        """Take the measurements of the interval up to `end_s`."""

    @abstractmethod
    def field(self, age: int) -> Field:
        """The estimate for the interval `age` intervals back; at most `lag`."""

    def explains(self, quantity: str) -> bool:
        """Whether it has a use for readings of a quantity."""
        return quantity in ("speed", "spot-speed", "flow")

    def forecast(self, intervals: int) -> list[Field] | None:
        """The next intervals as its own dynamics see them, if it has any."""
        return None

    def forget(self, sensor: int, since_s: float) -> None:
        """Undo what it has learnt from a sensor that turns out to have been faulty."""

    def results(self) -> Iterable[Result]:
        """Rows for its own `tables`, about the latest interval."""
        return ()


@dataclass(frozen=True)
class Scene:
    """What is known when an interval's measurements arrive: `past` holds the latest live estimates, oldest first."""

    end_s: float
    cells: Cells
    past: Sequence[Field]


class Screen(SitePlugin):
    """Corrects or doubts measurements before the estimator sees them."""

    kind = "screen"

    @abstractmethod
    def screen(self, batch: Measurements, scene: Scene) -> Measurements:
        """`batch` holds one reading for each sensor, quantity and interval."""


@dataclass(frozen=True)
class Alarm(Record):
    """Something amiss. While it stands, readings of the `distrusted` quantities from its `sensor` are left out.

    `name` tells it from its rule's other alarms. `since_s` is when the trouble seems to have begun.
    """

    kind: str
    name: str
    evidence: str
    since_s: float
    link: int | None = None
    offset_m: float | None = None
    sensor: int | None = None
    distrusted: tuple[str, ...] = ()


class AlarmRule(SitePlugin):
    """Watches the measurements, before any are screened. It sees none that an earlier rule distrusts."""

    kind = "alarm"
    tables: ClassVar[tuple[Table, ...]] = ()

    @abstractmethod
    def watch(self, batch: Measurements, scene: Scene) -> Iterable[Alarm]:
        """All its alarms that stand now. One is raised when its name first appears, and ends when it is gone."""

    def results(self, end_s: float, *, final: bool) -> Iterable[Result]:
        """Rows for its own `tables`. Asked after each interval, and once more when the run ends."""
        return ()


class Refiner(SitePlugin):
    """Improves a filter's field with the measurements themselves."""

    kind = "refiner"

    def __init__(self, settings: Any, site: Site, cells: Cells) -> None:
        super().__init__(settings, site)
        self.cells = cells

    @abstractmethod
    def take(self, batch: Measurements, predicted: Field, fields: Sequence[Field]) -> None:
        """An interval's measurements, the filter's field before them, and its recent ones after them, oldest first."""

    @abstractmethod
    def refine(self, field: Field) -> Field:
        """A better version of one of the recent fields."""
