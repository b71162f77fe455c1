"""Built-in state estimators."""

from roadfuse.core.hookspecs import Offer, hookimpl


@hookimpl
def roadfuse_state_estimators() -> Offer:
    return {
        "adaptive-smoothing": f"{__name__}.adaptive_smoothing:AdaptiveSmoothing",
        "assimilation": f"{__name__}.assimilation.estimator:Assimilation",
        "interpolation": f"{__name__}.interpolation:Interpolation",
    }
