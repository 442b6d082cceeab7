"""A Garage, SeaweedFS or rclone server with one bucket, on loopback and behind the proxy."""

import json
import os
import secrets
import socket
import subprocess
import sys
import urllib.request
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from benchmark.common import run, wait_until

from .proxy import LOOPBACK

PROGRAMS = Path("target/servers/bin").absolute()
BUCKET = "pool"
REGION = "us-east-1"


def free_port() -> int:
    with socket.create_server((LOOPBACK, 0)) as server:
        return int(server.getsockname()[1])


@dataclass
class Server:
    top: Path
    undo: ExitStack
    port: int = field(default_factory=free_port)
    proxy_port: int = 0
    # Garage takes keys only of this form.
    key: str = field(default_factory=lambda: "GK" + secrets.token_hex(12))
    secret: str = field(default_factory=lambda: secrets.token_hex(32))

    def start(self, *command: str | Path) -> None:
        """Returns once it listens. It gets no settings from the caller's environment or home."""
        log = self.undo.enter_context((self.top / "log").open("w"))
        environment = {"PATH": os.environ["PATH"], "HOME": str(self.top)}
        process = self.undo.enter_context(
            subprocess.Popen(command, stdout=log, stderr=log, cwd=self.top, env=environment)
        )
        self.undo.callback(process.kill)

        def listens() -> bool:
            if process.poll() is not None:
                sys.exit(f"{command[0]} has ended:\n{(self.top / 'log').read_text()[-2000:]}")
            with socket.socket() as probe:
                return probe.connect_ex((LOOPBACK, self.port)) == 0

        wait_until(str(command[0]), listens)

    def ask_proxy(self, **settings: float) -> Counter[str]:
        """The counts since the last call."""
        query = "&".join(f"{name}={value}" for name, value in settings.items())
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(f"http://{LOOPBACK}:{self.proxy_port}/-?{query}") as reply:
            return Counter(json.load(reply))

    def rclone(self, *words: str | Path) -> None:
        """Another client, which goes past the proxy. The bucket is `:s3:pool` to it."""
        settings = {
            "PROVIDER": "Other",
            "ENDPOINT": f"http://{LOOPBACK}:{self.port}",
            "REGION": REGION,
            "ACCESS_KEY_ID": self.key,
            "SECRET_ACCESS_KEY": self.secret,
        }
        environment = {f"RCLONE_S3_{name}": value for name, value in settings.items()}
        environment["PATH"] = os.environ["PATH"]
        command: list[str | Path] = [PROGRAMS / "rclone", "-q", "--config=/dev/null", *words]
        subprocess.run(command, env=environment, check=True, timeout=600)


def start_garage(server: Server) -> None:
    top, rpc = server.top, f"{LOOPBACK}:{free_port()}"
    (top / "garage.toml").write_text(
        f'metadata_dir = "{top}/meta"\ndata_dir = "{top}/data"\ndb_engine = "sqlite"\n'
        f'replication_factor = 1\ncompression_level = "none"\nrpc_bind_addr = "{rpc}"\n'
        f'rpc_public_addr = "{rpc}"\nrpc_secret = "{secrets.token_hex(32)}"\n'
        f'[s3_api]\ns3_region = "{REGION}"\napi_bind_addr = "{LOOPBACK}:{server.port}"\n'
    )
    garage: list[str | Path] = [PROGRAMS / "garage", "-c", top / "garage.toml"]
    server.start(*garage, "server")
    quiet = subprocess.DEVNULL
    wait_until(
        "Garage", lambda: subprocess.call([*garage, "status"], stdout=quiet, stderr=quiet) == 0
    )
    node = run(*garage, "node", "id", "-q").split("@")[0]
    run(*garage, "layout", "assign", "-z", "here", "-c", "100G", node)
    run(*garage, "layout", "apply", "--version", "1")
    run(*garage, "bucket", "create", BUCKET)
    run(*garage, "key", "import", "--yes", server.key, server.secret)
    run(*garage, "bucket", "allow", "--read", "--write", BUCKET, "--key", server.key)


def start_seaweedfs(server: Server) -> None:
    keys = {"accessKey": server.key, "secretKey": server.secret}
    identity = {"name": "story", "credentials": [keys], "actions": ["Admin", "Read", "Write"]}
    (server.top / "s3.json").write_text(json.dumps({"identities": [identity]}))
    ports = [f"-{part}.port={free_port()}" for part in ("master", "volume", "filer")]
    for part in ("master", "volume", "filer", "s3"):
        ports.append(f"-{part}.port.grpc={(port := free_port())}")
        # No option moves these sockets.
        left_behind = Path(f"/tmp/seaweedfs-{part}-grpc-{port}.sock")
        server.undo.callback(left_behind.unlink, missing_ok=True)
    server.start(
        PROGRAMS / "weed",
        "server",
        "-master.telemetry=false",
        f"-ip={LOOPBACK}",
        f"-ip.bind={LOOPBACK}",
        f"-dir={server.top}",
        "-volume.max=100",
        "-master.volumeSizeLimitMB=1024",
        "-s3",
        "-s3.config=s3.json",
        f"-s3.port={server.port}",
        "-s3.port.iceberg=0",
        f"-s3.localSocket={server.top}/s3.sock",
        f"-filer.localSocket={server.top}/filer.sock",
        *ports,
    )
    server.rclone("mkdir", f":s3:{BUCKET}")


def start_rclone(server: Server) -> None:
    (server.top / "data" / BUCKET).mkdir(parents=True)
    server.start(
        PROGRAMS / "rclone",
        "serve",
        "s3",
        "--config=/dev/null",
        f"--addr={LOOPBACK}:{server.port}",
        f"--auth-key={server.key},{server.secret}",
        server.top / "data",
    )


SERVERS: dict[str, Callable[[Server], None]] = {
    "garage": start_garage,
    "seaweedfs": start_seaweedfs,
    "rclone": start_rclone,
}


@contextmanager
def serving(name: str, top: Path) -> Iterator[Server]:
    """Meanwhile, the environment names it and no other server."""
    top.mkdir()
    with ExitStack() as undo:
        server = Server(top, undo)
        SERVERS[name](server)
        proxy = [sys.executable, str(Path(__file__).with_name("proxy.py")), str(server.port)]
        front = undo.enter_context(subprocess.Popen(proxy, stdout=subprocess.PIPE))
        undo.callback(front.kill)
        assert front.stdout
        server.proxy_port = int(front.stdout.readline())
        for variable in [it for it in os.environ if it.startswith("AWS_")]:
            del os.environ[variable]
        os.environ.update(
            AWS_ENDPOINT_URL=f"http://{LOOPBACK}:{server.proxy_port}",
            AWS_REGION=REGION,
            AWS_ACCESS_KEY_ID=server.key,
            AWS_SECRET_ACCESS_KEY=server.secret,
            AWS_CONFIG_FILE="/dev/null",
            AWS_SHARED_CREDENTIALS_FILE="/dev/null",
        )
        yield server
