"""Built-in sensors."""

from roadfuse.core.hookspecs import Offer, hookimpl

_SENSORS = {
    "loop": "points:Loop",
    "radar": "points:Radar",
    "camera": "points:Camera",
    "counter": "points:Counter",
    "bluetooth": "readers:Bluetooth",
    "wifi": "readers:Wifi",
    "plate": "readers:Plate",
    "toll-tag": "readers:TollTag",
    "loop-reid": "readers:LoopSignature",
    "cellular": "readers:Cellular",
    "v2i": "readers:Roadside",
    "gps": "gps:GPS",
    "travel-time": "travel_time:TravelTime",
}


@hookimpl
def roadfuse_sensors() -> Offer:
    return {name: f"{__name__}.{target}" for name, target in _SENSORS.items()}
