"""`busserver`, whose relays give up a silent link within seconds, and try again soon."""

from busserver.cli import main
from busserver.relay import engine, silence

silence.KEEPALIVE, silence._LONGEST_SILENCE, engine._LONGEST_PAUSE = 1, 4, 0.3

from busserver.relay.hmb import source  # noqa: E402 (it reads the first of those as it is imported)

source._LOOKING_INTERVAL = 1

main()
