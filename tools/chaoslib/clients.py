"""Runs transactions on lists through a Redis gateway, or through the library in `bdisk shell`."""

import contextlib
import json
import select
import socket
from dataclasses import dataclass, field
from typing import Any, BinaryIO, Literal, Protocol

from .cluster import PATIENCE_S, BrokenPromise, Host, State, parse_list

# "unknown" is bdisk's answer, and "unanswered" is that of an agent that was killed. A synced read turns the first into
# "landed" or "refuted".
Outcome = Literal["ok", "failed", "unknown", "unanswered", "landed", "refuted"]


@dataclass
class Transaction:
    """Reads `keys`, and appends `element` to those of them in `appends`."""

    agent: str
    keys: list[str]
    appends: list[str]
    element: int
    # Whether a gateway is to use WATCH, and not one MULTI block.
    watches: bool
    start: float
    end: float = 0
    reads: State = field(default_factory=dict)
    outcome: Outcome = "unanswered"

    def appended(self, key: str) -> str:
        return "".join(f" {element}" for element in [*self.reads[key], self.element])


class Refusal(Exception):
    """An error that an agent has answered with. Every word but "unknown" promises that nothing was committed."""

    def __init__(self, word: str) -> None:
        super().__init__(word)
        self.outcome: Outcome = "unknown" if word.lower() == "unknown" else "failed"


class Client(Protocol):
    """Its methods raise Refusal, or OSError if the agent is not there."""

    def run(self, transaction: Transaction) -> None: ...

    def scan(self) -> State:
        """All that the agent has, without a sync."""

    def close(self) -> None: ...


def connect(host: Host) -> Client:
    return Gateway(host) if host.is_gateway else Shell(host)


class Gateway:
    def __init__(self, host: Host) -> None:
        self._host = host
        self._replies: BinaryIO | None = None
        self._socket: socket.socket | None = None

    def run(self, transaction: Transaction) -> None:
        keys, appends = transaction.keys, transaction.appends
        if not appends:
            transaction.reads = self._get(keys)
        elif transaction.watches:
            self._call(["UNWATCH"], ["WATCH", *keys])
            transaction.reads = self._get(keys)
            if self._call(["MULTI"], *(["SET", key, transaction.appended(key)] for key in appends), ["EXEC"]) is None:
                raise Refusal("conflict")
        else:
            writes = (["APPEND", key, f" {transaction.element}"] for key in appends)
            values = self._call(["UNWATCH"], ["MULTI"], ["MGET", *keys], *writes, ["EXEC"])[0]
            transaction.reads = dict(zip(keys, map(parse_list, values), strict=True))

    def scan(self) -> State:
        keys = self._call(["KEYS", "*"])
        return self._get(keys) if keys else {}

    def close(self) -> None:
        if self._socket and self._replies:
            self._replies.close()
            self._socket.close()
        self._socket = self._replies = None

    def _get(self, keys: list[str]) -> State:
        values = self._call(["MGET", *keys]) if len(keys) > 1 else [self._call(["GET", *keys])]
        return dict(zip(keys, map(parse_list, values), strict=True))

    def _call(self, *commands: list[str]) -> Any:
        """Returns the last reply."""
        request = "".join(f"*{len(words)}\r\n" + "".join(f"${len(w)}\r\n{w}\r\n" for w in words) for words in commands)
        try:
            if not self._socket:
                self._socket = socket.socket(socket.AF_UNIX)
                self._replies = self._socket.makefile("rb")
                self._socket.settimeout(PATIENCE_S)
                self._socket.connect(str(self._host.socket))
            self._socket.sendall(request.encode())
            reply = [self._reply() for _ in commands][-1]
        except TimeoutError:
            raise BrokenPromise(f"{self._host.name} does not answer {commands[-1][0]}") from None
        except (OSError, Refusal):
            # Further replies may be unread.
            self.close()
            raise
        return reply

    def _reply(self) -> Any:
        assert self._replies
        line = self._replies.readline().decode()
        if not line.endswith("\r\n"):
            raise ConnectionResetError
        kind, rest = line[0], line[1:-2]
        if kind == "-":
            raise Refusal(rest.split()[0])
        if kind in "+:":
            return rest
        if rest == "-1":
            return None
        if kind == "*":
            return [self._reply() for _ in range(int(rest))]
        value = self._replies.read(int(rest) + 2)
        if not value.endswith(b"\r\n"):
            raise ConnectionResetError
        return value[:-2].decode()


class Shell:
    def __init__(self, host: Host) -> None:
        self._host = host
        self._process = host.process

    def run(self, transaction: Transaction) -> None:
        self._begin("begin" if transaction.appends else "begin read")
        for key in transaction.keys:
            transaction.reads[key] = parse_list(self._call(f"get {key}")["value"])
        for key in transaction.appends:
            self._call(f"put {key} '{transaction.appended(key)}'")
        self._call("commit")

    def scan(self) -> State:
        self._begin("begin read")
        rows = self._call("scan")["rows"]
        self._call("commit")
        return {row["key"]: parse_list(row["value"]) for row in rows}

    def close(self) -> None:
        pass

    def _begin(self, line: str) -> None:
        """The rest of the transaction must not go to a later process."""
        self._process = self._host.process
        self._call(line)

    def _call(self, line: str) -> Any:
        if not (self._process and self._process.stdin and self._process.stdout):
            raise ConnectionRefusedError
        self._process.stdin.write(f"{line}\n".encode())
        answer = b""
        while not answer.endswith(b"\n"):
            if not select.select([self._process.stdout], [], [], PATIENCE_S)[0]:
                raise BrokenPromise(f"{self._host.name} does not answer {line}")
            if not (part := self._process.stdout.read(1 << 16)):
                raise ConnectionResetError
            answer += part
        row = json.loads(answer)
        if not row["ok"]:
            raise Refusal(row["error"])
        return row


def scan(host: Host) -> State | str:
    """All that an agent serves, or why it serves nothing."""
    with contextlib.closing(connect(host)) as client:
        try:
            return client.scan()
        except (Refusal, OSError) as error:
            return str(error)
