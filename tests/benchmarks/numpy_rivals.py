"""Whole-ensemble NumPy versions of the models and filters, for one straight road of three lanes fed 4,000 veh/h."""

import numpy as np

FREE_KMH, CRITICAL_VPKM, CAPACITY_VPH, INFLOW_VPH, LANES = 100.0, 75.0, 6000.0, 4000.0, 3


def ctm_step(states, cell_km, step_h):
    density = states[0]
    moving = np.minimum(density, CRITICAL_VPKM)
    demand = moving * (FREE_KMH - (FREE_KMH - CAPACITY_VPH / CRITICAL_VPKM) * moving / CRITICAL_VPKM)
    supply = np.maximum(CAPACITY_VPH - 18 * (density - moving), 0)
    flows = np.minimum(np.vstack([np.full_like(demand[:1], INFLOW_VPH), demand]), np.vstack([supply, supply[-1:]]))
    return np.maximum(density - step_h / cell_km * np.diff(flows, axis=0), 0)[None]


def scm_step(states, cell_km, step_h, random=None):
    (density, speed), pace = states, step_h / cell_km
    sending_noise, speed_noise = (
        (0, 0) if random is None else random.standard_normal(states.shape) * [[[0.03]], [[3.5]]]
    )
    flows = np.vstack(
        [np.full_like(speed[:1], INFLOW_VPH), density * np.clip(speed * (1 + sending_noise), 7.4, 1 / pace)]
    )
    for cell in reversed(range(len(density))):
        room = np.maximum((LANES / (0.007 + speed[cell] / 3600) - density[cell]) / pace + flows[cell + 1], 0)
        if cell:
            speed[cell - 1] = np.where(room < flows[cell], room / density[cell - 1], speed[cell - 1])
        flows[cell] = np.minimum(flows[cell], room)
    staying = density - pace * flows[1:]
    density = staying + pace * flows[:-1]
    mixed = np.maximum((np.vstack([speed[:1], speed[:-1]]) * pace * flows[:-1] + speed * staying) / density, 7.4)
    seen = 0.15 * density + 0.85 * np.vstack([density[1:], density[-1:]])
    a = 1 / np.log(FREE_KMH * CRITICAL_VPKM / CAPACITY_VPH)
    inertia = np.where(abs(np.vstack([seen[1:], seen[-1:]]) - seen) >= LANES, 0.3, 0.7)
    speed = inertia * mixed + (1 - inertia) * FREE_KMH * np.exp(-((seen / CRITICAL_VPKM) ** a) / a) + speed_noise
    return np.array([density, np.clip(speed, 0, FREE_KMH)])


def ensemble_update(members, rows, values, variance, random):
    deviations, count = members - members.mean(axis=1, keepdims=True), members.shape[1]
    errors = random.normal(0, variance**0.5, (len(rows), count))
    surprise = values[:, None] + errors - errors.mean(axis=1, keepdims=True) - members[rows]
    innovation = deviations[rows] @ deviations[rows].T + (count - 1) * variance * np.eye(len(rows))
    return members + deviations @ deviations[rows].T @ np.linalg.solve(innovation, surprise)


def particle_update(members, rows, values, variance, random):
    log_weights = -0.5 * ((values[:, None] - members[rows]) ** 2).sum(axis=0) / variance
    weights = np.exp(log_weights - log_weights.max())
    earned = len(weights) * weights / weights.sum()
    copies = earned.astype(int)
    copies += random.multinomial(len(weights) - copies.sum(), (earned - copies) / (earned - copies).sum())
    return np.repeat(members, copies, axis=1)
