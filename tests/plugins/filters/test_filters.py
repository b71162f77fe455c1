import numpy as np
import pytest
from filterpy import kalman
from scipy import sparse, special
from support.roads import registry

from roadfuse.core.contracts.filter import Evidence, Linearisation, System
from roadfuse.plugins.filters import particle

LARGE = {"enkf": {"members": 20_000}, "particle": {"members": 40_000, "least_effective": 0}}
FILTERS = [("ekf", 1e-5), ("ukf", 1e-6), ("enkf", 0.04), ("particle", 0.08)]
MOVE = np.array([[0.9, 0.2, 0], [-0.1, 0.8, 0.1], [0, 0.3, 0.7]])
KICK = np.array([[0.5, 0, 0], [0.3, 0.4, 0], [-0.2, 0.1, 0.6]])
SEEN = np.array([[1, 0, 0], [0, 1, 1.0]])


class Toy(System):
    """x+ = move(x) + kick w, and the outputs are the new state."""

    window = 4

    def __init__(self, move, kick):
        self.move, self.kick, self.noise_size = move, kick, kick.shape[1]
        self.places = self.output_places = np.zeros(len(kick), int)
        self.widest_sd = np.full(len(kick), np.inf)

    def advance(self, states, noise, rng=None):
        moved = (self.move(states) + self.kick @ noise).astype(states.dtype)
        return moved, moved.copy()


class Linear(Toy):
    def linearise(self, state):
        by_state, by_noise = (sparse.csr_array(np.vstack([matrix] * 2)) for matrix in (MOVE, KICK))
        return Linearisation(np.tile(MOVE @ state, 2), by_state, by_noise)


def started(name, system, mean, spread, **settings):
    chosen = registry().create(
        "filter", name, system, np.random.default_rng(0), settings=LARGE.get(name, {}) | settings
    )
    chosen.start(np.array(mean, float), sparse.csr_array(spread))
    return chosen


def evidence(values, variances, measure, size=3, depth=1):
    def expect(trail):
        return measure(trail(np.zeros(size, int), np.arange(size)))

    return Evidence(np.array(values, float), np.array(variances, float), expect, depth)


def exact():
    reference = kalman.KalmanFilter(3, 2)
    reference.F, reference.Q, reference.H, reference.R = MOVE, KICK @ KICK.T, SEEN, np.diag([0.5, 1.0])
    reference.x, reference.P = np.array([1.0, 0, -1]), np.eye(3)
    return reference


@pytest.mark.parametrize("system", [Toy, Linear])
@pytest.mark.parametrize(("name", "tolerance"), FILTERS)
def test_filter_and_smoother_agree_with_the_exact_kalman_answer(name, tolerance, system):
    measured, reference = np.random.default_rng(3).normal(size=(6, 2)), exact()
    ours = started(name, system(lambda states: MOVE @ states, KICK), reference.x, np.eye(3))
    means, covariances, *_ = reference.batch_filter(measured)
    for values, mean, covariance in zip(measured, means, covariances, strict=True):
        ours.predict()
        ours.update(evidence(values, [0.5, 1], lambda state: SEEN @ state, depth=4))
        np.testing.assert_allclose(ours.state(), [mean, np.sqrt(np.diag(covariance))], atol=tolerance)
    means, covariances, *_ = reference.rts_smoother(means, covariances)
    for age in range(4):
        wanted = [means[-1 - age], np.sqrt(np.diag(covariances[-1 - age]))]
        np.testing.assert_allclose(ours.outputs(age), wanted, atol=tolerance)


@pytest.mark.parametrize(("name", "tolerance"), FILTERS)
def test_a_perturbation_is_further_noise_with_a_mean(name, tolerance):
    reference, shift, spread = exact(), np.array([0.5, 0, -0.3]), np.array([[1.0], [0.5], [0]])
    ours = started(name, Toy(lambda states: MOVE @ states, KICK), reference.x, np.eye(3))
    seen = evidence([1.5, -1], [0.5, 1], lambda state: SEEN @ state)
    ours.predict()
    ours.foresee(seen)
    ours.perturb(np.tile(shift, 2), sparse.csr_array(np.vstack([spread] * 2)))
    reference.predict(u=shift, B=np.eye(3), Q=reference.Q + spread @ spread.T)
    foreseen = [SEEN @ reference.x, np.sqrt(np.diag(SEEN @ reference.P @ SEEN.T))]
    np.testing.assert_allclose(ours.foresee(seen), foreseen, atol=tolerance)
    ours.update(seen)
    reference.update(seen.values)
    np.testing.assert_allclose(ours.state(), [reference.x, np.sqrt(np.diag(reference.P))], atol=tolerance)


def test_ekf_in_single_precision_stays_with_the_exact_answer_for_long():
    """A chain of 100 values that drift downstream, with spreads from 0.01 to 100, some of them measured closely."""
    random, size = np.random.default_rng(0), 100
    scale, seen = np.logspace(-2, 2, size)[random.permutation(size)], np.arange(0, size, 7)
    move = ((0.5 * np.eye(size) + 0.499 * np.eye(size, k=-1)) * scale[:, None] / scale).astype(np.float32)
    kick, variances = np.diag(0.1 * scale), (0.01 * scale[seen]) ** 2

    class Chain(Toy):
        def linearise(self, state):
            by_state, by_noise = (sparse.csr_array(np.vstack([matrix] * 2)) for matrix in (move, kick))
            return Linearisation(np.tile(move @ state, 2), by_state, by_noise)

    ours, theirs = started("ekf", Chain(None, kick), np.zeros(size), np.diag(scale)), kalman.KalmanFilter(size, 15)
    theirs.F, theirs.Q, theirs.H, theirs.R = move.astype(float), kick**2, np.eye(size)[seen], np.diag(variances)
    theirs.x, theirs.P = np.zeros(size), np.diag(scale**2)
    for values in 0.1 * scale[seen] * random.normal(size=(1000, len(seen))):
        ours.predict()
        ours.update(evidence(values, variances, lambda state: state[seen], size))
        theirs.predict()
        theirs.update(values)
    sd = np.sqrt(np.diag(theirs.P))
    assert ours.covariance.dtype == np.float32
    np.testing.assert_allclose(ours.mean / sd, theirs.x / sd, atol=1e-3)
    np.testing.assert_allclose(ours.covariance / np.outer(sd, sd), theirs.P / np.outer(sd, sd), atol=1e-3)


def swing(state):
    return np.array([state[0] + 0.3 * state[1], state[1] - 0.3 * np.sin(state[0])])


def height(state):
    return np.array([1 - np.cos(state[0])])


def test_ekf_agrees_with_filterpy_on_a_pendulum():
    kick = np.array([[0.05, 0], [0.02, 0.1]])
    ours, theirs = started("ekf", Toy(swing, kick), [1, 0], 0.3 * np.eye(2)), kalman.ExtendedKalmanFilter(2, 1)
    theirs.x, theirs.P, theirs.Q, theirs.R = np.array([1.0, 0]), 0.09 * np.eye(2), kick @ kick.T, 0.01
    theirs.predict_x = lambda u: setattr(theirs, "x", swing(theirs.x))
    for value in (0.5, 0.35, 0.2, 0.05):
        theirs.F = np.array([[1, 0.3], [-0.3 * np.cos(theirs.x[0]), 1]])
        theirs.predict()
        theirs.update(np.array([value]), lambda state: np.array([[np.sin(state[0]), 0]]), height)
        ours.predict()
        ours.update(evidence([value], [0.01], height, size=2))
    np.testing.assert_allclose(ours.mean, theirs.x, atol=1e-5)
    np.testing.assert_allclose(ours.covariance, theirs.P, atol=1e-5)


def test_ukf_agrees_with_filterpy_on_a_pendulum():
    # The measurement is linear, since FilterPy draws new points for it and ours keeps the moved ones.
    kick = np.array([[0.05, 0], [0.02, 0.1]])
    ours = started("ukf", Toy(swing, kick), [1, 0], 0.3 * np.eye(2), spread_sd=3**0.5, centre_weight=1.0)
    points = kalman.MerweScaledSigmaPoints(2, alpha=1, beta=2, kappa=1)
    theirs = kalman.UnscentedKalmanFilter(2, 1, 1, lambda state: state[:1], lambda state, _: swing(state), points)
    theirs.x, theirs.P, theirs.Q, theirs.R = np.array([1.0, 0]), 0.09 * np.eye(2), kick @ kick.T, 0.01
    for value in (0.5, 0.35, 0.2, 0.05):
        theirs.predict()
        theirs.update(np.array([value]))
        ours.predict()
        ours.update(evidence([value], [0.01], lambda state: state[:1], size=2))
    np.testing.assert_allclose(ours.mean, theirs.x, atol=1e-8)
    np.testing.assert_allclose(ours.covariance, theirs.P, atol=1e-8)


@pytest.mark.parametrize("analysis", ["stochastic", "square-root"])
def test_enkf_with_noise_means(analysis):
    # The prior N(50, 4) moves by exactly 1. The sensor reads 60, with errors N(3, 4).
    ours = started("enkf", Toy(lambda states: states + 1, np.zeros((1, 1))), [50], [[2.0]], analysis=analysis)
    ours.predict()
    ours.update(evidence([60], [4], lambda state: state + 3, size=1))
    assert (ours.state().mean[0], ours.state().sd[0] ** 2) == pytest.approx((54, 2), abs=0.06)


def test_particle_weights_by_hand():
    logs = np.empty(1)
    particle.fill_log_likelihoods(logs, np.array([3.0, 2]), np.array([3.0, 2]), np.zeros((2, 1)))
    assert logs == pytest.approx(-2.5)
    weights = np.array([0.5, 0.3, 0.15, 0.05])
    assert particle.effective_count(weights) == pytest.approx(2.740, abs=1e-3)
    random = np.random.default_rng(0)
    copies = np.array([np.bincount(particle.residual_resample(weights, random, 10), minlength=4) for _ in range(400)])
    assert list(copies.min(axis=0)) == [5, 3, 1, 0]
    assert copies.mean(axis=0) == pytest.approx(10 * weights, abs=0.06)


def test_tempering_keeps_particles_alive_under_any_likelihood():
    log_weights = -1e6 * np.random.default_rng(0).random(200)
    weights = special.softmax(particle.tempering(log_weights, 50) * log_weights)
    assert particle.effective_count(weights) == pytest.approx(50, rel=0.02)


@pytest.mark.parametrize("share", [0.3, 0.5, 0.7])
def test_ukf_keeps_a_nearly_singular_belief_positive_definite(share):
    # The first two rows are all but one, and the third leans on their difference.
    spread = np.array([[1, 0, 0], [1, 1e-5, 0], [0, share, 1]])
    ours = started("ukf", Toy(lambda states: states[2] ** 3 * [[1], [0.7], [-1.3]], np.zeros((3, 1))), [0] * 3, spread)
    cubes = np.linalg.cholesky(ours.covariance)[2] ** 3  # what the points ahead become; those behind mirror them
    ours.predict()
    ours.update(evidence([], [], lambda state: state[:0]))
    assert np.linalg.eigvalsh(ours.covariance).min() > 0
    assert ours.state().sd == pytest.approx(np.linalg.norm(cubes) * np.array([1, 0.7, 1.3]), rel=1e-8)
