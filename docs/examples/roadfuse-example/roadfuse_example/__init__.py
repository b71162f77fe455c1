"""Plugins from outside roadfuse. Each is offered as "module:Class", so it is imported only where it is used."""

from roadfuse import hookimpl


@hookimpl
def roadfuse_sensors():
    return {"magnetometer": "roadfuse_example.dwell:Magnetometer"}


@hookimpl
def roadfuse_observations():
    return {"dwell-time": "roadfuse_example.dwell:DwellTime"}


@hookimpl
def roadfuse_models():
    return {"triangular": "roadfuse_example.model:Triangular"}


@hookimpl
def roadfuse_filters():
    return {"plain-enkf": "roadfuse_example.filter:PlainEnsemble"}


@hookimpl
def roadfuse_od_estimators():
    return {"device-shares": "roadfuse_example.od:DeviceShares"}
