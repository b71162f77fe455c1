"""Built-in filters."""

from roadfuse.core.hookspecs import Offer, hookimpl


@hookimpl
def roadfuse_filters() -> Offer:
    return {
        "ekf": f"{__name__}.ekf:ExtendedKalman",
        "enkf": f"{__name__}.enkf:EnsembleKalman",
        "particle": f"{__name__}.particle:Particle",
        "ukf": f"{__name__}.ukf:UnscentedKalman",
    }
