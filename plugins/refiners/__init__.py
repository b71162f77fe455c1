"""Built-in refiners."""

from roadfuse.core.hookspecs import Offer, hookimpl


@hookimpl
def roadfuse_refiners() -> Offer:
    return {
        "kriging": f"{__name__}.kriging.refiner:Kriging",
    }
