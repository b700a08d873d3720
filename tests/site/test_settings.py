import re
from dataclasses import fields

import pytest

from busserver.cli.settings import load, unknown_variables
from busserver.core.errors import CannotStart
from busserver.site.settings import Settings
from tests.cli import failure, output
from tests.rig import ROOT

SHIPPED = ROOT / "config/busserver.toml"


@pytest.fixture
def from_file(tmp_path):
    def from_file(text, flags=None, variables=None, encoding="utf-8"):
        (tmp_path / "settings").write_bytes(text.encode(encoding))
        return load(tmp_path / "settings", flags or {}, variables or {})

    return from_file


def test_the_shipped_file_loads_and_shows_every_default(from_file):
    text = SHIPPED.read_text()
    assert from_file(text) == from_file(re.sub(r"(?m)^# (\w+ = )", r"\1", text)) == Settings()
    assert [field.name for field in fields(Settings) if not re.search(rf"(?m)^# +\[*{field.name}\b", text)] == []


def test_a_flag_beats_a_variable_which_beats_the_file(from_file):
    variables = {
        "BUSSERVER_PORT": "2",
        "BUSSERVER_MAX_AGE": "2h",
        "BUSSERVER_NO_FSYNC": "no",
        "BUSSERVER_FUNCTIONS": "A, B",
    }
    settings = from_file(
        'port = 1\nmax-age = "1d"\nbuffer = 7\nno_fsync = true\nprefix = "bus/"', {"port": "3"}, variables
    )
    assert settings == Settings(port=3, max_age=7200, buffer=7, functions=("A", "B"), prefix="/bus")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_from_windows_loads(from_file, encoding):
    assert from_file("# Zürich\r\n\r\nport = 1\r\n", encoding=encoding).port == 1


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("max_ag = 1", "unknown key 'max_ag'; did you mean 'max_age'"),
        ("[users.a]\nraed = []", "'users.a.raed'; did you mean 'read'"),
        ("[users.a]\nport = 1", "move it above"),
        ('[users.a]\npassword = "hunter2"', "users.a.password: expected a hash"),
        ('[users.a]\nread = ["demo"]', "bus/queue"),
        ('[users.a]\nadmin = ""', "true or false"),
        ("[anonymous]\nadmin = true", "unknown key"),
        ("port = 70000", "port: 70000 is outside"),
        ('max_age = "soon"', "not a duration"),
        ("port = ", "Invalid value"),
        ('cors_origin = "example.org"', "https://example.org"),
    ],
)
def test_a_mistake_is_named(from_file, text, cause):
    with pytest.raises(CannotStart, match=re.escape(cause)) as error:
        from_file(text)
    assert "hunter2" not in str(error.value)


def test_the_command_has_httpmsgbuss_flags():
    assert all(f"-{letter}, --" in output("serve", "-h").decode() for letter in "DPbcdpqtFsV")
    assert output("serve", "-V").startswith(b"busserver ")
    assert "--queue-size: 0 is outside" in failure("serve", "-q", 0)


def test_a_variable_with_two_slips_in_its_prefix_gets_a_hint():
    assert unknown_variables(["BUZSEVER_MAX_CONNECTIONS", "BUSSERVER_PORT", "PATH"]) == [
        "BUZSEVER_MAX_CONNECTIONS is not a setting; did you mean BUSSERVER_MAX_CONNECTIONS?"
    ]
