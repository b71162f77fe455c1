"""Where longitudes and latitudes lie on a network."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import shapely
from pyproj import Geod, Proj
from shapely.ops import substring

from roadfuse.networks.arrays import Array
from roadfuse.networks.network import Network

_EARTH = Geod(ellps="WGS84")
_TANGENT_M = 10.0  # a link's heading is taken over this distance on either side, to smooth kinks in its shape


def line_length_m(points: Array) -> float:
    """The length on the ground of a line of (lon, lat) points."""
    return float(_EARTH.line_length(points[:, 0], points[:, 1]))


def piece_as_geojson(network: Network, link: int, start_m: float, end_m: float) -> dict[str, Any]:
    """The geometry of a part of a link: a line, or a point where it has no length."""
    points, length_m = network.shape(link)[:, :2], network.length_m[link]
    squeeze = np.array([np.cos(np.radians(points[0, 1])), 1])  # so that lengths along the line are true
    piece = substring(shapely.LineString(points * squeeze), start_m / length_m, end_m / length_m, normalized=True)
    coordinates = (shapely.get_coordinates(piece) / squeeze).round(7).tolist()
    return {"type": piece.geom_type, "coordinates": coordinates[0] if piece.geom_type == "Point" else coordinates}


class Nearby(NamedTuple):
    """Pairs of a point (by its position in the query) and the closest place on a link near it, sorted by both."""

    point: Array
    link: Array
    offset_m: Array
    distance_m: Array


class RoadMap:
    """A network's links on a local plane in metres, indexed for searches."""

    def __init__(self, network: Network) -> None:
        self.network = network
        shapes = [network.shape(link) for link in range(len(network.links))]
        points = np.concatenate(shapes)
        lon, lat = points[np.argsort(points[:, 0])[len(points) // 2]]
        self._projection = Proj(proj="aeqd", lon_0=lon, lat_0=lat, ellps="WGS84")
        owners = np.repeat(np.arange(len(shapes)), [len(shape) for shape in shapes])
        self._lines = shapely.linestrings(self.xy(points[:, 0], points[:, 1]), indices=owners)
        self._drawn_m = np.maximum(shapely.length(self._lines), 1e-9)
        self._tree = shapely.STRtree(self._lines)

    def xy(self, lon: Array, lat: Array) -> Array:
        """Metres east and north, one row per point."""
        return np.column_stack(self._projection(lon.tolist(), lat.tolist()))

    def xy_of(self, link: Array, offset_m: Array) -> Array:
        share = np.clip(offset_m / self.network.length_m[link], 0, 1)
        points = shapely.line_interpolate_point(self._lines[link], share * self._drawn_m[link])
        return np.asarray(shapely.get_coordinates(points))

    def near(self, xy: Array, radius_m: float) -> Nearby:
        """Offsets are scaled to each link's stated length, which may differ from the length of its shape."""
        points = shapely.points(xy)
        point, link = self._tree.query(points, predicate="dwithin", distance=radius_m)
        order = np.lexsort([link, point])
        point, link = point[order], link[order]
        share = shapely.line_locate_point(self._lines[link], points[point]) / self._drawn_m[link]
        offset_m = np.clip(share, 0, 1) * self.network.length_m[link]
        return Nearby(point, link, offset_m, shapely.distance(self._lines[link], points[point]))

    def heading_deg(self, link: Array, offset_m: Array) -> Array:
        """The direction of travel, clockwise from north."""
        east, north = (self.xy_of(link, offset_m + _TANGENT_M) - self.xy_of(link, offset_m - _TANGENT_M)).T
        return np.asarray(np.degrees(np.arctan2(east, north)) % 360)
