"""Built-in traffic models."""

from roadfuse.core.hookspecs import Offer, hookimpl


@hookimpl
def roadfuse_models() -> Offer:
    return {
        "ctm-v": f"{__name__}.ctm_v:CtmV",
        "metanet": f"{__name__}.metanet:Metanet",
        "scm": f"{__name__}.scm:Compositional",
    }
