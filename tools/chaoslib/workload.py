"""The transactions of one round. Each round has keys of its own, and takes new ones when its store is set back."""

import contextlib
import itertools
import math
import random
import threading
import time
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Self

from .clients import Client, Refusal, Transaction, connect
from .cluster import MAX_AGE_S, PATIENCE_S, Cluster, Host

CLIENTS_PER_GATEWAY = 2
KEYS_IN_USE = 6
TRANSACTIONS_PER_KEY = 60
# A read is due to have what was acknowledged this long before it. Beyond max-age, that allows for the quickest
# datagram's way, which an agent cannot measure.
DUE_AFTER_S = MAX_AGE_S + 0.5


class Workload:
    def __init__(self, cluster: Cluster, seed: int, number: int) -> None:
        self.transactions: list[Transaction] = []
        self.first_prefix = self.prefix = f"{number}a/"
        # When the server was down for its store to be damaged or rolled back.
        self.cut = math.inf
        self._cluster, self._seed, self._number = cluster, seed, number
        self._counter = itertools.count()
        self._keys_at_cut: list[str] = []
        self._stopping = threading.Event()
        self._threads = ThreadPoolExecutor(32)
        self._tasks: list[Future[None]] = []

    def __enter__(self) -> Self:
        for host in self._cluster.agents:
            for index in range(CLIENTS_PER_GATEWAY if host.is_gateway else 1):
                choices = random.Random(f"{self._seed} {self._number} {host.name} {index}")
                self._tasks.append(self._threads.submit(self._work, host, choices))
        return self

    def __exit__(self, error: object, *_: object) -> None:
        self._stopping.set()
        self._threads.shutdown(wait=not error)
        if not error:
            for task in self._tasks:
                task.result()

    def cut_history(self) -> None:
        """What follows need not continue what went before. Only reads go on with the old keys."""
        written = [key for transaction in self.transactions for key in transaction.appends]
        self._keys_at_cut = written[-50:]
        self.cut = time.monotonic()
        self.prefix = f"{self._number}b/"

    def spans_cut(self, transaction: Transaction) -> bool:
        """Whether it had the old keys but ended after the cut, so that either store may have answered it."""
        return transaction.end >= self.cut and transaction.keys[0].startswith(self.first_prefix)

    def wait_for_every_client(self) -> list[str]:
        """Once the faults are over, every agent must serve again. Returns those that do not."""
        healed = time.monotonic()
        time.sleep(0 if self.cut == math.inf else max(0, self.cut + DUE_AFTER_S + 0.5 - healed))
        while True:
            waiting = {host.name for host in self._cluster.agents} - {
                done.agent
                for done in self.transactions
                if done.start > healed and done.outcome == "ok" and (done.appends or self._listens(done.agent))
            }
            for host in [self._cluster.server, *self._cluster.agents]:
                host.running()
            if not waiting or time.monotonic() > healed + PATIENCE_S:
                return [f"{name} serves no transaction {PATIENCE_S} s after the last fault" for name in sorted(waiting)]
            time.sleep(0.1)

    def _listens(self, agent: str) -> bool:
        return agent == self._cluster.listener.name

    def _work(self, host: Host, choices: random.Random) -> None:
        with contextlib.closing(connect(host)) as client:
            while not self._stopping.wait(choices.uniform(0, 0.08)):
                transaction = self._choose(host.name, choices)
                self._run(client, transaction)
                self.transactions.append(transaction)

    def _choose(self, agent: str, choices: random.Random) -> Transaction:
        count = next(self._counter)
        prefix, first = self.prefix, count // TRANSACTIONS_PER_KEY
        keys = [f"{prefix}{n}" for n in choices.sample(range(first, first + KEYS_IN_USE), choices.randint(1, 3))]
        appends = [] if self._listens(agent) else keys[: choices.choice([0, 1, 1, 2])]
        if not appends and self._keys_at_cut and choices.random() < 0.5:
            keys = [choices.choice(self._keys_at_cut)]
        return Transaction(agent, keys, appends, count, choices.random() < 0.4, time.monotonic())

    def _run(self, client: Client, transaction: Transaction) -> None:
        try:
            client.run(transaction)
            transaction.outcome = "ok"
        except Refusal as refusal:
            transaction.outcome = refusal.outcome
        except OSError:
            transaction.outcome = "unanswered"
        transaction.end = time.monotonic()
        if transaction.outcome == "unknown":
            self._find_out(transaction)

    def _find_out(self, transaction: Transaction) -> None:
        """Reads its keys, as the manual says, but through another agent, whose uplink does not queue behind it."""
        key, deadline = transaction.appends[0], time.monotonic() + PATIENCE_S
        while (state := self._cluster.export(key)) is None and time.monotonic() < deadline:
            time.sleep(0.2)
        if state is not None and key.startswith(self.prefix):
            transaction.outcome = "landed" if transaction.element in state.get(key, []) else "refuted"
