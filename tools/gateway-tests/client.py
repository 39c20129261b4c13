"""Usage: client.py PORT GUARDED_PORT PASSWORD

The stock Python client, on two agents of one database.
"""

import sys
from typing import Any

import redis


def strings(db: Any, key: str) -> None:
    assert db.ping() and db.info()["redis_mode"] == "standalone"
    assert db.set(key, b"\xff\x00", nx=True) and not db.set(key, "other", nx=True)
    assert db.mget(key, key + "absent") == [b"\xff\x00", None]
    assert list(db.scan_iter(key + "*")) == db.keys(key + "*") == [key.encode()]
    assert db.incrbyfloat(key + "float", 0.1) == 0.1
    try:
        db.set(key, "brief", ex=10)
    except redis.ResponseError as error:
        assert "expiry is not supported" in str(error)
    else:
        raise AssertionError("an expiry was accepted")


def transactions(db: Any, other: Any, key: str) -> None:
    assert db.pipeline().set(key, 1).incr(key).get(key).execute() == [True, 2, b"2"]
    seen: list[int] = []

    def double(pipe: Any) -> None:
        seen.append(int(pipe.get(key)))
        if len(seen) == 1:
            other.incr(key)
        pipe.multi()
        pipe.set(key, 2 * seen[-1])

    db.transaction(double, key)
    assert seen == [2, 3] and db.get(key) == b"6"

    plain = db.pipeline(transaction=False)
    for _ in range(1000):
        plain.incr(key)
    assert plain.execute() == list(range(7, 1007))


def subscriptions(db: Any, other: Any, key: str) -> None:
    assert db.config_set("notify-keyspace-events", "KEA")
    with db.pubsub() as pubsub:
        messages = pubsub.listen()
        pubsub.subscribe(f"__keyspace@0__:{key}")
        pubsub.psubscribe(f"__keyspace@0__:{key}*")
        assert [next(messages)["type"] for _ in range(2)] == ["subscribe", "psubscribe"]
        other.set(key, 1)
        other.delete(key)
        heard = [(m["type"], m["data"]) for m in (next(messages) for _ in range(4))]
        assert heard == [
            (kind, event)
            for event in (b"set", b"del")
            for kind in ("message", "pmessage")
        ]


def main(port: str, guarded_port: str, password: str) -> None:
    for protocol in (2, 3):
        options: dict[str, Any] = {
            "host": "127.0.0.1",
            "protocol": protocol,
            "socket_timeout": 120,
        }
        db = redis.Redis(
            port=int(guarded_port), password=password, client_name="test", **options
        )
        other = redis.Redis(port=int(port), **options)
        strings(db, f"python{protocol}/string")
        transactions(db, other, f"python{protocol}/count")
        subscriptions(db, other, f"python{protocol}/news")
        print(f"redis-py {redis.__version__}, RESP{protocol}: passed")


if __name__ == "__main__":
    main(*sys.argv[1:])
