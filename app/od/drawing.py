"""A layout of readers as a picture."""

from __future__ import annotations

from html import escape

import numpy as np
import pandas as pd
import shapely

from roadfuse.networks.arrays import Array
from roadfuse.networks.network import Network

SIZE_PX, MARGIN_PX = 1000, 50
ASIDE_PX = 4.0  # a reader is drawn to the right of its road, so that the two directions show apart
COLOURS = {"existing": "#1f6fb2", "new": "#e07b00"}


def layout_svg(network: Network, readers: pd.DataFrame) -> str:
    shapes = [network.shape(link) for link in range(len(network.links))]
    points = np.vstack(shapes)
    corner = np.array([points[:, 0].min(), points[:, 1].max()])
    scale = np.array([np.cos(np.radians(corner[1])), -1.0])
    scale *= SIZE_PX / max(((points - corner) * scale).max(), 1e-12)

    def pixels(lon_lat: Array) -> Array:
        return np.asarray((lon_lat - corner) * scale + MARGIN_PX)

    width, height = np.maximum(pixels(points).max(axis=0) + MARGIN_PX, 360)
    parts = [f'<rect width="{width:.0f}" height="{height:.0f}" fill="white"/>']
    for shape in shapes:
        line = " ".join(f"{x:.1f},{y:.1f}" for x, y in pixels(shape))
        parts.append(f'<polyline points="{line}" fill="none" stroke="#b5bcc4" stroke-width="2"/>')
    for sensor_id, link_id, offset_m, status in readers.itertuples(index=False):
        link = network.index[link_id]
        road, along = shapely.LineString(pixels(shapes[link])), offset_m / network.length_m[link]
        back, ahead = (
            np.array(road.interpolate(np.clip(along + by, 0, 1), normalized=True).coords[0]) for by in (-0.01, 0.01)
        )
        heading = (ahead - back) / max(float(np.hypot(*(ahead - back))), 1e-9)
        x, y = (back + ahead) / 2 + ASIDE_PX * np.array([-heading[1], heading[0]])
        turn = f"translate({x:.1f} {y:.1f}) rotate({np.degrees(np.arctan2(heading[1], heading[0])):.0f})"
        title = f"<title>{escape(sensor_id)}</title>"
        parts.append(f'<path d="M8 0L-6 5V-5Z" transform="{turn}" fill="{COLOURS[status]}">{title}</path>')
    for node in network.nodes.values():
        if node.zone is not None:
            x, y = pixels(np.array([node.lon, node.lat]))
            parts.append(f'<text x="{x:.0f}" y="{y - 6:.0f}" text-anchor="middle">{escape(node.zone)}</text>')
    for place, (status, colour) in enumerate(COLOURS.items()):
        count = (readers.status == status).sum()
        parts.append(f'<text x="{12 + 160 * place}" y="20" fill="{colour}">&#9654; {count} {status} readers</text>')
    font = 'font-family="sans-serif" font-size="13"'
    opening = f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width:.0f} {height:.0f}" {font}>'
    return "\n".join([opening, *parts, "</svg>\n"])
