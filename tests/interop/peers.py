"""What the comparisons with peers share: keys, members, processes and recording."""

import contextlib
import json
import os
import socket
import subprocess
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from harness import HOST, LISTENER, eventually, reserve_port, run

COUNT = 10_000
WEIGHTS = [1, 2, 3, 5, 1, 4, 2]
VECTORS = Path(__file__).parents[1] / "placement/peers.tsv"
RECORDED = 120

# An entry of `upstreams`, as a dict.
Member = dict[str, Any]


def text_key(n: int) -> str:
    """Keys of every length up to a few hash blocks, some with hash tags or high bytes."""
    key = f"{{user{n // 20}}}:{n}" if n % 10 == 0 else f"user:{n}"
    return key + "x" * (n % 37) + "é" * (n % 3)


def address_key(n: int) -> str:
    """Addresses reserved for tests. They travel in a header, and are never dialled."""
    return f"2001:db8:{n:x}::1" if n % 2 else f"198.18.{n >> 8}.{n & 255}"


def network_key(n: int) -> str:
    """Likewise, with the IPv4 ones spread over 512 networks of 256 addresses."""
    return address_key(n) if n % 2 else f"198.{18 + n // 512 % 2}.{n // 2 % 256}.{n % 251}"


TEXT_KEYS = [text_key(n) for n in range(COUNT)]
ADDRESS_KEYS = [address_key(n) for n in range(COUNT)]
NETWORK_KEYS = [network_key(n) for n in range(COUNT)]


class Lab(contextlib.ExitStack):
    """Ports and processes that last for one test."""

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self.folder = folder

    def port(self) -> int:
        """A port that refuses connections until a server takes it."""
        held = self.enter_context(reserve_port())
        held.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        return int(held.getsockname()[1])

    def file(self, name: str, text: str) -> str:
        (self.folder / name).write_text(text)
        return str(self.folder / name)

    def start(self, port: int, *command: object) -> subprocess.Popen[bytes]:
        """Runs a server, and waits until it listens on `port`."""
        homes = dict.fromkeys(["XDG_CONFIG_HOME", "XDG_DATA_HOME"], str(self.folder))
        words = [str(word) for word in command]
        process = subprocess.Popen(words, cwd=self.folder, env=os.environ | homes)
        self.callback(process.wait)
        self.callback(process.kill)

        def listens() -> bool:
            assert process.poll() is None, f"{words} exited"
            with socket.socket() as probe:
                return probe.connect_ex((HOST, port)) == 0

        eventually(f"{words[0]} to listen", listens)
        return process

    def locate(
        self, algorithm: str, members: list[Member], replicas: int = 1
    ) -> Iterator[list[str]]:
        """What `ringway locate` lists for each of the text keys."""
        config = self.file("locate.toml", pool(algorithm, members))
        command = [os.environ["RINGWAY"], "locate", "--config", config, "--json"]
        command += ["--keys", "-", "--replicas", str(replicas)]
        lines = run(*command, input="\n".join(TEXT_KEYS)).splitlines()
        return (json.loads(line)["upstreams"] for line in lines)


def pool(algorithm: str, members: list[Member], source: str = "header:Key") -> str:
    """A whole config, with one pool."""

    def entry(member: Member) -> str:
        fields = (f"{key} = {json.dumps(value)}" for key, value in member.items())
        return f"{{ {', '.join(fields)} }}"

    return (
        f'trusted_proxies = ["{HOST}"]\n{LISTENER}'
        f'[pools.api]\nalgorithm = "{algorithm}"\nkey = "{source}"\n'
        f"upstreams = [{', '.join(map(entry, members))}]\n"
        '[pools.api.health]\ntimeout = "10s"\n'
    )


def name(member: Member) -> str:
    return str(member.get("name", member["address"]))


def differences(
    keys: Sequence[str], theirs: Sequence[object], ours: Sequence[object]
) -> list[tuple[str, object, object]]:
    rows = zip(keys, theirs, ours, strict=True)
    return [(key, their, our) for key, their, our in rows if their != our]


def assert_same(
    keys: Sequence[str], theirs: Sequence[object], ours: Sequence[object]
) -> None:
    wrong = differences(keys, theirs, ours)
    assert not wrong, f"{len(wrong)} of {len(keys)} keys differ, as {wrong[:5]}"


def record(
    case: str,
    algorithm: str,
    members: list[Member],
    owners: Sequence[str],
    down: Member | None = None,
    keys: Sequence[str] = TEXT_KEYS,
) -> None:
    """With RINGWAY_RECORD set, keeps a peer's first answers for `cargo test`."""
    if not os.environ.get("RINGWAY_RECORD"):
        return
    kinds = {"text": TEXT_KEYS, "addresses": ADDRESS_KEYS, "networks": NETWORK_KEYS}
    kind = next((kind for kind, listed in kinds.items() if keys is listed), "text")
    names = [name(member) for member in members]
    lines = VECTORS.read_text().splitlines() if VECTORS.exists() else []
    rows = dict(line.split("\t", 1) for line in lines)
    rows[f"keys {kind}"] = " ".join(keys[:RECORDED])
    entries = [
        {"name": name(m)} | {k: v for k, v in m.items() if k != "address"}
        for m in members
    ]
    rows[case] = "\t".join(
        [
            algorithm,
            json.dumps(entries, separators=(",", ":")),
            name(down) if down else "-",
            kind,
            " ".join(str(names.index(owner)) for owner in owners[:RECORDED]),
        ]
    )
    VECTORS.write_text("".join(f"{k}\t{rows[k]}\n" for k in sorted(rows)))
