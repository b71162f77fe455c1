"""Results as Parquet."""

from __future__ import annotations

from collections.abc import Iterator

from roadfuse.core.contracts.exporter import Exporter, Results


class Parquet(Exporter):
    """Every table and the ledger, with the columns of the CSV files and times in the deployment's zone."""

    def files(self, run: Results) -> Iterator[tuple[str, bytes]]:
        for name in [*run.tables, "ledger"]:
            table = run.ledger if name == "ledger" else run.table(name)
            yield f"{name}.parquet", table.to_parquet(index=False, compression="zstd")
