"""A Parquet file as record batches, with its INT96 times on the right clock."""

from __future__ import annotations

import base64
from collections.abc import Iterator

import pyarrow as pa
import pyarrow.parquet as pq

from fee_econ.data.reading.chunks import Notes
from fee_econ.data.reading.files import Blob, reading_as
from fee_econ.data.reading.options import ReadOptions, flag

_MANY_VALUES, _BYTES_IF_REPEATED = 50_000, 4


def _seldom_repeated(metadata: pq.FileMetaData) -> set[str]:
    """The columns, such as ids, that take too much room to be a few values and their codes."""
    if not metadata.num_row_groups or (first := metadata.row_group(0)).num_rows < _MANY_VALUES:
        return set()
    columns = map(first.column, range(first.num_columns))
    most = _BYTES_IF_REPEATED * first.num_rows
    return {column.path_in_schema for column in columns if column.total_uncompressed_size > most}


class ParquetSource:
    """One file's `schema` and `batches`."""

    def __init__(self, blob: Blob, options: ReadOptions, notes: Notes, batch_rows: int) -> None:
        self._blob, self._options, self._notes, self._rows = blob, options, notes, batch_rows
        with reading_as(blob.name, "Parquet"), pq.ParquetFile(blob.seekable()) as file:
            self.schema = file.schema_arrow
            self._seldom_repeated = _seldom_repeated(file.metadata)
            self._int96 = {c.path for c in file.schema if c.physical_type == "INT96"}
            written = (file.metadata.metadata or {}).get(b"ARROW:schema") if self._int96 else None
            # Arrow records the zone that INT96 cannot hold, but does not restore it.
            self._written = written and pa.ipc.read_schema(pa.py_buffer(base64.b64decode(written)))

    def batches(self, names: list[str]) -> Iterator[pa.RecordBatch]:
        """The named columns, part by part."""
        zones = {name: self._zone(name) for name in names if name in self._int96}
        # Parquet writers store repeated text once; keeping it so saves hashing every row.
        text = [f.name for f in self.schema if f.type in (pa.string(), pa.large_string())]
        with (
            reading_as(self._blob.name, "Parquet"),
            pq.ParquetFile(
                self._blob.seekable(),
                read_dictionary=[name for name in text if name not in self._seldom_repeated],
                pre_buffer=False,
                # In nanoseconds, a date such as 9999-12-31 would wrap round to 1816.
                coerce_int96_timestamp_unit="us",
            ) as file,
        ):
            for batch in file.iter_batches(self._rows, columns=names):
                for name, zone in zones.items():
                    times = batch.column(name).cast(pa.timestamp("us", zone))
                    batch = batch.set_column(batch.schema.get_field_index(name), name, times)
                yield batch

    def _zone(self, name: str) -> str | None:
        """INT96 names no zone. Spark and Hive store UTC in it, and Impala the local clock."""
        if self._written:
            return self._written.field(name).type.tz
        if self._options.stored_timezone:
            return None
        self._notes.add(
            f"{name!r} holds Parquet's INT96 times, which Spark and Hive write in UTC. "
            + (
                "They were read as UTC. If they were written in local time, say so with "
                + flag("stored_timezone", self._options.timezone)
                if self._options.timezone
                else "For local hours and days, name the market's zone, as in "
                + flag("timezone", "Europe/Paris")
            )
            + "."
        )
        return "UTC" if self._options.timezone else None
