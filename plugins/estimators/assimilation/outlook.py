"""Run the model on, past the last measurement."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from roadfuse.core.contracts.filter import Moments
from roadfuse.core.memory import Stateful
from roadfuse.networks.arrays import Array
from roadfuse.plugins.estimators.assimilation.profiles import Profiles
from roadfuse.plugins.estimators.assimilation.system import TrafficSystem

MEMBERS = 16  # in mirrored pairs
EXIT_MEMORY_S = 900.0
EXIT_SETTLES_S = 30.0


class Outlook(Stateful):
    """Each exit returns to its recent mean density; left alone, it would hold the wave that is passing for ever."""

    memory = ("exit_vpkm",)

    def __init__(self, system: TrafficSystem, profiles: Profiles) -> None:
        self.system, self.profiles = system, profiles
        self.exits, self.interval_s = system.model.cells.connections.exits, system.parameters.interval_s
        self.exit_vpkm: Array | None = None  # with the state's offset

    def follow(self, state: Array) -> None:
        now = np.exp(state[self.exits])
        before = now if self.exit_vpkm is None else self.exit_vpkm
        self.exit_vpkm = before + min(self.interval_s / EXIT_MEMORY_S, 1) * (now - before)

    def run(
        self, state: Array, end_s: float, intervals: int, rng: np.random.Generator
    ) -> Iterator[tuple[Moments, float]]:
        """The outputs of the intervals after `end_s`, each with its end."""
        assert self.exit_vpkm is not None
        states = np.repeat(state[:, None], MEMBERS, axis=1).astype(np.float32)
        settling = min(self.interval_s / EXIT_SETTLES_S, 1)
        for later_s in end_s + self.interval_s * np.arange(1, intervals + 1):
            self.system.trend = self.profiles.trend(later_s)
            states[self.exits] += settling * (np.log(self.exit_vpkm)[:, None] - states[self.exits])
            draws = rng.standard_normal((self.system.noise_size, MEMBERS // 2), np.float32)
            states, outputs = self.system.advance(states, np.hstack([draws, -draws]))
            yield Moments(outputs.mean(axis=1), outputs.std(axis=1)), later_s
