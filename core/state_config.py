"""The `[state]` table of a deployment."""

from __future__ import annotations

from pydantic import Field

from roadfuse.core.settings import Settings


class StateConfig(Settings):
    """Estimate speed, flow and density along the road."""

    interval_s: int = Field(60, ge=1, le=3600)
    """The output interval."""
    estimator: str = "assimilation"
    """The estimator plugin. The default runs `model` under `filter`."""
    model: str = "ctm-v"
    """The traffic model plugin."""
    filter: str = "enkf"
    """The filter plugin."""
    travel_time: str = "trajectory"
    """The observation model for travel times."""
    matchers: list[str] = Field(["reidentification", "map-matching"])
    """Plugins that turn sightings and GPS fixes into travel times and speeds."""
    alarms: list[str] = Field(["detector-fault", "incident", "free-speed-drop"])
    """Alarm plugins, in order: each sees no reading that an earlier one distrusts."""
    screens: list[str] = Field(["neighbours", "space-mean"])
    """Plugins that correct or doubt measurements before the estimator, in order."""
    refiners: list[str] = Field(["kriging"])
    """Plugins that improve the filter's field, in order."""
    smooth: bool = False
    """Let an estimate use later measurements too."""
    forecast_s: int = Field(0, ge=0, le=3600)
    """How far ahead to forecast; 0 for no forecast."""
    cell_m: float | None = Field(None, ge=20)
    """The length of a cell. By default it suits the model and the interval."""
    learn: bool = True
    """Estimate the fundamental diagrams as the run goes; false freezes them."""
    warm_start: str | None = None
    """The id of a stored run whose last parameters this run starts from."""
    profiles: bool = True
    """Use time-of-day profiles where the store holds earlier days."""
