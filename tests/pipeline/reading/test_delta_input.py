"""A Delta table is read at its current snapshot, and never as a folder of Parquet files."""

import json
import struct
import sys
import zlib
from datetime import date, datetime

import fsspec
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, write_deltalake

from pipeline.delta_lake import address
from pipeline.errors import InputError
from pipeline.reading import PLAN
from tests.support.reading import day, read, save


def sales(*units, store="a/b 7%"):
    dates = [date(2016, 5, 20 + number) for number in range(len(units))]
    return (
        pa.table({"store": [store] * len(units), "item": ["007"] * len(units)})
        .append_column("date", pa.array(dates))
        .append_column("units", pa.array(units))
    )


def overwritten(url, **options):
    write_deltalake(url, sales(9, 9, 9), **options)
    write_deltalake(url, sales(1, 2), mode="overwrite", **options)


def append_to_log(table, *actions):
    version = DeltaTable(table).version() + 1
    save(table, "\n".join(map(json.dumps, actions)), f"_delta_log/{version:020}.json")


CURRENT = {"store": ["a/b 7%"] * 2, "item": ["007"] * 2, "date": [16941, 16942], "units": [1, 2]}


@pytest.mark.parametrize("partition_by", [None, ["date"], ["store", "item", "date"]])
def test_removed_files_are_not_read_however_the_table_is_named(tmp_path, partition_by):
    overwritten(table := tmp_path / "my sales", partition_by=partition_by)
    DeltaTable(table).create_checkpoint()
    for location in (table, f"{table}/", tmp_path, f"{table}/**/*.parquet", f"{tmp_path}/my*"):
        assert read(location) == CURRENT


def test_one_partition_has_only_its_current_rows(tmp_path):
    overwritten(tmp_path, partition_by=["date"])
    assert read(tmp_path / "date=2016-05-21")["units"] == [2]
    assert read(tmp_path / "date=2016-05-22")["units"] == []


def test_a_table_on_an_object_store(s3_bucket):
    url, options = address(*fsspec.url_to_fs(f"{s3_bucket}/sales"))
    overwritten(url, storage_options=options, partition_by=["store"])
    assert read(url) == read(f"{url}/*/*.parquet") == CURRENT


def test_a_column_that_was_added_later_is_empty_before(tmp_path):
    write_deltalake(tmp_path, sales(1))
    later = sales(2, store="b").append_column("price", pa.array([2.5]))
    write_deltalake(tmp_path, later, mode="append", schema_mode="merge")
    rows = read(tmp_path)
    assert dict(zip(rows["units"], rows["price"], strict=True)) == {1: None, 2: 2.5}


def test_a_table_whose_rows_were_all_deleted_is_empty(tmp_path):
    write_deltalake(tmp_path, sales(1))
    DeltaTable(tmp_path).delete()
    assert read(tmp_path, PLAN) == {"item": [], "date": [], "store": []}


@pytest.mark.parametrize(("zone", "local_day"), [("UTC", "2016-05-21"), (None, "2016-05-22")])
def test_timestamps_have_a_zone_if_the_table_says_so(tmp_path, zone, local_day):
    time = pa.array([datetime(2016, 5, 22, 2)], pa.timestamp("us", zone))
    write_deltalake(tmp_path, sales(1).set_column(2, "date", time))
    assert read(tmp_path, timezone="America/Chicago")["date"] == [day(local_day)]


def test_rows_under_a_deletion_vector_are_not_read(tmp_path):
    """deltalake writes no deletion vectors, so this one is made as Delta's protocol describes."""
    table = tmp_path / "my sales"
    vectors = {"delta.enableDeletionVectors": "true"}
    write_deltalake(table, sales(1, 9, 3, 9, 5), configuration=vectors, partition_by=["store"])
    log = map(json.loads, (table / "_delta_log" / f"{0:020}.json").read_text().splitlines())
    (add,) = (action["add"] for action in log if "add" in action)
    roaring = struct.pack("<IIHHIHH", 12346, 1, 0, 1, 16, 1, 3)  # one container: rows 1 and 3
    bitmap = struct.pack("<IQI", 1681511377, 1, 0) + roaring
    stored = b"\1" + struct.pack(">I", len(bitmap)) + bitmap + struct.pack(">I", zlib.crc32(bitmap))
    save(table, stored, "deletion_vector_00000000-0000-0000-0000-000000000000.bin")
    vector = {"storageType": "u", "pathOrInlineDv": "0" * 20, "offset": 1, "cardinality": 2}
    append_to_log(
        table,
        {"remove": {"path": add["path"], "dataChange": True, "deletionTimestamp": 0}},
        {"add": add | {"deletionVector": vector | {"sizeInBytes": len(bitmap)}}},
    )
    assert read(table)["units"] == [1, 3, 5]


def write_mapped(table, rows, partition_by=()):
    """Columns that are stored under other names, as after Spark's RENAME COLUMN."""
    stored = {name: f"col-{number}" for number, name in enumerate(rows.column_names)}
    partitions = [stored[name] for name in partition_by]
    write_deltalake(table, rows.rename_columns(stored), partition_by=partitions)
    log = map(json.loads, (table / "_delta_log" / f"{0:020}.json").read_text().splitlines())
    (about,) = (action["metaData"] for action in log if "metaData" in action)
    schema = json.loads(about["schemaString"])
    for number, (field, name) in enumerate(zip(schema["fields"], stored, strict=True), 1):
        field["name"] = name
        field["metadata"] = {
            "delta.columnMapping.id": number,
            "delta.columnMapping.physicalName": stored[name],
        }
    about["schemaString"], about["partitionColumns"] = json.dumps(schema), list(partition_by)
    about["configuration"] = {"delta.columnMapping.mode": "name"}
    protocol = {"minReaderVersion": 2, "minWriterVersion": 5}
    append_to_log(table, {"protocol": protocol}, {"metaData": about})


def test_mapped_columns_are_read_under_their_names(tmp_path):
    write_mapped(tmp_path / "a", sales(1, 2))
    assert read(tmp_path / "a") == CURRENT
    write_mapped(tmp_path / "b", sales(1, 2), partition_by=["store"])
    assert read(tmp_path / "b") == CURRENT


def test_a_partition_is_chosen_by_the_log_and_not_by_its_folder(tmp_path):
    write_deltalake(
        tmp_path, pa.concat_tables([sales(1, store="a"), sales(2, store="b")]), partition_by="store"
    )
    (tmp_path / "Xy").mkdir()
    for store, units in (("a", 3), ("c", 4)):  # as Spark writes with random prefixes
        pq.write_table(
            sales(units).drop_columns("store"), file := tmp_path / "Xy" / f"{store}.parquet"
        )
        add = {"path": f"Xy/{file.name}", "partitionValues": {"store": store}, "dataChange": True}
        append_to_log(tmp_path, {"add": add | {"size": file.stat().st_size, "modificationTime": 0}})
    for part, units in {
        "store=a": [1, 3],
        "store=c": [4],
        "store=[ab]/*.parquet": [1, 2, 3],
    }.items():
        assert sorted(read(f"{tmp_path}/{part}")["units"]) == units


def test_a_files_columns_match_the_tables_in_any_case(tmp_path):
    write_deltalake(tmp_path, sales(1).append_column("price", pa.array([2.5])))
    [file] = tmp_path.glob("*.parquet")
    pq.write_table(pq.read_table(file).rename_columns({"price": "Price"}), file)
    assert read(tmp_path)["price"] == [2.5]


def test_a_table_that_is_hidden_or_linked_is_not_read_again(tmp_path):
    for name in ("sales", "_backup", ".snapshot/sales"):
        overwritten(tmp_path / name)
    (tmp_path / "latest").symlink_to(tmp_path / "sales")
    assert read(tmp_path) == CURRENT


def test_a_path_that_deltalake_would_decode_is_refused(tmp_path):
    overwritten(tmp_path / "a b")
    (tmp_path / "a b").rename(tmp_path / "a%20b")
    with pytest.raises(InputError, match="'%20' in its path"):
        read(tmp_path / "a%20b")


def test_a_profiles_keys_reach_deltalake_at_another_endpoint(tmp_path, monkeypatch):
    keys = save(
        tmp_path, "[default]\naws_access_key_id = me\naws_secret_access_key = mine\n", "keys"
    )
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(keys))
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
        monkeypatch.delenv(name)
    _, options = address(fsspec.filesystem("s3", skip_instance_cache=True), "bucket/sales")
    assert (options["AWS_ACCESS_KEY_ID"], options["AWS_SECRET_ACCESS_KEY"]) == ("me", "mine")


def test_an_unknown_feature_is_named(tmp_path):
    write_deltalake(tmp_path, sales(1))
    features = dict.fromkeys(["readerFeatures", "writerFeatures"], ("timeWarp",))
    append_to_log(tmp_path, {"protocol": {"minReaderVersion": 3, "minWriterVersion": 7} | features})
    with pytest.raises(InputError, match=r"Delta table .*timeWarp"):
        read(tmp_path)


def test_a_damaged_table_is_bad_input(tmp_path):
    write_deltalake(tmp_path, sales(1))
    next(tmp_path.glob("*.parquet")).unlink()
    with pytest.raises(InputError, match=r"parquet cannot be opened"):
        read(tmp_path)
    save(tmp_path, '{"add": {"pa', f"_delta_log/{1:020}.json")
    with pytest.raises(InputError, match=r"Delta table .* cannot be read"):
        read(tmp_path)


def test_without_the_extra_the_line_to_install_is_given(tmp_path, monkeypatch):
    overwritten(tmp_path)
    monkeypatch.setitem(sys.modules, "deltalake", None)
    for location in (tmp_path, f"{tmp_path}/*.parquet"):
        with pytest.raises(InputError, match=r'is a Delta table.*pip install "dlfm\[delta\]"'):
            read(location)


@pytest.mark.parametrize(
    ("name", "mark", "data"),
    [("Iceberg", "metadata/00001-a.metadata.json", "data"), ("Hudi", ".hoodie/commit", "x=1")],
)
def test_other_table_formats_are_refused(tmp_path, name, mark, data):
    save(tmp_path, "{}", mark)
    (tmp_path / data).mkdir()
    pq.write_table(sales(1), tmp_path / data / "part.parquet")
    for location in (tmp_path, tmp_path / data, f"{tmp_path}/*/*.parquet"):
        with pytest.raises(InputError, match=f"{tmp_path} is an Apache {name} table"):
            read(location)
