import gzip
import json
from pathlib import Path

import bson
import pytest
from bson.raw_bson import DEFAULT_RAW_BSON_OPTIONS

from busserver.backup import blocks
from busserver.stores.mongodb import converting
from busserver.stores.sqlite import schema
from tests.backup import restore

from . import FLAGS, observe


def released(store, format):
    folder = Path(__file__).with_name(f"format-{format}")
    return gzip.decompress((folder / f"{store}.gz").read_bytes()), json.loads((folder / f"{store}.json").read_text())


@pytest.mark.parametrize("format", range(1, schema.FORMAT + 1))
def test_an_sqlite_file_opens_whole(format, launch, tmp_path):
    contents, expected = released("sqlite", format)
    (tmp_path / "bus.db").write_bytes(contents)
    assert observe(launch(*FLAGS)) == expected


@pytest.mark.parametrize("format", range(1, converting.FORMAT + 1))
def test_a_mongodb_database_opens_whole(format, launch, mongod):
    contents, expected = released("mongodb", format)
    for each in bson.decode_all(contents, DEFAULT_RAW_BSON_OPTIONS):
        db = mongod.client[each["db"]]
        db.command("createIndexes", each["collection"], indexes=each["indexes"])
        if each["documents"]:
            db[each["collection"]].insert_many(each["documents"])
    assert observe(launch(*FLAGS, database=mongod.url)) == expected


@pytest.mark.parametrize("source", ["sqlite", "mongodb"])
@pytest.mark.parametrize("format", range(1, blocks.FORMAT + 1))
def test_a_backup_restores_whole(format, source, start, database):
    folder = Path(__file__).with_name(f"backup-{format}")
    restore(folder / f"{source}.backup", database, "--exact")
    assert observe(start(*FLAGS)) == json.loads((folder / f"{source}.json").read_text())
