"""Built-in OD estimators."""

from roadfuse.core.hookspecs import Offer, hookimpl

_ESTIMATORS = {
    "tracking": "tracking:Tracking",
    "proportions": "papers:Proportions",
    "flows": "papers:Flows",
    "deviations": "papers:Deviations",
}


@hookimpl
def roadfuse_od_estimators() -> Offer:
    return {name: f"{__name__}.{target}" for name, target in _ESTIMATORS.items()}
