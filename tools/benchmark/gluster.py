"""GlusterFS, dispersed 11 + 5: sixteen brick processes and a client, joined by Unix sockets."""

import secrets
import shutil
from pathlib import Path

from .common import drop_caches, run, seconds, wait_until
from .systems import System

BRICKS = [f"brick{index:02}" for index in range(16)]
UNIX = {"transport-type": "socket", "transport.address-family": "unix"}

#: A translator's name, its type and its options.
Layer = tuple[str, str, dict[str, str]]


def stack(layers: list[Layer], beneath: str = "") -> str:
    """Volume-file text that puts each layer on top of the one before."""
    text = ""
    for name, kind, options in layers:
        lines = [f"type {kind}", *(f"option {key} {value}" for key, value in options.items())]
        lines += [f"subvolumes {beneath}"] if beneath else []
        text += f"volume {name}\n" + "".join(f"  {line}\n" for line in lines) + "end-volume\n"
        beneath = name
    return text


class Gluster(System):
    name = "Gluster"
    share = 0.1

    def command(self, program: str, name: str, graph: str) -> list[str | Path]:
        """Each process gets an empty network namespace, so nothing listens on any address."""
        (self.home / f"{name}.vol").write_text(graph)
        return [
            "unshare",
            "-n",
            program,
            "-N",
            "-f",
            self.home / f"{name}.vol",
            "-l",
            self.home / f"{name}.log",
        ]

    def start_brick(self, brick: str, password: str) -> str:
        """Returns the client's side of the graph for it."""
        data, socket = self.store / brick, self.home / f"{brick}.sock"
        (data / ".glusterfs").mkdir(parents=True, exist_ok=True)
        socket.unlink(missing_ok=True)
        index = {
            "index-base": f"{data}/.glusterfs/indices",
            "xattrop64-watchlist": "trusted.ec.dirty",
        }
        login = {f"auth.login.{brick}.allow": "bench", "auth.login.bench.password": password}
        layers: list[Layer] = [
            ("posix", "storage/posix", {"directory": str(data), "shared-brick-count": "16"}),
            ("access", "features/access-control", {}),
            ("locks", "features/locks", {}),
            ("io", "performance/io-threads", {}),
            ("index", "features/index", index),
            (brick, "debug/io-stats", {}),
            (
                "server",
                "protocol/server",
                UNIX | login | {"transport.socket.listen-path": str(socket)},
            ),
        ]
        self.spawn(*self.command("glusterfsd", brick, stack(layers)))
        wait_until(brick, socket.exists)
        remote = {
            "remote-host": "localhost",
            "remote-subvolume": brick,
            "username": "bench",
            "password": password,
        }
        return stack(
            [
                (
                    brick,
                    "protocol/client",
                    UNIX | remote | {"transport.socket.connect-path": str(socket)},
                )
            ]
        )

    def start(self) -> None:
        password = secrets.token_hex(8)
        clients = "".join(self.start_brick(brick, password) for brick in BRICKS)
        # The performance translators are those that glusterd 10 turns on by default.
        defaults = ["write-behind", "open-behind", "quick-read", "md-cache", "io-threads"]
        layers: list[Layer] = [
            ("disperse", "cluster/disperse", {"redundancy": "5"}),
            ("distribute", "cluster/distribute", {}),
            ("utime", "features/utime", {"noatime": "on"}),
        ]
        layers += [(name, f"performance/{name}", {}) for name in defaults]
        layers.append(("top", "debug/io-stats", {}))
        self.serve(
            *self.command("glusterfs", "client", clients + stack(layers, " ".join(BRICKS))),
            self.mount,
        )
        run("ls", self.mount)

    def rebuild_seconds(self, file: Path) -> float:
        self.stop()
        for brick in (BRICKS[3], BRICKS[7]):
            shutil.rmtree(self.store / brick)
        self.start()
        drop_caches()
        whole_blocks = (self.store / BRICKS[0] / file.name).stat().st_blocks

        def is_healed() -> bool:
            run("getfattr", "-n", "trusted.ec.heal", self.mount, file)
            copies = [self.store / BRICKS[index] / file.name for index in (3, 7)]
            return all(
                copy.exists() and copy.stat().st_blocks >= 0.99 * whole_blocks for copy in copies
            )

        return seconds(lambda: wait_until("the heal", is_healed), self.make_durable)
