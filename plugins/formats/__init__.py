"""Built-in formats."""

from roadfuse.core.hookspecs import Offer, hookimpl

_FORMATS = {
    "table": "table:Table",
    "pems-5min": "pems:FiveMinutes",
    "pems-raw": "pems:Raw",
    "pems-web": "pems:WebExport",
    "pems-meta": "pems:Stations",
    "datex2": "datex2:Datex",
    "webtris": "webtris:WebTRIS",
    "austin": "austin:Austin",
    "gpx": "traces:GPX",
    "polyline": "traces:Polylines",
    "sumo-detectors": "sumo_output:Detectors",
    "sumo-fcd": "sumo_output:FloatingCars",
    "sumo-bluetooth": "sumo_output:Bluetooth",
    "gmns": "gmns:GMNS",
    "sumo-net": "sumo_net:SumoNetwork",
    "osm": "osm:OpenStreetMap",
    "omx": "matrices:OMX",
    "visum": "visum:Visum",
    "sumo-od": "matrices:TazRelations",
    "square": "matrices:Square",
}


@hookimpl
def roadfuse_formats() -> Offer:
    return {name: f"{__name__}.{target}" for name, target in _FORMATS.items()}
