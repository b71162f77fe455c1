"""Built-in alarms."""

from roadfuse.core.hookspecs import Offer, hookimpl


@hookimpl
def roadfuse_alarms() -> Offer:
    return {
        "detector-fault": f"{__name__}.faults:DetectorFault",
        "incident": f"{__name__}.incident:Incident",
        "free-speed-drop": f"{__name__}.free_speed:FreeSpeedDrop",
    }
