"""Blend kriged measurements with the filter's field, by how well the model has been forecasting."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from pydantic import Field as Setting

from roadfuse.core import settings
from roadfuse.core.contracts.observation import CRAWL_KMH, SPEED_OFFSET_KMH, jam_share
from roadfuse.core.contracts.state import Field, Refiner
from roadfuse.core.measurements import NO_SENSOR, Measurements, Readings
from roadfuse.core.site import Site
from roadfuse.core.state.stations import SPEEDS, Stations, pick
from roadfuse.networks.arrays import Array
from roadfuse.networks.cells import Cells
from roadfuse.plugins.refiners.kriging.solver import FARTHEST_M, NO_STATION, Covariance, Points, krige

T = dict(
    window=480.0,
    most=48,
    block=1000.0,
    c=-19.0,
    sw=12.0,
    Lw=2000.0,
    tw=42.0,
    sl=9.0,
    Ll=2500.0,
    tl=600.0,
    ss=1.5,
    Ls=300.0,
    rs=4.0,
    rp=3.0,
    sb=3.0,
    fw=8.0,
    fL=2500.0,
    fl=8.0,
    frs=2.5,
    fsb=4.0,
    thr=0.72,
    e0=5.0,
    pw=1.5,
    trip=0.1,
    clock=10.0,
    gam=0.4,
    ar=0.6,
    aq=0.3,
    aq1=0.6,
    sdv=1.1,
    tq=0.55,
    sdk=0.8,
    sd0=1.15,
    sdd=0.3,
    adapt=1800.0,
    n0=4.0,
    rmin=2.0,
    sdf=0.0,
    ek=0.0,
    ftw=0.7,
    rq=4.0,
    frq=2.5,
)


class Kriging(Refiner):
    """Kriges the measurements along the waves of each regime, with the filter's field as drift."""

    memory = ("speeds", "flows")

    def __init__(self, settings: settings.Settings, site: Site, cells: Cells) -> None:
        super().__init__(settings, site, cells)
        self.stations = Stations(site)
        self.p = p = type("P", (), T)
        self.origin_m = np.cumsum(cells.corridors.length_m + 2 * FARTHEST_M)
        self.origin_m = np.r_[0, self.origin_m[:-1]]
        self.x_m = self.origin_m[cells.corridor] + cells.x_m
        blocks = []
        for first, count, length, ramp in zip(
            cells.first, cells.counts, cells.corridors.length_m, cells.corridors.is_ramp
        ):
            if not ramp:
                edges = first + np.unique(
                    np.round(np.linspace(0, count, max(round(length / p.block), 1) + 1)).astype(int)
                )
                blocks += list(zip(edges[:-1], edges[1:]))
        self.blocks = np.array(blocks, np.int64).reshape(-1, 2)
        self.speeds, self.flows = Readings.empty(), Readings.empty()
        tw, tl = math.hypot(p.tw, p.tq * self.interval_s), math.hypot(p.tl, 2 * self.interval_s)
        limit = float(np.mean(cells.free_speed_kmh[~cells.is_ramp]))
        self.jam = Covariance(p.c / 3.6, p.sw, p.Lw, tw, p.sl, p.Ll, tl, p.ss, p.Ls, p.sb)
        self.free = Covariance(0.8 * limit / 3.6, p.fw, p.fL, tw * p.ftw, p.fl, p.Ll, tl, p.ss / 2, p.Ls, p.fsb)
        n = len(self.stations)
        self.num, self.den, self.cn, self.cd, self.on, self.od = np.zeros((6, n))
        self.last = np.full(n, np.nan)
        self.before = []
        self.a = self.b = self.trips = self.probes = 0.0

    def _points(self, r: Readings) -> tuple[Readings, Points]:
        c, x = self.cells.corridors.locate(r.link, r.offset_m)
        x = x + self.origin_m[c]
        o = np.argsort(x, kind="stable")
        r = r[o]
        late = np.append(self.cn / (self.cd + 1 / self.p.clock**2), 0)[r.sensor]
        return r, Points(x[o], r.time_s + r.duration_s / 2 + late - self.site.start_s, r.sensor)

    def _drift(self, r, pts, name):
        F = np.array([getattr(f, name) for f in self.fields])
        left, right, s = self.cells.around(r.link, r.offset_m)
        ft = np.clip((pts.time_s + self.site.start_s - self.fields[0].time_s) / self.interval_s - 0.5, 0, len(F) - 1)
        b = ft.astype(int)
        b1 = np.minimum(b + 1, len(F) - 1)
        ft -= b
        return (F[b, left] * (1 - s) + F[b, right] * s) * (1 - ft) + (F[b1, left] * (1 - s) + F[b1, right] * s) * ft

    def take(self, batch: Measurements, predicted: Field, fields: Sequence[Field]) -> None:
        p, step, st = self.p, self.interval_s, self.stations
        self.fields = list(fields)
        end = predicted.time_s + step
        since = end - max(p.window + step, 3 * step) + 1
        new = Readings.join([batch.of(n) for n in SPEEDS])
        self.speeds = Readings.join([self.speeds[self.speeds.known_s > since], new])
        self.flows = Readings.join([self.flows[self.flows.known_s > since], batch.of("flow")])
        v = st.values(batch, *SPEEDS)
        g = math.exp(-step / 7200)
        l, r, s = self.cells.around(self.site.sensor_link, self.site.sensor_offset_m)
        miss = v - (predicted.speed_kmh[l] * (1 - s) + predicted.speed_kmh[r] * s)
        still = v - self.last
        ok = np.isfinite(still) & (st.values(batch, *SPEEDS, column="doubt") < 0.01)
        self.a = self.a * g + np.minimum(miss[ok] ** 2, 900).sum()
        self.b = self.b * g + np.minimum(still[ok] ** 2, 900).sum()
        self.last = v
        h = math.exp(-step / 600)
        self.trips = self.trips * h + len(batch.traversals)
        self.probes = self.probes * h + (new.sensor == NO_SENSOR).sum()
        up, dn = (pick(v, st.neighbour(np.isfinite(v), k)) for k in (-1, 1))
        free = np.minimum(np.minimum(up, dn), v) > 0.65 * st.free_speed_kmh
        self.on = self.on * g + np.where(free, (v - (up + dn) / 2).clip(-20, 20), 0)
        self.od = self.od * g + free
        # station noise and clock
        H = max(round(120 / step), 1)
        self.before = [*self.before, v][-(H + 2) :]
        r, pts = self._points(self.speeds)
        u = np.flatnonzero((r.sensor >= 0) & (np.ceil((end - r.known_s) / step - 1e-6) == H))
        if len(u) and p.adapt and len(self.before) == H + 2:
            noise = self._noise(r, True)
            est, var = krige(
                pts,
                r.value[None],
                noise,
                Points(*(a[u] for a in pts)),
                np.c_[np.arange(len(u)), np.arange(len(u)) + 1],
                u,
                self.jam,
                int(p.most),
            )
            ok = np.isfinite(var)
            u = u[ok]
            ki = 1 / (var[ok] + noise[u])
            z = (r.value[u] - est[0, ok]) * ki
            j = r.sensor[u]
            Rn = self._own()[j]
            f = math.exp(-step / p.adapt)
            self.num *= f
            self.den *= f
            self.num[j] += Rn**2 * np.minimum(z**2, 9 * ki)
            self.den[j] += Rn * ki
            slope = np.nan_to_num(self.before[2] - self.before[0])[j] / (2 * step)
            late = self.cn / (self.cd + 1 / p.clock**2)
            self.cn *= f**0.25
            self.cd *= f**0.25
            self.cn[j] += slope * (z + ki * slope * late[j])
            self.cd[j] += ki * slope**2

    def _own(self):
        p = self.p
        return np.maximum((self.num + p.n0 * p.rs**2) / (self.den + p.n0), p.rmin**2)

    def _noise(self, r, jam):
        p = self.p
        own = np.append(self._own() if jam else np.full(len(self.stations), p.frs**2), p.rp**2)[r.sensor]
        return np.where(np.isnan(r.sd), own, r.sd**2) + r.doubt * (r.value + 18) ** 2

    def refine(self, field: Field) -> Field:
        p, n = self.p, len(self.cells)
        targets = Points(
            self.x_m, np.full(n, field.time_s + self.interval_s / 2 - self.site.start_s), np.full(n, NO_STATION)
        )
        none = np.full(len(self.blocks), -1)
        r, pts = self._points(self.speeds)
        rq, qpts = self._points(self.flows)
        V = np.array([r.value, self._drift(r, pts, "speed_kmh")])
        Q = np.array([rq.value, self._drift(rq, qpts, "flow_vph")])
        res = []
        for shape, jam in ((self.jam, True), (self.free, False)):
            est, var = krige(pts, V, self._noise(r, jam), targets, self.blocks, none, shape, int(p.most))
            eq, _ = krige(
                qpts, Q, (p.rq if jam else p.frq) ** 2 + rq.doubt * 1e4, targets, self.blocks, none, shape, int(p.most)
            )
            res.append(np.array([est[0], field.speed_kmh - est[1], var, eq[0], field.flow_vph - eq[1]]))
        w = jam_share(np.minimum(res[0][0], res[1][0]), field.free_speed_kmh * p.thr / 0.72)
        g, rest, var, gq, restq = w * res[0] + (1 - w) * res[1]
        skill = (self.a + 500) / (self.b + 500)
        extra = p.trip if self.trips > 2 * self.probes + 0.5 else 1
        ve = p.ek * field.speed_sd_kmh**2 + (p.e0 * skill**p.pw) ** 2 * extra
        al = var / (var + ve)
        ev = field.speed_kmh
        v = np.clip(g + al * rest, 3, 160)
        q = np.maximum(gq + (p.aq + p.aq1 * al) * restq, 0) * (v / (v + 18) * (ev + 18) / ev) ** (p.gam * w)
        nugget = math.sqrt((self.on**2 / (self.od + 1)).sum() / (self.od.sum() + 1) / 1.5)
        sd = np.sqrt(
            p.sdk**2 * al * field.speed_sd_kmh**2
            + p.sdv**2 * (1 - al) * var * (w + p.sdf * (1 - w))
            + (p.sd0 * nugget) ** 2
            + (p.sdd * rest) ** 2
        )
        v, sd, q = (np.where(np.isnan(a), b, a) for a, b in ((v, ev), (sd, field.speed_sd_kmh), (q, field.flow_vph)))
        self.debug = dict(g=g, rest=rest, var=var, w=w, al=al, skill=skill, nugget=nugget)
        return replace(
            field,
            speed_kmh=v,
            speed_sd_kmh=sd,
            flow_vph=q,
            density_vpkm=(1 - p.ar) * q / np.maximum(v, 5) + p.ar * field.density_vpkm,
        )
