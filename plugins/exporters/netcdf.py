"""Results as NetCDF."""

from __future__ import annotations

from collections.abc import Iterator

import xarray as xr

from roadfuse.core.contracts.exporter import Exporter, Results

_UNITS = {"kmh": "km h-1", "vph": "h-1", "vpkm": "km-1", "m": "m", "s": "s"}  # by a name's ending, as UDUNITS has them


class NetCDF(Exporter):
    """The state by time and cell, and trips by time, origin and destination, in classic NetCDF with times in UTC."""

    def files(self, run: Results) -> Iterator[tuple[str, bytes]]:
        if "state" in run.tables:
            yield "state.nc", _encoded(run.to_xarray(), run)
        if "od" in run.tables:
            od = run.table("od")
            od["time"] = od.time.dt.tz_convert(None)
            od = od.astype({"origin": object, "destination": object})
            trips = xr.Dataset.from_dataframe(od.set_index(["time", "origin", "destination"])[["trips", "trips_sd"]])
            yield "od.nc", _encoded(trips.assign_coords(duration_s=("time", od.groupby("time").duration_s.max())), run)


def _encoded(dataset: xr.Dataset, run: Results) -> bytes:
    for name, variable in dataset.variables.items():
        if unit := _UNITS.get(str(name).rpartition("_")[2]):
            variable.attrs["units"] = unit
    times = {"time": {"units": "seconds since 1970-01-01", "dtype": "float64"}}
    return bytes(dataset.assign_attrs(run_id=run.id, timezone=run.timezone).to_netcdf(engine="scipy", encoding=times))
