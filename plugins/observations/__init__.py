"""Built-in observation models."""

from roadfuse.core.hookspecs import Offer, hookimpl


@hookimpl
def roadfuse_observations() -> Offer:
    return {
        "density": f"{__name__}.points:Density",
        "flow": f"{__name__}.points:Flow",
        "occupancy": f"{__name__}.points:Occupancy",
        "speed": f"{__name__}.points:Speed",
        "spot-speed": f"{__name__}.points:Speed",
        "ensemble": f"{__name__}.travel_time:Ensemble",
        "linearised": f"{__name__}.travel_time:Linearised",
        "naive": f"{__name__}.travel_time:Naive",
        "trajectory": f"{__name__}.travel_time:Trajectory",
    }
