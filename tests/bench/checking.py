"""busserver, with the check for repeats on the bus `wave` and nothing else of `--seedlink`, such as the FDSN index."""

from busserver.cli import main
from busserver.core.publishing.catalog import Catalog

_initialise = Catalog.__init__


def _with_the_check(self, *arguments):
    _initialise(self, *arguments)
    self.with_one_of_each.add("wave")


Catalog.__init__ = _with_the_check
main()
