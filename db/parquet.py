"""Tables as Parquet bytes."""

from __future__ import annotations

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq


def packed(table: pa.Table | pd.DataFrame) -> bytes:
    sink = pa.BufferOutputStream()
    table = table if isinstance(table, pa.Table) else pa.Table.from_pandas(table)
    pq.write_table(table, sink, compression="zstd", write_statistics=False)  # a blob is always read whole
    return bytes(sink.getvalue())


def unpacked(data: bytes) -> pa.Table:
    return pq.ParquetFile(pa.BufferReader(data)).read(use_threads=False)
