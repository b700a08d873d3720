import subprocess
from contextlib import contextmanager, suppress

import httpx

from . import PATIENCE, ROOT, eventually, free_port, tool


@contextmanager
def nginx(folder, *daemons, read_timeout="1h"):
    """A client of the shipped configuration, with this test's ports, and gzip on for every type."""
    binary, port = tool("nginx", "nginx"), free_port()
    site = (ROOT / "config/nginx.conf").read_text()
    for shipped, ours in {
        "server 127.0.0.1:8000;": "".join(f"server 127.0.0.1:{daemon.port};" for daemon in daemons),
        "listen 8080;": f"listen 127.0.0.1:{port};",
        "/var/log/nginx": str(folder),
        "proxy_read_timeout 1h": f"proxy_read_timeout {read_timeout}",
    }.items():
        assert shipped in site
        site = site.replace(shipped, ours)
    scratch = "".join(
        f"{kind}_temp_path {folder}/{kind};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    )
    main = f"daemon off; master_process off; pid {folder}/pid; events {{}}"
    (folder / "nginx.conf").write_text(f"{main} http {{ {scratch} gzip on; gzip_types *; gzip_proxied any;\n{site} }}")
    command = [binary, "-c", folder / "nginx.conf", "-e", folder / "nginx-errors"]
    with (
        subprocess.Popen(command) as process,
        httpx.Client(base_url=f"http://127.0.0.1:{port}/bus", timeout=PATIENCE, trust_env=False) as client,
    ):

        def ready():
            with suppress(httpx.TransportError):
                return client.get("/features")

        try:
            eventually(ready)
            yield client
        finally:
            process.kill()
