"""Built-in formats."""

from roadfuse.core.hookspecs import Offer, hookimpl

_FORMATS = {
    "table": "table:Table",
    "gmns": "gmns:GMNS",
}


@hookimpl
def roadfuse_formats() -> Offer:
    return {name: f"{__name__}.{target}" for name, target in _FORMATS.items()}
