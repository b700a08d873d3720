import ssl
import subprocess
from types import SimpleNamespace

import pytest

from tests.rig import tool


@pytest.fixture
def certificate(tmp_path):
    """The flags that serve a new one, and a client's context that trusts it."""
    cert, key = tmp_path / "cert.pem", tmp_path / "key.pem"
    command = [tool("openssl", "openssl"), "req", "-x509", "-nodes", "-subj", "/CN=test"]
    command += ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256"]
    command += ["-addext", "subjectAltName=IP:127.0.0.1", "-out", cert, "-keyout", key]
    subprocess.run(command, check=True, capture_output=True)
    return SimpleNamespace(flags=("--tls-cert", cert, "--tls-key", key), trust=ssl.create_default_context(cafile=cert))
