"""Built-in exporters."""

from roadfuse.core.hookspecs import Offer, hookimpl


@hookimpl
def roadfuse_exporters() -> Offer:
    return {
        "geojson": f"{__name__}.geojson:GeoJSON",
        "netcdf": f"{__name__}.netcdf:NetCDF",
        "parquet": f"{__name__}.parquet:Parquet",
    }
