"""Usage: differential.py GATEWAY_PORT REDIS_PORT SEED...

Sends the same random commands to the gateway and to Redis, and fails at the first reply that differs.
It deletes every key of both.
"""

import random
import socket
import sys
from collections.abc import Callable

STEPS = 1500
ROUNDED_SUMS = 100
KEYS = [b"a", b"b", b"ab", b"a*", b"n", b"k\r\n\x00", b"long/" * 9]
VALUES = [
    b"",
    b"x",
    b"0",
    b"1",
    b"-7",
    b"007",
    b"+1",
    b" 1",
    b"-0",
    b"\xff\r\n",
    b"y" * 3000,
]
VALUES += [str(n).encode() for n in (2**63 - 1, -(2**63), 2**63)]

# The type's byte, and the content.
Reply = tuple[bytes, "bytes | list[Reply]"]
Command = list[bytes]


class Connection:
    def __init__(self, port: int) -> None:
        self.socket = socket.create_connection(("127.0.0.1", port), timeout=120)
        self.input = self.socket.makefile("rb")

    def ask(self, *words: bytes) -> Reply:
        bulks = b"".join(b"$%d\r\n%s\r\n" % (len(word), word) for word in words)
        self.socket.sendall(b"*%d\r\n%s" % (len(words), bulks))
        return self.read()

    def read(self) -> Reply:
        line = self.input.readline()
        kind, rest = line[:1], line[1:-2]
        if kind == b"$" and rest != b"-1":
            return kind + rest, self.input.read(int(rest) + 2)[:-2]
        if kind in (b"*", b"%", b">") and rest != b"-1":
            return kind, [
                self.read() for _ in range(int(rest) * (2 if kind == b"%" else 1))
            ]
        return kind, rest

    def scan(self, *options: bytes) -> set[bytes]:
        cursor, keys = b"0", set()
        while True:
            next_cursor, page = items(self.ask(b"SCAN", cursor, *options))
            keys |= {content(key) for key in items(page)}
            cursor = content(next_cursor)
            if cursor == b"0":
                return keys


def items(reply: Reply) -> list[Reply]:
    assert isinstance(reply[1], list), reply
    return reply[1]


def content(reply: Reply) -> bytes:
    assert isinstance(reply[1], bytes), reply
    return reply[1]


def pattern(rng: random.Random) -> bytes:
    elements = b"* * * ? a b [ab] [^a] [a-n] [n-a] \\* [ ] \\ long/".split()
    return b"".join(rng.choices(elements, k=rng.randint(1, 3)))


def command(rng: random.Random) -> Command:
    fill: dict[bytes, Callable[[], bytes]] = {
        b"k": lambda: rng.choice(KEYS),
        b"v": lambda: rng.choice(VALUES),
        b"o": lambda: rng.choice([b"NX", b"xx", b"GET", b"get", b"KEEPTTL", b"what"]),
        b"f": lambda: rng.choice([b"0.5", b"-1.25", b"3", b"1e2", b"x", b""]),
        b"p": lambda: pattern(rng),
    }
    shapes = b"""GET k,GET k,MGET k k k,EXISTS k k,STRLEN k,TYPE k,TTL k,PTTL k,DBSIZE,KEYS p,KEYS p
        SET k v,SET k v,SET k v o,SET k v o o,SETNX k v,GETSET k v,MSET k v k v,MSETNX k v k v
        DEL k,DEL k k,UNLINK k k,GETDEL k,APPEND k v,INCR k,DECR k,INCRBY k v,DECRBY k v
        INCRBYFLOAT float f,PING,PING v,ECHO v,SELECT 0,SELECT x,NOSUCH k k
        WATCH k,WATCH k k,WATCH k k k,UNWATCH,MULTI,MULTI,MULTI,EXEC,EXEC,EXEC,EXEC,EXEC,EXEC,DISCARD"""
    name, *rest = rng.choice(shapes.replace(b"\n", b",").split(b",")).split()
    words = [rng.choice([name, name.lower()])] + [
        fill[w]() if w in fill else w for w in rest
    ]
    if rng.random() < 0.03:
        return words[:-1] if len(words) > 1 else [*words, b"extra"]
    return words


def in_key_order(words: Command, reply: Reply, queued: list[Command]) -> Reply:
    """Redis lists keys in no particular order."""
    name = words[0].upper()
    if name == b"KEYS" and isinstance(reply[1], list):
        return reply[0], sorted(reply[1], key=content)
    if name == b"EXEC" and isinstance(reply[1], list):
        return reply[0], [
            in_key_order(w, r, []) for w, r in zip(queued, reply[1], strict=True)
        ]
    return reply


def compare(ports: list[int], seed: int, protocol: bytes) -> None:
    rng = random.Random(seed * 10 + int(protocol))
    # Two clients, so that one can write what the other watches.
    clients = [[Connection(port) for port in ports] for _ in range(2)]
    queues: list[list[Command]] = [[], []]
    for connection in clients[0] + clients[1]:
        connection.ask(b"HELLO", protocol)
        connection.ask(b"DEL", b"none", *connection.scan())
    observers = [Connection(port) for port in ports]
    for step in range(STEPS):
        index, words = rng.randrange(2), command(rng)
        ours, theirs = (
            in_key_order(words, c.ask(*words), queues[index]) for c in clients[index]
        )
        where = f"seed {seed}, RESP{protocol.decode()}, step {step}"
        assert ours == theirs, (
            f"{where}: {words!r:.300}\ngateway {ours!r:.500}\nRedis   {theirs!r:.500}"
        )
        if ours == (b"+", b"QUEUED"):
            queues[index].append(words)
        elif words[0].upper() == b"MULTI" and ours == (b"+", b"OK"):
            queues[index].clear()
        if step % 25 == 0:
            options = [b"MATCH", pattern(rng), b"COUNT", b"2"]
            assert observers[0].scan(*options) == observers[1].scan(*options), (
                f"{where}: SCAN {options}"
            )
    print(f"seed {seed}, RESP{protocol.decode()}: {STEPS} replies agree")


def compare_rounding(ports: list[int], seed: int) -> None:
    """Sums of 20 places. They are small and not near halfway, so that Redis's binary error changes no digit."""
    rng = random.Random(seed)
    connections = [Connection(port) for port in ports]
    for _ in range(ROUNDED_SUMS):
        a, b = (rng.randrange(-(10**19), 10**19) for _ in range(2))
        if abs((a + b) % 1000 - 500) < 10:
            continue
        for connection in connections:
            connection.ask(b"SET", b"float", b"%de-20" % a)
        ours, theirs = (
            c.ask(b"INCRBYFLOAT", b"float", b"%de-20" % b) for c in connections
        )
        assert ours == theirs, f"{a}e-20 + {b}e-20: gateway {ours}, Redis {theirs}"
    print(f"seed {seed}: rounded sums agree")


if __name__ == "__main__":
    both = [int(port) for port in sys.argv[1:3]]
    for seed in sys.argv[3:]:
        for protocol in (b"2", b"3"):
            compare(both, int(seed), protocol)
        compare_rounding(both, int(seed))
