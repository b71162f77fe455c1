"""A minimal filter."""

import numpy as np
import pydantic

import roadfuse


class PlainEnsemble(roadfuse.Filter):
    """The textbook ensemble Kalman filter, for short roads: every measurement corrects every cell."""

    class Settings(roadfuse.Settings):
        members: int = pydantic.Field(300, ge=2)
        """The size of the ensemble."""

    memory = ("states", "past")  # what a restart must keep; `past` holds the outputs by age

    def start(self, mean, spread):
        self.states, self.past = mean[:, None] + spread @ self._draw(spread.shape[1]), None

    def predict(self):
        self.states, outputs = self.system.advance(self.states, self._draw(self.system.noise_size))
        earlier = [outputs] * self.system.window if self.past is None else self.past
        self.past = np.array([outputs, *earlier[:-1]])

    def foresee(self, evidence):
        return _moments(self._expected(evidence))

    def perturb(self, shift, spread):
        change = shift[:, None] + spread @ self._draw(spread.shape[1])
        self.states += change[: len(self.states)]
        self.past[0] += change[len(self.states) :]

    def update(self, evidence):
        expected, count = self._expected(evidence), self.settings.members
        measured = evidence.values[:, None] + np.sqrt(evidence.variances)[:, None] * self._draw(len(expected))
        deviations = expected - expected.mean(axis=1, keepdims=True)
        covariance = deviations @ deviations.T / (count - 1) + np.diag(evidence.variances)
        pull = np.linalg.solve(covariance, measured - expected) / (count - 1)
        for members in (self.states, *self.past[: evidence.depth]):
            members += members @ deviations.T @ pull

    def state(self):
        return _moments(self.states)

    def outputs(self, age):
        return _moments(self.past[age])

    def _expected(self, evidence):
        return evidence.expect(lambda ages, rows: self.past[ages, rows])

    def _draw(self, rows):
        return self.rng.normal(size=(rows, self.settings.members))


def _moments(members):
    return roadfuse.Moments(members.mean(axis=1), members.std(axis=1, ddof=1))
