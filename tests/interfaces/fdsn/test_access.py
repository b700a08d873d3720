import httpx
import pytest
from obspy import UTCDateTime
from obspy.clients.fdsn.header import FDSNUnauthorizedException

from tests.cli import output
from tests.rig.daemon import STEPPED
from tests.rig.fdsn import Centre
from tests.rig.hmb import at
from tests.rig.seedlink import wave
from tests.rig.users import bearer, cheap_password, user

PUBLIC = '[anonymous]\nread = ["wave/WAVE_GE_*"]\n'
QUERYAUTH = "/fdsnws/dataselect/1/queryauth"


@pytest.fixture(scope="module")
def digest():
    """Ada's secret, and its line."""
    return output("digest", "ada").decode().splitlines()


def users(line):
    ada = user("ada", read=["wave/*"]) + cheap_password("hunter2") + line + "\n"
    return ada + user("root", admin=True) + user("stranger", read=["other/*"])


def restricted(launch, config, **options):
    centre = Centre(launch, config=config, **options)
    centre.daemon.bus("wave", **bearer("root")).send(wave(0), wave(0, "XX.HID..BHZ"), form="bson")
    return centre


def stations(client):
    start = UTCDateTime(at(0))
    asked = ("*", "*", "*", "*", start, start + 5)
    one, bulk = (
        [each.stats.station for each in got]
        for got in (client.get_waveforms(*asked), client.get_waveforms_bulk([asked]))
    )
    assert one == bulk
    return one


def test_obspy_signs_in_and_a_station_that_it_may_not_read_does_not_exist(launch, digest):
    secret, line = digest
    centre = restricted(launch, users(line) + PUBLIC)
    assert stations(centre.obspy()) == ["WLF"]
    assert stations(centre.obspy(user="ada", password=secret)) == ["WLF", "HID"]
    for name, password in [("ada", "wrong"), ("ada", "hunter2"), ("root", secret), ("nobody", "")]:
        with pytest.raises(FDSNUnauthorizedException):
            stations(centre.obspy(user=name, password=password))
    assert centre.select("sta=HID").status_code == centre.availability("extent?sta=HID").status_code == 204
    client = centre.obspy(user="ada", password=secret)
    centre.daemon.reload(users("") + PUBLIC)
    with pytest.raises(FDSNUnauthorizedException):
        stations(client)


def test_passwords_and_tokens_work_as_on_any_route(launch):
    centre = restricted(launch, users("") + PUBLIC)
    get = centre.daemon.http.get
    assert [len(get(QUERYAUTH, **each).content) for each in (bearer("ada"), {"auth": ("ada", "hunter2")})] == [1024] * 2
    assert [get(each).status_code for each in (QUERYAUTH, "/fdsnws/availability/1/extentauth")] == [401, 401]
    assert [row[1::9] for row in centre.rows("extent", **bearer("ada"))] == [["WLF", "OPEN"], ["HID", "RESTRICTED"]]
    assert len(centre.rows("extentauth?includerestricted=false", **bearer("ada"))) == 1
    assert "=ada" not in centre.select("access_token=ada&nodata=404&net=NO").text


def test_without_a_grant_only_the_descriptions_are_open(launch):
    centre = restricted(launch, users(""))
    for path in ("dataselect/1/query", "availability/1/query", "availability/1/extent"):
        for method in ("GET", "POST"):
            answers = [
                centre.daemon.http.request(method, f"/fdsnws/{path}", **each) for each in ({}, bearer("stranger"))
            ]
            assert [each.text.splitlines()[0] for each in answers] == [
                "Error 401: Unauthorized",
                "Error 403: Forbidden",
            ]
    assert "dataselect" in centre.obspy().services


def test_a_digest_counts_only_for_its_url_for_a_while_and_on_these_routes(launch, digest):
    secret, line = digest
    centre = restricted(launch, users(line), program=STEPPED)
    get = centre.daemon.http.get
    signed = {"Authorization": get(QUERYAUTH, auth=httpx.DigestAuth("ada", secret)).request.headers["Authorization"]}
    paths = (QUERYAUTH, f"{QUERYAUTH}?net=XX", "/wave/info")
    assert [get(each, headers=signed).status_code for each in paths] == [200, 401, 401]
    for garbage in ("Digest", 'Digest username="ada', 'Digest username="ada", nonce=, response=""'):
        assert get(QUERYAUTH, headers={"Authorization": garbage}).status_code == 401
    centre.daemon.advance(301)
    assert "stale=true" in get(QUERYAUTH, headers=signed).headers["WWW-Authenticate"]
