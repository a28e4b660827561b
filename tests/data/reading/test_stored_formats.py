"""What Delta Lake, Spark, Excel, Stata, Arrow and zip mean by what they store."""

import datetime as dt
import io
import json
import tarfile
import zipfile

import duckdb
import pandas as pd
import pyarrow as pa
import pyarrow.dataset
import pyarrow.feather
import pyarrow.parquet as pq
import pytest
import xlsxwriter
from pandas.testing import assert_frame_equal

import fee_econ as fe
from fee_econ.data.reading import workbook_marks
from fee_econ.data.reading.files import unpack
from fee_econ.errors import DataError, FeeEconWarning


def hourly(source, **settings):
    return fe.aggregate(source, "ordered_at", "total", fee="service_fee", every="1h", **settings)


def notes(frame):
    return " ".join(frame.attrs["notes"])


def commit(table, version, *actions):
    (table / "_delta_log").mkdir(parents=True, exist_ok=True)
    lines = "".join(json.dumps(action) + "\n" for action in actions)
    (table / "_delta_log" / f"{version:020}.json").write_text(lines)


@pytest.fixture
def delta(tmp_path):
    """A table whose rows 1 and 2 were overwritten by 3 and 4."""
    table = tmp_path / "lake" / "orders"
    (table / "city=Le Mans").mkdir(parents=True)
    for n in (1, 2, 3, 4):
        pq.write_table(pa.table({"n": [n]}), table / "city=Le Mans" / f"{n}.parquet")
    file = {n: {"path": f"city=Le%20Mans/{n}.parquet"} for n in (1, 2, 3, 4)}
    commit(table, 0, {"add": file[1]}, {"add": file[2]})
    commit(table, 1, {"add": file[3]}, {"remove": file[1]}, {"remove": file[2]})
    commit(table, 2, {"add": file[3]}, {"remove": file[3]}, {"add": file[4]})
    return table


def test_a_delta_table_gives_its_current_rows_however_it_is_named(delta):
    files = sorted(delta.glob("*/*.parquet"))
    for source in (delta, delta.parent, files[0].parent, delta / "**" / "*.parquet", files):
        table = fe.read_table(source)
        assert list(table["n"]) == [3, 4]
        assert "2 skipped" in notes(table)
    assert list(fe.read_table(delta)["city"]) == ["Le Mans"] * 2
    assert list(fe.read_table(files[0])["n"]) == [1]
    with pytest.raises(DataError, match="replaced or deleted"):
        fe.read_table(files[:2])


@pytest.mark.parametrize("spelled", ["path", "uri", "relative"])
def test_a_delta_table_is_its_log_wherever_the_files_lie(tmp_path, spelled):
    table, far = tmp_path / "orders", tmp_path / "far away.parquet"
    for n, file in enumerate([far, table / "_p=1/a.parquet", table / "_b/no suffix"]):
        file.parent.mkdir(parents=True, exist_ok=True)
        pq.write_table(pa.table({"n": [n]}), file)
    (table / "export.csv").write_text("n\n9\n")
    outside = {"path": str(far), "uri": far.as_uri(), "relative": "../far%20away.parquet"}[spelled]
    commit(table, 0, *({"add": {"path": p}} for p in (outside, "_p=1/a.parquet", "_b/no suffix")))
    for source in (table, tmp_path, tmp_path / "ord*"):
        read = fe.read_table(source, ["n"])
        assert sorted(read["n"]) == [0, 1, 2] and "1 skipped" in notes(read)
    assert list(fe.read_table(table / "*.csv")["n"]) == [9]


def test_a_delta_log_supplies_partition_values_and_later_columns(tmp_path):
    pq.write_table(pa.table({"n": [1]}), tmp_path / "a.parquet")
    pq.write_table(pa.table({"n": [2], "tip": [0.5]}), tmp_path / "b.parquet")
    schema = json.dumps({"fields": [{"name": name} for name in ("n", "city", "tip")]})
    commit(
        tmp_path,
        0,
        {"metaData": {"schemaString": schema}},
        {"add": {"path": "a.parquet", "partitionValues": {"city": "York"}}},
        {"add": {"path": "b.parquet", "partitionValues": {"city": None}}},
    )
    for source in (tmp_path, tmp_path / "*.parquet"):
        read = fe.read_table(source, ["n", "city", "tip"])
        assert read.astype(object).fillna("-").to_numpy().tolist() == [
            [1, "York", "-"],
            [2, "-", 0.5],
        ]


def test_a_delta_log_may_start_at_a_checkpoint(delta):
    log = delta / "_delta_log"
    for version in (0, 1):
        (log / f"{version:020}.json").unlink()
    with pytest.raises(DataError, match="lacks version 0"):
        fe.read_table(delta)
    state = pa.table({"add": [None, {"path": "city=Le%20Mans/2.parquet"}]})
    pq.write_table(state, log / f"{1:020}.checkpoint.parquet")
    pq.write_table(state, log / f"{2:020}.checkpoint.{1:010}.{2:010}.parquet")  # Half written.
    assert list(fe.read_table(delta / "**" / "*.parquet")["n"]) == [2, 3, 4]


@pytest.mark.parametrize(
    ("action", "message"),
    [
        ({"add": {"path": "city=Le%20Mans/4.parquet", "deletionVector": {"n": 1}}}, "deletion"),
        ({"metaData": {"configuration": {"delta.columnMapping.mode": "name"}}}, "column mapping"),
        ({"add": {"path": "elsewhere.parquet"}}, "lacks its file elsewhere"),
        ({"protocol": {"readerFeatures": ["timestampNtz", "novel"]}}, "the feature novel"),
        ({"add": {"no path": 1}}, "cannot be read as a Delta log"),
    ],
)
def test_a_delta_table_that_files_alone_cannot_give_is_refused(delta, action, message):
    commit(delta, 3, action)
    with pytest.raises(DataError, match=message):
        fe.read_table(delta)


@pytest.mark.parametrize(
    ("mark", "kind"), [("metadata/v1.metadata.json", "Iceberg"), (".hoodie/1.commit", "Hudi")]
)
def test_other_tables_that_keep_old_files_are_refused(tmp_path, write, mark, kind):
    write("{}", f"table/{mark}")
    pd.DataFrame({"n": [1]}).to_parquet(write("", "table/data/a.parquet"))
    with pytest.raises(DataError, match=f"{kind} format.*Export"):
        fe.read_table(tmp_path / "table")


def test_a_zipped_delta_table_is_refused(delta, tmp_path):
    with zipfile.ZipFile(tmp_path / "lake.zip", "w") as archive:
        for file in delta.rglob("*"):
            archive.write(file, file.relative_to(delta.parent))
    with pytest.raises(DataError, match="Delta.*Unpack it first"):
        fe.read_table(tmp_path / "lake.zip")


def test_a_glob_passes_over_a_jobs_unfinished_files(tmp_path, write):
    write("n,m\n1,1\n", "_out/a.csv")
    write("n,m\n2,2\n", "_out/_temporary/0/b.csv")
    assert list(fe.read_table(tmp_path / "_out" / "**" / "*.csv")["n"]) == [1]


def int96(path, times, zone=None, store_schema=False):
    table = pa.table({"t": pa.array(times, pa.timestamp("us", zone))})
    pq.write_table(table, path, use_deprecated_int96_timestamps=True, store_schema=store_schema)
    return path


@pytest.mark.parametrize(
    ("written", "options", "expected"),
    [
        ({}, {}, "2025-04-07 00:00:00"),
        ({}, {"timezone": "America/New_York"}, "2025-04-06 20:00:00-04:00"),
        ({}, {"timezone": "UTC", "stored_timezone": "Asia/Tokyo"}, "2025-04-06 15:00:00+00:00"),
        ({"store_schema": True}, {"timezone": "Asia/Tokyo"}, "2025-04-07 00:00:00+09:00"),
        ({"store_schema": True, "zone": "Asia/Tokyo"}, {}, "2025-04-07 09:00:00+09:00"),
    ],
)
def test_int96_times_are_instants_unless_something_says_otherwise(
    tmp_path, written, options, expected
):
    path = int96(tmp_path / "spark.parquet", [dt.datetime(2025, 4, 7)], **written)
    table = fe.read_table(path, options=fe.ReadOptions(**options))
    assert str(table["t"][0]) == expected
    assert ("--stored-timezone" in notes(table)) == expected.endswith("-04:00")


def test_a_far_int96_date_does_not_wrap_round(tmp_path):
    path = int96(tmp_path / "spark.parquet", [dt.datetime(9999, 12, 31)])
    assert fe.read_table(path)["t"][0].year == 9999


def test_merged_cells_count_in_each_of_their_rows(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "merged.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.merge_range(0, 0, 0, 3, "Orders in March")
        sheet.merge_range(1, 0, 2, 0, "ordered_at")
        sheet.merge_range(1, 1, 1, 2, "amounts")
        sheet.write_row(2, 1, ["total", "service_fee", "city"])
        for n in range(20):
            sheet.write_row(n + 3, 0, [f"2024-03-01 {n % 10:02}:00", 10 + n, 1 + n % 3])
        sheet.merge_range(3, 3, 12, 3, "Hull")
        sheet.merge_range(13, 3, 22, 3, "York")
    panel = hourly(tmp_path / "merged.xlsx", features=["city"])
    shares = panel.frame.filter(like="city").mean().to_dict()
    assert shares == {"city=Hull": 0.5, "city=York": 0.5}
    assert "Merged cells in 'city'" in " ".join(panel.ledger.notes)


def test_a_tall_row_is_one_row_and_a_merged_amount_is_reported(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "merged.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["item", "total"])
        sheet.merge_range(1, 0, 2, 0, "soup")
        sheet.merge_range(1, 1, 2, 1, 5)
        sheet.write_column(3, 0, ["tea", "cake"])
        sheet.merge_range(3, 1, 4, 1, 8)
    with pytest.warns(FeeEconWarning, match="'total'.*--order-id"):
        table = fe.read_table(tmp_path / "merged.xlsx", numeric="total")
    assert table.to_dict("list") == {"item": ["soup", "tea", "cake"], "total": [5, 8, 8]}


@pytest.mark.parametrize("from_1904", [False, True])
def test_serial_dates_follow_the_workbooks_calendar(tmp_path, from_1904):
    time = dt.datetime(2024, 3, 1, 7)
    with xlsxwriter.Workbook(tmp_path / "mac.xlsx", {"date_1904": from_1904}) as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["bare", "formatted", "amount", "month"])
        sheet.write_datetime(1, 0, time)
        sheet.write_datetime(1, 1, time, book.add_format({"num_format": "yyyy-mm-dd hh:mm"}))
        sheet.write_row(1, 2, [45_000, 202403])
    table = fe.read_table(tmp_path / "mac.xlsx", times=["bare", "formatted", "month"])
    assert table.iloc[0].tolist() == [time, time, 45_000, dt.datetime(2024, 3, 1)]


@pytest.mark.parametrize(
    ("part", "content", "from_1904", "merged"),
    [
        ("xl/workbook.bin", b"\x99\x01\x0c\x21\x00\x01\x00", True, False),
        ("xl/workbook.bin", b"\x99\x01\x0c\x20\x00\x01\x00", False, False),
        ("xl/worksheets/sheet1.bin", b"\xb1\x01\x04\x0a\x00\x00\x00\xb0\x01\x10", False, True),
        ("content.xml", b'<table:null-date table:date-value="1904-01-01"/>', True, False),
        ("content.xml", b'<c table:number-rows-spanned="1"/>', False, False),
        ("content.xml", b'<c table:number-rows-spanned="12"/>', False, True),
    ],
)
def test_the_marks_of_other_workbook_formats(tmp_path, part, content, from_1904, merged):
    with zipfile.ZipFile(tmp_path / "book", "w") as archive:
        archive.writestr("xl/workbook.xml", "")
        archive.writestr(part, content)
    (blob,) = unpack(tmp_path / "book")
    assert workbook_marks.counts_from_1904(blob) == from_1904
    assert workbook_marks.hides_merged_cells(blob) == merged


@pytest.mark.parametrize("version", [114, 118])
def test_stata_labels_neither_stop_nor_replace_numbers(tmp_path, log, version):
    log = log.assign(service_fee=(log.index % 3).astype("int32"), k=log.index % 3)
    labels = {"service_fee": {0: "free"}, "k": {0: "x", 1: "x", 2: "y"}}
    log.to_stata(tmp_path / "a.dta", write_index=False, value_labels=labels, version=version)
    assert_frame_equal(hourly(tmp_path / "a.dta").frame, hourly(log).frame)
    table = fe.read_table(tmp_path / "a.dta")
    assert table["service_fee"][:3].tolist() == [0, 1, 2]
    assert table["k"][:3].tolist() == ["x (0)", "x (1)", "y"]
    table = fe.read_table(tmp_path / "a.dta", numeric="k", categorical="service_fee")
    assert table["service_fee"][:3].tolist() == ["free", "1", "2"]
    assert table["k"][:3].tolist() == [0, 1, 2]


@pytest.mark.parametrize("kind", [pa.binary(), pa.large_binary(), pa.binary(2), pa.binary_view()])
def test_bytes_are_text_or_else_hexadecimal(tmp_path, kind):
    cells = pa.array([b"\xaa\xff", b"ab", b"\x00\x01", b"\x01\x00", None], kind)
    table = pa.table({"id": cells, "n": range(5)})
    pq.write_table(table.cast(pa.schema({"id": pa.binary(), "n": pa.int64()})), tmp_path / "a.pq")
    coded = table.set_column(0, "id", cells.cast(pa.binary()).dictionary_encode())
    for source in (table, tmp_path / "a.pq", coded, pd.DataFrame({"id": cells.to_pylist()})):
        ids = fe.read_table(source)["id"]
        assert ids[:4].tolist() == ["0xaaff", "ab", "0x0001", "0x0100"] and pd.isna(ids[4])


def test_every_kind_of_arrow_source_can_be_read_twice(tmp_path, log, small_batches):
    table = pa.Table.from_pandas(log, preserve_index=False)
    pa.feather.write_feather(table, tmp_path / "log.feather")
    pq.write_table(table, tmp_path / "log.parquet")
    dataset = pa.dataset.dataset(tmp_path / "log.parquet")
    sources = [table.to_reader(), table.to_batches()[0], dataset, dataset.scanner()]
    connections = duckdb.connect(), duckdb.connect()
    sources += [connections[0].from_arrow(table), connections[1].from_arrow(table).arrow()]
    expected = hourly(log).frame
    for source in (*sources, tmp_path / "log.feather"):
        assert_frame_equal(hourly(source).frame, expected)
        assert len(fe.read_table(source, "total")) == len(log)


def test_a_reader_that_breaks_off_never_passes_for_whole():
    batch = pa.record_batch({"n": [1]})
    parts = (batch if n != 1 else 1 / 0 for n in range(3))
    reader = pa.RecordBatchReader.from_batches(batch.schema, parts)
    for message in ("cannot be read as a table", "no rows"):
        with pytest.raises(DataError, match=message):
            fe.read_table(reader)


@pytest.mark.parametrize("member", ["orders.csv", "xl/workbook.xml"])
def test_an_unsupported_zip_is_not_called_damaged(write, member):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(member, "a,b\n1,2\n")
    content = bytearray(packed.getvalue())
    content[8] = content[content.rfind(b"PK\1\2") + 10] = 9  # Deflate64
    with pytest.raises(DataError, match="unsupported method.*Unpack it first") as error:
        fe.read_table(write(bytes(content), "big.zip"))
    assert "damaged" not in str(error.value)


def test_other_archives_are_named(tmp_path, write):
    with tarfile.open(tmp_path / "a.tar.gz", "w:gz") as archive:
        archive.add(write("a,b\n1,2\n"), "a.csv")
    seven = write(b"7z\xbc\xaf\x27\x1c" + bytes(40), "a.7z")
    for path, kind in ((tmp_path / "a.tar.gz", "tar"), (seven, "7z")):
        with pytest.raises(DataError, match=rf"unsupported archive \({kind}\)"):
            fe.read_table(path)
