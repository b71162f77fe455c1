"""A deployment's historic OD matrices. Each imported or estimated day is kept whole, and they are blended when read."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import pandas as pd
import sqlalchemy as sa

from roadfuse.core.od.historic import blended
from roadfuse.db.parquet import packed, unpacked
from roadfuse.db.schema import deployments, od_history
from roadfuse.db.store import Store, row_id


@dataclass(frozen=True)
class Layer:
    """`periods` has the `PERIOD_COLUMNS`. `source` names a file or a run; an estimate has the time it starts at."""

    day_type: str
    source: str
    weight: float
    periods: pd.DataFrame
    estimated_from_s: float | None = None


def add_layers(store: Store, deployment: str, layers: Iterable[Layer]) -> None:
    """An estimate replaces an earlier one of the same start, so that no day counts twice."""
    with store.writing("schema") as connection:
        deployment_id = row_id(connection, deployments, {"name": deployment})
        for layer in layers:
            identity = {"deployment_id": deployment_id, "estimated_from_s": layer.estimated_from_s}
            values = {"day_type": layer.day_type, "source": layer.source, "weight": layer.weight}
            values |= {"parquet": packed(layer.periods)}
            earlier = layer.estimated_from_s and connection.scalar(sa.select(od_history.c.id).filter_by(**identity))
            write = od_history.update().filter_by(id=earlier) if earlier else od_history.insert()
            connection.execute(write.values(**identity, **values))


def layers_of(store: Store, deployment: str | None = None) -> list[tuple[str, Layer]]:
    """With each one's deployment, in the order they were added."""
    query = sa.select(od_history, deployments.c.name).join(deployments).order_by(od_history.c.id)
    with store.reading() as connection:
        rows = connection.execute(query if deployment is None else query.where(deployments.c.name == deployment)).all()
    return [
        (row.name, Layer(row.day_type, row.source, row.weight, unpacked(row.parquet).to_pandas(), row.estimated_from_s))
        for row in rows
    ]


def history(store: Store, deployment: str, before_s: float = float("inf")) -> dict[str, pd.DataFrame]:
    """The periods of each type of day. Estimates from `before_s` on are left out: no day is its own history."""
    layers = [layer for _, layer in layers_of(store, deployment) if (layer.estimated_from_s or 0) < before_s]
    return {
        kind: blended((layer.periods, layer.weight) for layer in layers if layer.day_type == kind)
        for kind in sorted({layer.day_type for layer in layers})
    }
