"""The settings of the assimilation estimator: mostly, how much the model is not to be trusted."""

from __future__ import annotations

from typing import Annotated

from pydantic import Field

from roadfuse.core.settings import Settings


class AssimilationSettings(Settings):
    """Spreads are standard deviations of logarithms: 0.1 is about 10 %."""

    free_speed_kmh: float | None = Field(None, gt=0)
    """The main line's free speed to start from. By default the map's."""
    capacity_vphpl: float = Field(2000.0, gt=0)
    """The capacity to start from, where the map has none."""
    critical_density_vpkmpl: float | None = Field(None, gt=0)
    """The critical density to start from. By default what is usual for the model."""
    inflows_vph: dict[str, Annotated[float, Field(ge=0)]] = Field(default_factory=dict)
    """Known demands, by the id of the link that enters the network. The others are estimated."""
    splits: dict[str, Annotated[float, Field(gt=0, lt=1)]] = Field(default_factory=dict)
    """Known turning shares, by the id of the link that branches off. The others are estimated."""

    noise_mean: float = 0.0
    """The mean of the model's noise: the relative change of density in a minute."""
    noise_free: float = Field(0.025, ge=0)
    """The spread that density gains in a minute of free flow."""
    noise_jam: float = Field(0.1, ge=0)
    """The same in a queue."""
    noise_length_m: float = Field(300.0, gt=0)
    """How far that noise is alike."""
    detail_free: float = Field(0.035, ge=0)
    """The spread of true speed about the model's in free flow, within one interval."""
    detail_jam: float = Field(0.12, ge=0)
    """The same for speed and flow in a queue."""
    detail_flow: float = Field(0.05, ge=0)
    """The same for flow in free flow."""
    detail_length_m: float = Field(400.0, gt=0)
    """How far that detail is alike."""

    free_speed_drift: float = Field(0.03, ge=0)
    """The spread that free speed gains in an hour."""
    capacity_drift: float = Field(0.05, ge=0)
    """The spread that capacity gains in an hour."""
    inflow_drift: float = Field(0.3, ge=0)
    """The spread that demands and turning shares gain in an hour."""
    bottleneck_spread: float = Field(0.1, ge=0)
    """How the capacity of a merge or a lane drop varies from one quarter of an hour to the next."""
    unmapped_ramps: float = Field(0.08, ge=0)
    """The spread of the share of flow gained or lost in a kilometre, on a road whose map has no ramps."""
    exit_spread: float = Field(0.1, ge=0)
    """How the density past the end of the road differs from that at its end."""

    window_s: float = Field(480.0, gt=0)
    """How long past intervals are kept and revised. A smoothed estimate is final half this much later."""
    reach_m: float = Field(2800.0, gt=0)
    """The least distance over which a measurement corrects the state; more where sensors are sparse."""
    surprise_sd: float = Field(1.7, gt=0)
    """A detector further than this from what was foreseen widens the belief around it."""
    outlier_sd: float = Field(2.5, gt=0)
    """A measurement still further than this pulls no harder than one at this distance."""

    def less_links(self, link_ids: frozenset[str]) -> AssimilationSettings:
        """These settings without what they say of some links."""
        given = {"inflows_vph": self.inflows_vph, "splits": self.splits}
        kept = {key: {link: each[link] for link in each.keys() - link_ids} for key, each in given.items()}
        return self.model_copy(update=kept)
