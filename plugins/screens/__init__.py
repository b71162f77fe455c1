"""Built-in screens."""

from roadfuse.core.hookspecs import Offer, hookimpl


@hookimpl
def roadfuse_screens() -> Offer:
    return {
        "neighbours": f"{__name__}.neighbours:Neighbours",
        "space-mean": f"{__name__}.space_mean:SpaceMean",
    }
