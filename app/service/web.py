"""The HTTP routes."""

import itertools
import threading
from collections.abc import Callable
from importlib import metadata
from typing import Annotated, Any, Literal

from fastapi import Depends, FastAPI, HTTPException, Query, Request
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import HTMLResponse, JSONResponse, Response, StreamingResponse
from fastapi.security import HTTPBearer
from prometheus_client import CONTENT_TYPE_LATEST
from starlette.requests import ClientDisconnect

from roadfuse import report
from roadfuse.core.ledger import Fate
from roadfuse.db import runs
from roadfuse.db.live import LeaseTakenError
from roadfuse.db.store import StoreUnavailableError
from roadfuse.networks.errors import InputError, suggestion
from roadfuse.report.data import ReportData
from roadfuse.runs.files import csv_bytes
from roadfuse.service import answers
from roadfuse.service.guards import Guards, Tokens
from roadfuse.service.intake import TooLargeError
from roadfuse.service.live_run import LiveRun
from roadfuse.service.monitor import Events, Monitor

PAGE_WINDOW_S = 2 * 3600
PAGE_SECTIONS = ("alerts:alarms", "road:traffic", "outlook:travel_times")
PAGE_SCRIPTS = (*report.SCRIPTS, "live.js")
TABLE_ROUTES = {
    "/state": ("state", "Speed, flow and density by cell"),
    "/travel-times": ("travel_times", "Travel times by route"),
    "/forecast": ("forecast", "The forecast state"),
    "/od": ("od", "Trips by origin and destination"),
    "/alarms": ("alarms", "Alarms, open and ended"),
}
_BATCH_BODY = {
    "required": True,
    "content": {
        "text/csv": {"schema": {"type": "string"}},
        "application/json": {"schema": {"type": "array", "items": {"type": "object"}}},
    },
}
Format = Literal["json", "csv", "geojson"]


def application(monitor: Monitor, events: Events, tokens: Tokens | None) -> FastAPI:
    app = FastAPI(
        title="roadfuse",
        version=metadata.version("roadfuse"),
        redoc_url=None,
        dependencies=[Depends(HTTPBearer(auto_error=False))] if tokens else [],  # for the docs; `Guards` checks
    )
    shell = report.template("live.html.jinja", scripts=PAGE_SCRIPTS)
    per_s = monitor.run.deployment.serve.max_requests_per_s
    app.add_middleware(Guards, tokens=tokens, per_s=per_s, sign_in=shell, refusals=monitor.refusals)
    statuses = {InputError: 400, TooLargeError: 413, StoreUnavailableError: 503, LeaseTakenError: 503}
    for kind, status in statuses.items():
        app.add_exception_handler(kind, _answering(status))
    _add_intake(app, monitor)
    _add_results(app, monitor.run)
    _add_monitoring(app, monitor, events)
    _add_page(app, monitor, shell)
    return app


def _answering(status: int) -> Callable[[Request, Exception], Response]:
    def answer(request: Request, error: Exception) -> Response:
        if status == 503:
            return JSONResponse({"detail": "the store is unavailable; try again"}, status, {"Retry-After": "1"})
        return JSONResponse({"detail": str(error)}, status)

    return answer


def _add_intake(app: FastAPI, monitor: Monitor) -> None:
    intake = monitor.intake

    @app.post("/sources/{name:path}", tags=["in"], openapi_extra={"requestBody": _BATCH_BODY})
    async def post_batch(
        name: str,
        request: Request,
        clean: Annotated[
            bool, Query(description="Ignore what the source says of its files' columns and units.")
        ] = False,
    ) -> dict[str, Any]:
        """Store a batch of a source's rows. The answer comes once they are committed. Repeats are harmless."""
        if name not in intake.configs:
            raise HTTPException(404, f"no source is named {name!r}{suggestion(name, intake.configs)}")
        body = bytearray()
        try:
            async for piece in request.stream():
                body += piece
                if max(len(body), int(request.headers.get("content-length", 0))) > intake.most_bytes:
                    monitor.refusals[413] += 1
                    raise TooLargeError(intake.most_bytes)
        except ClientDisconnect:
            raise InputError("the batch was cut short") from None
        receipt = await run_in_threadpool(intake.take, name, bytes(body), "http", clean=clean)
        duplicate = receipt.count(Fate.DUPLICATE)
        counts = {"rows": receipt.rows_read, "stored": receipt.rows_stored, "duplicate": duplicate}
        return counts | {"set_aside": receipt.rows_read - receipt.rows_stored - duplicate, "notes": receipt.notes}


def _add_results(app: FastAPI, run: LiveRun) -> None:
    locate, zone = answers.Geometries(run.setup.site(0)), run.deployment.timezone

    def selection(
        request: Request,
        form: Annotated[Format | None, Query(alias="format", description="By default as Accept says, or JSON.")] = None,
        since: Annotated[str | None, Query(alias="from", description="The first `time`, in ISO 8601.")] = None,
        until: Annotated[str | None, Query(alias="to", description="Rows are before this `time`.")] = None,
    ) -> Callable[[str], Response]:
        accept = request.headers.get("accept", "")
        form = form or ("csv" if "text/csv" in accept else "geojson" if "geo+json" in accept else "json")
        span = answers.seconds(run, "from", since), answers.seconds(run, "to", until)

        def answer(name: str) -> Response:
            if name not in run.tables:
                raise HTTPException(404, f"this deployment has no table {name!r}{suggestion(name, run.tables)}")
            found = answers.chosen(run, run.tables[name], *span)
            parts = itertools.chain(list(itertools.islice(found, 1)), found)  # so that a lost store gives a status
            if form == "csv":
                return StreamingResponse(csv_bytes(run.tables[name].columns, parts, zone), media_type="text/csv")
            rows = answers.records(parts, zone)
            if form == "geojson":
                return StreamingResponse(answers.geojson(rows, locate), media_type="application/geo+json")
            return StreamingResponse(answers.json_array(rows), media_type="application/json")

        return answer

    def route_for(name: str) -> Callable[..., Response]:
        def table(answer: Annotated[Any, Depends(selection)]) -> Any:
            """With neither `from` nor `to`: the latest interval, the latest forecast, or all alarms."""
            return answer(name)

        return table

    for path, (name, summary) in TABLE_ROUTES.items():
        app.get(path, tags=["out"], summary=summary, operation_id=name)(route_for(name))

    @app.get("/tables/{name}", tags=["out"])
    def any_table(name: str, answer: Annotated[Any, Depends(selection)]) -> Any:
        """The rows that `roadfuse run` writes to NAME.csv."""
        return answer(name)

    @app.get("/ledger", tags=["out"])
    def ledger() -> list[dict[str, Any]]:
        """The number of rows by source, sensor, fate and reason."""
        return list(runs.ledger_of(run.store, run.id).to_dict("records"))


def _add_monitoring(app: FastAPI, monitor: Monitor, events: Events) -> None:
    @app.get("/health", tags=["monitoring"])
    def health() -> Response:
        """The clock, the backlog, and which sources are stale. The status is 503 while nothing can be estimated."""
        found = monitor.health()
        return JSONResponse(found, 503 if found["trouble"] else 200)

    @app.get("/metrics", tags=["monitoring"])
    def metrics() -> Response:
        """For Prometheus."""
        return Response(monitor.metrics(), media_type=CONTENT_TYPE_LATEST)

    @app.get("/events", tags=["monitoring"])
    def event_stream() -> Response:
        """Server-sent events: `interval` when there are new results, `alarm` when one is raised or ends."""
        return StreamingResponse(events.stream(), media_type="text/event-stream", headers={"Cache-Control": "no-store"})


def _add_page(app: FastAPI, monitor: Monitor, shell: str) -> None:
    turn, drawn = threading.Lock(), dict[float | None, str]()

    @app.get("/", include_in_schema=False)
    def page() -> Response:
        return HTMLResponse(shell)

    @app.get("/static/{name}", include_in_schema=False)
    def script(name: str) -> Response:
        if name not in PAGE_SCRIPTS:
            raise HTTPException(404)
        return Response(report.script(name), media_type="text/javascript")

    @app.get("/sections", include_in_schema=False)
    def sections() -> Response:
        with turn:  # drawn once for all who watch
            if (clock_s := monitor.worker.status.clock_s) not in drawn:
                data = ReportData(monitor.run.store, monitor.run.id, PAGE_WINDOW_S)
                drawn.clear()
                drawn[clock_s] = report.template("sections.html.jinja", sections=report.sections(data, PAGE_SECTIONS))
            return HTMLResponse(drawn[clock_s])
