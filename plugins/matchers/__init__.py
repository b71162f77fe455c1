"""Built-in matchers."""

from roadfuse.core.hookspecs import Offer, hookimpl


@hookimpl
def roadfuse_matchers() -> Offer:
    return {
        "map-matching": "roadfuse.plugins.matchers.map_matching:MapMatching",
        "reidentification": "roadfuse.plugins.matchers.reidentification:Reidentification",
    }
