"""An HTTP proxy in front of one server on the loopback address. It prints its port.

It counts requests and bytes, can stand for a slow link, and can drop, delay, repeat and throttle.
`GET /-` gives the counts and starts them afresh; `GET /-?faults=0.1&bytes_per_s=1e6&rtt_s=0.02`
changes the settings too. Those in `REFUSALS` make it refuse some requests, and `odd_listings`
breaks every other listing off and begins the rest with an empty page. Those in `QUIRKS` make the
server look like one of another make, and `no_lengths` takes the length out of the answer to a
`HEAD`. Those in `LIFECYCLE_RULES` give the bucket a lifecycle rule. `quota` refuses an upload that
would take the stored bytes past it, or with `lets_pass` all uploads once they are past it. As a
forward proxy, it sends every host's requests to that same server.
"""

import argparse
import asyncio
import contextlib
import json
import random
import re
import socket
import ssl
import time
from collections import Counter
from dataclasses import dataclass, field
from urllib.parse import parse_qsl

LOOPBACK = "127.0.0.1"
STEP_BYTES = 32 << 10
FAULTS = {
    "throttled": 5,
    "lost by the gateway": 5,
    "dropped": 5,
    "unanswered": 5,
    "cut short": 5,
    "delayed": 5,
    "repeated": 5,
    "late": 5,
    "swallowed": 1,
}
REFUSALS = {
    "refuse_all": (rb"", "403 Forbidden", "InvalidAccessKeyId"),
    "refuse_journals": (rb"GET [^? ]*/journal/", "400 Bad Request", "ExpiredToken"),
    "refuse_shards": (rb"GET [^? ]*/shards/", "400 Bad Request", "ExpiredToken"),
    "refuse_uploads": (rb"PUT [^? ]*/shards/", "403 Forbidden", "QuotaExceeded"),
    "at_quota": (rb"PUT ", "403 Forbidden", "QuotaExceeded"),
    "refuse_login": (rb"", "407 Proxy Authentication Required", ""),
    "refuse_changes": (rb"(PUT|DELETE) ", "403 Forbidden", "AccessDenied"),
    "refuse_deletions": (rb"DELETE ", "403 Forbidden", "AccessDenied"),
    "archive_shards": (rb"GET [^? ]*/node-01/shards/", "403 Forbidden", "InvalidObjectState"),
    "fail_reads": (rb"GET [^? ]*/(shards|meta)/", "500 Failed", "InternalError"),
    "fail_shards": (rb"GET [^? ]*/shards/", "500 Failed", "InternalError"),
    "lose_shards": (rb"GET [^? ]*/node-00/shards/", "503 Slow Down", "SlowDownRead"),
    "refuse_reads": (rb"GET [^? ]*/(shards|meta)/", "403 Forbidden", "AccessDenied"),
    "refuse_long": (rb"(?s)PUT .*content-length: \d{7}", "413 Too Large", ""),
    # All but a journal's first.
    "fail_frames": (rb"GET [^? ]*/journal/[^? ]*[1-9a-f]000\?", "500 Failed", "InternalError"),
}
# Each replaces some bytes of the request or of the reply. A body keeps its length.
QUIRKS = {
    "ranges_as_200": ("reply", rb"^HTTP/1.1 206", b"HTTP/1.1 200"),
    "other_namespace": ("reply", rb"//s3.amazonaws.com/doc/", b"//doc.s3.amazonaws.com/"),
    "no_tokens": ("reply", rb"NextContinuationToken", b"SomeOtherKindOfMarker"),
    "keeps_versions": ("reply", rb"^(HTTP/1.1 204.*\n)", rb"\1x-amz-delete-marker: true\r\n"),
    "no_ranges": ("request", rb"(?m)^range: .*\n", b""),
}
EXPECTATION = b"expect: 100-continue\r\n"
EMPTY_PAGE = (
    b'<ListBucketResult xmlns="http://s3.amazonaws.com/doc/2006-03-01/">'
    b"<IsTruncated>true</IsTruncated>"
    b"<NextContinuationToken>.</NextContinuationToken></ListBucketResult>"
)
LIFECYCLE = (
    b"<LifecycleConfiguration><Rule><Status>Enabled</Status><Filter/>%b</Rule>"
    b"</LifecycleConfiguration>"
)
LIFECYCLE_RULES = {
    "expires_objects": b"<Expiration><Days>30</Days></Expiration>",
    "expires_versions": (
        b"<NoncurrentVersionExpiration><NoncurrentDays>30</NoncurrentDays>"
        b"</NoncurrentVersionExpiration>"
    ),
}

Connection = tuple[asyncio.StreamReader, asyncio.StreamWriter]


def answer(status: str, body: bytes) -> bytes:
    return f"HTTP/1.1 {status}\r\ncontent-length: {len(body)}\r\n\r\n".encode() + body


def length(head: bytes) -> int:
    found = re.search(rb"(?im)^content-length: *(\d+)", head)
    return int(found[1]) if found else 0


async def read_answer(reader: asyncio.StreamReader, has_body: bool) -> bytes:
    head = await reader.readuntil(b"\r\n\r\n")
    if not has_body or not re.search(rb"(?im)^transfer-encoding: *chunked", head):
        return head + await reader.readexactly(length(head) if has_body else 0)
    parts, size = [head], -1
    while size:
        line = await reader.readuntil(b"\r\n")
        size = int(line, 16)
        parts += [line, await reader.readexactly(size + 2)]
    return b"".join(parts)


@dataclass
class Proxy:
    server_port: int
    rng: random.Random
    settings: dict[str, float] = field(default_factory=dict)
    counts: Counter[str] = field(default_factory=Counter)
    stored: dict[bytes, int] = field(default_factory=dict)
    busy_until: dict[str, float] = field(default_factory=dict)
    idle: list[Connection] = field(default_factory=list)
    tasks: set[asyncio.Task[None]] = field(default_factory=set)

    async def cross(self, direction: str, size: int) -> None:
        """Waits for these bytes' turn on the link, which all connections share."""
        self.counts[f"bytes {direction}"] += size
        if rate := self.settings.get("bytes_per_s"):
            # A sleep that ends late must not leave the link idle.
            start = max(self.busy_until.get(direction, 0), time.monotonic() - 0.002)
            self.busy_until[direction] = start + size / rate
            await asyncio.sleep(self.busy_until[direction] - time.monotonic())

    def with_quirks(self, side: str, message: bytes) -> bytes:
        for setting, (where, pattern, replacement) in QUIRKS.items():
            if where == side and self.settings.get(setting):
                message = re.sub(pattern, replacement, message)
        return message

    async def forward(self, request: bytes) -> bytes:
        while self.idle and self.idle[-1][0].at_eof():
            self.idle.pop()[1].close()
        reader, writer = (
            self.idle.pop()
            if self.idle
            else await asyncio.open_connection(LOOPBACK, self.server_port)
        )
        try:
            writer.write(self.with_quirks("request", request))
            reply = await read_answer(reader, not request.startswith(b"HEAD"))
        except BaseException:
            writer.close()
            raise
        self.idle.append((reader, writer))
        if self.settings.get("no_lengths") and request.startswith(b"HEAD"):
            reply = re.sub(rb"(?im)^content-length:.*\n", b"", reply)
        return self.with_quirks("reply", reply)

    def forward_later(self, request: bytes) -> None:
        async def later() -> None:
            await asyncio.sleep(self.rng.uniform(0, 4))
            with contextlib.suppress(OSError, EOFError):
                await self.forward(request)

        self.keep(asyncio.create_task(later()))

    def keep(self, task: asyncio.Task[None]) -> None:
        """The event loop holds a task only weakly, and would let one that waits be collected."""
        self.tasks.add(task)
        task.add_done_callback(self.tasks.discard)

    def own_answer(self, head: bytes) -> bytes | None:
        for setting, (pattern, status, code) in REFUSALS.items():
            if self.settings.get(setting) and re.match(pattern, head):
                body = f"<Error><Code>{code}</Code></Error>".encode()
                return answer(status, b"" if head.startswith(b"HEAD") else body)
        for setting, action in LIFECYCLE_RULES.items():
            if self.settings.get(setting) and re.match(rb"GET /\w+/\?\S*lifecycle", head):
                return answer("200 OK", LIFECYCLE % action)
        if self.settings.get("odd_listings") and b"delimiter=" in head:
            if self.counts["LIST"] % 2:
                return answer("200 OK", EMPTY_PAGE[:30])
            if b"continuation-token=" not in head:
                return answer("200 OK", EMPTY_PAGE)
        return None

    def fits_quota(self, head: bytes) -> bool:
        """Counts what the request stores or deletes, if it may go ahead."""
        method, path = head.split(b"?")[0].split(b" ")[:2]
        if method == b"DELETE":
            self.stored.pop(path, None)
        elif method == b"PUT":
            if quota := self.settings.get("quota"):
                added = 0 if self.settings.get("lets_pass") else length(head)
                if sum(self.stored.values()) + added > quota:
                    return False
            self.stored[path] = length(head)
        return True

    async def spoil(self, request: bytes) -> tuple[bytes, bool]:
        """Returns what the client gets, and whether its connection goes on."""
        fault = ""
        if self.rng.random() < self.settings.get("faults", 0):
            [fault] = self.rng.choices(list(FAULTS), list(FAULTS.values()))
            self.counts[fault] += 1
        if fault == "throttled":
            body = b"" if request.startswith(b"HEAD") else b"<Error><Code>SlowDown</Code></Error>"
            return answer("503 Slow Down", body), True
        if fault == "lost by the gateway":
            return answer(f"{self.rng.randint(520, 524)} Unknown", b""), True
        if fault in ("late", "repeated"):
            self.forward_later(request)
        if fault in ("delayed", "swallowed"):
            await asyncio.sleep(self.rng.uniform(0, 0.5) if fault == "delayed" else 4)
        if fault in ("dropped", "late", "swallowed"):
            return b"", False
        reply = await self.forward(request)
        if fault in ("unanswered", "cut short"):
            return reply[: self.rng.randrange(len(reply)) if fault == "cut short" else 0], False
        return reply, True

    async def exchange(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> bool:
        parts = [await reader.readuntil(b"\r\n\r\n")]
        method, target, _ = parts[0].decode("latin-1").split(" ", 2)
        if target.startswith("/-"):
            self.settings |= {name: float(value) for name, value in parse_qsl(target[3:])}
            writer.write(answer("200 OK", json.dumps(self.counts).encode()))
            self.counts.clear()
            return False
        if target.startswith("http://"):
            self.counts["forwarded"] += 1
            parts[0] = re.sub(rb"http://[^/]*", b"", parts[0], count=1)
        self.counts["LIST" if "list-type" in target else method] += 1
        await self.cross("up", len(parts[0]))
        if own := self.own_answer(parts[0]):
            writer.write(own)
            return not length(parts[0])
        if EXPECTATION in parts[0]:
            parts[0] = parts[0].replace(EXPECTATION, b"")
            # Some servers pass over the question.
            writer.write(b"HTTP/1.1 100 Continue\r\n\r\n" if self.rng.random() < 0.8 else b"")
        for left in range(length(parts[0]), 0, -STEP_BYTES):
            parts.append(await reader.readexactly(min(left, STEP_BYTES)))
            await self.cross("up", len(parts[-1]))
        await asyncio.sleep(self.settings.get("rtt_s", 0))
        if not self.fits_quota(parts[0]):
            writer.write(answer("403 Forbidden", b"<Error><Code>QuotaExceeded</Code></Error>"))
            return True
        reply, goes_on = await self.spoil(b"".join(parts))
        for start in range(0, len(reply), STEP_BYTES):
            part = reply[start : start + STEP_BYTES]
            await self.cross("down", len(part))
            writer.write(part)
            await writer.drain()
        return goes_on

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if task := asyncio.current_task():
            self.keep(task)
        with contextlib.closing(writer), contextlib.suppress(OSError, EOFError):
            while await self.exchange(reader, writer):
                pass


async def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("port", type=int, help="the server's")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument(
        "--certificate", help="speak TLS, with this PEM file, which has the key too"
    )
    arguments = parser.parse_args()
    proxy = Proxy(arguments.port, random.Random(arguments.seed))
    listener = socket.create_server((LOOPBACK, 0))
    # A link does not swallow megabytes for each connection.
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, STEP_BYTES)
    tls = None
    if arguments.certificate:
        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        tls.load_cert_chain(arguments.certificate)
    server = await asyncio.start_server(
        proxy.serve, sock=listener, backlog=1024, limit=STEP_BYTES, ssl=tls
    )
    print(server.sockets[0].getsockname()[1], flush=True)
    await server.serve_forever()


if __name__ == "__main__":
    asyncio.run(main())
