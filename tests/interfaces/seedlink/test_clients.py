"""With the programs that seismologists use. Each is given 127.0.0.1, since some would go to a public server."""

from itertools import islice

import pytest
from datalink_client import DataLink, DataLinkError
from seedlink_client import Protocol, SeedLink

from tests.rig.hmb import at
from tests.rig.seedlink import record, samples_in, wave


def test_obspy_lists_gets_a_window_and_follows(network):
    from obspy import UTCDateTime
    from obspy.clients.seedlink import Client
    from obspy.clients.seedlink.easyseedlink import EasySeedLinkClient

    network.send(wave(0), wave(1, version=3), wave(2, length=4096, samples=400), wave(0, "GE.WLF.00.LHZ"))
    client = Client("127.0.0.1", network.seedlink_port)
    assert client.get_info(level="channel") == [("GE", "WLF", "", "BHZ"), ("GE", "WLF", "00", "LHZ")]
    (trace,) = client.get_waveforms("GE", "WLF", "", "BHZ", UTCDateTime(at(5)), UTCDateTime(at(45)))
    assert trace.data.tolist() == list(range(50, 451))

    def stop_at(trace):
        raise StopIteration(trace.data[0])

    live = EasySeedLinkClient(f"127.0.0.1:{network.seedlink_port}", autoconnect=False)
    live.on_data, live.conn.timeout = stop_at, 30  # ObsPy 1.5 cannot connect to any server without a timeout
    live.connect()
    live.select_stream("GE", "WLF", "BH?")
    live.conn.streams[0].seqnum = 0
    with pytest.raises(StopIteration, match="100"):
        live.run()
    live.close()


@pytest.mark.parametrize("protocol", [Protocol.V3, Protocol.V4])
def test_what_datalink_client_writes_seedlink_client_reads_and_resumes(network, protocol):
    with DataLink("127.0.0.1", network.datalink_port) as feeder:
        feeder.identify()
        assert [feeder.write("x/MSEED", 0, 0, record(n, version=3), ack=True).value for n in range(4)] == [0, 1, 2, 3]
        with pytest.raises(DataLinkError, match="no packet 1"):
            feeder.read(1)
    with SeedLink("127.0.0.1", network.seedlink_port, protocol=protocol, reconnect_delay=0.05) as client:
        assert "WLF" in client.info("STREAMS")
        client.add_stream("GE_WLF", "BHZ.D", seqnum=0)
        packets = client.collect()
        received = list(islice(packets, 3))
        network.daemon.restart()
        network.send(wave(4))
        received.append(next(packets))
    assert samples_in(*(each.payload for each in received)) == list(range(100, 500))
