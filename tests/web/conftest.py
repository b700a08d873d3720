import ssl
import subprocess
from types import SimpleNamespace

import pytest

from tests.rig import tool


@pytest.fixture
def certificate(tmp_path):
    return make_certificate(tmp_path)


def make_certificate(folder):
    """The flags that serve a new one, and a client's context that trusts it."""
    cert, key = folder / "cert.pem", folder / "key.pem"
    command = [tool("openssl", "openssl"), "req", "-x509", "-nodes", "-subj", "/CN=test"]
    command += ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256"]
    command += ["-addext", "subjectAltName=IP:127.0.0.1", "-out", cert, "-keyout", key]
    subprocess.run(command, check=True, capture_output=True)
    return SimpleNamespace(flags=("--tls-cert", cert, "--tls-key", key), trust=ssl.create_default_context(cafile=cert))
