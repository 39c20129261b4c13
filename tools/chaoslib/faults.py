"""The faults of a round: one at the server, and at the same time one at most of the agents."""

import json
import math
import random
import shutil
import signal
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from .cluster import MAX_AGE_S, TIMEOUT_S, BrokenPromise, Cluster, Host, run
from .workload import Workload

DISK_KINDS = ["damage", "rollback"]
KINDS = ["kill", "pause", "partition", "clock", *DISK_KINDS]
# What each drops on the way in, and on the way out.
PARTITIONS = {
    "all packets": ("drop", "drop"),
    "what it receives": ("drop", ""),
    "what it sends": ("", "drop"),
    "the broadcast": ("meta l4proto udp drop", "meta l4proto udp drop"),
    "the uplink": ("meta l4proto tcp drop", "meta l4proto tcp drop"),
    "a third of all packets": ("numgen random mod 3 0 drop", "numgen random mod 3 0 drop"),
}
CLOCK_STEPS_S = [1, 3, 8, 60, 3600, 400 * 86400]
SECTOR_BYTES = 512


@dataclass
class Setback:
    """What the store may have lost in a round."""

    # Whatever was acknowledged after the copy that it was rolled back to.
    copied_at: float = math.inf
    # What `bdisk repair` has said.
    lost: list[dict[str, Any]] = field(default_factory=list)


class Faults:
    def __init__(self, cluster: Cluster, seed: int, kinds: list[str]) -> None:
        self._cluster, self._random = cluster, random.Random(seed)
        self._server_kinds = self._deal(kinds)
        self._agent_kinds = [kind for kind in kinds if kind not in DISK_KINDS]

    def _deal(self, kinds: list[str]) -> Iterator[str]:
        """Every kind comes once before any comes again, so that a short run has many."""
        while True:
            yield from self._random.sample(kinds, len(kinds))

    def inject(self, workload: Workload) -> Setback:
        """Returns when all is healed but the clocks, which stay where they were put."""
        plan = [(self._cluster.server, next(self._server_kinds))]
        for agent in self._cluster.agents:
            if self._agent_kinds and self._random.random() < 0.6:
                plan.append((agent, self._random.choice(self._agent_kinds)))
        setback = Setback()
        faults = [(Fault(self._cluster, host, self._random.random(), workload, setback), kind) for host, kind in plan]
        with ThreadPoolExecutor(len(faults)) as threads:
            for task in [threads.submit(fault.happen, kind) for fault, kind in faults]:
                task.result()
        return setback


class Fault:
    """One thing that happens to one host."""

    def __init__(self, cluster: Cluster, host: Host, seed: float, workload: Workload, setback: Setback) -> None:
        self._cluster, self._host, self._workload, self._setback = cluster, host, workload, setback
        self._random = random.Random(seed)

    def happen(self, kind: str) -> None:
        time.sleep(self._random.uniform(0.3, 2))
        {
            "kill": self._kill,
            "pause": self._pause,
            "partition": self._partition,
            "clock": self._clock,
            "damage": self._damage,
            "rollback": self._rollback,
        }[kind]()

    def _say(self, text: str) -> None:
        self._cluster.say(f"  {self._host.name}: {text}")

    def _last(self, text: str) -> None:
        """Waits. About half of all faults outlast max-age and the timeout."""
        seconds = self._random.uniform(0.1, 2 * max(MAX_AGE_S, TIMEOUT_S) + 0.5)
        self._say(f"{text} for {seconds:.1f} s")
        time.sleep(seconds)

    def _stop(self) -> str:
        how = self._random.choice([signal.SIGKILL, signal.SIGKILL, signal.SIGTERM])
        self._host.running()
        self._host.stop(how)
        return how.name

    def _start(self) -> None:
        if self._host is self._cluster.server:
            self._cluster.serve()
        else:
            self._host.start()

    def _kill(self) -> None:
        self._last(f"{self._stop()}, and down")
        self._start()

    def _pause(self) -> None:
        self._host.pause()
        self._last("paused")
        self._host.resume()

    def _partition(self) -> None:
        name, rules = self._random.choice(list(PARTITIONS.items()))
        self._host.drop(*rules)
        self._last(f"loses {name}")
        self._host.drop()

    def _clock(self) -> None:
        """Steps it under the running process, or between two."""
        if self._random.random() < 0.3:
            # The hardest step back to notice, since no time comes twice.
            seconds = MAX_AGE_S + 2
            self._say(f"{self._stop()}, and down for {seconds} s, in which its clock stands still")
            time.sleep(seconds)
            self._host.step_clock(-seconds)
            self._start()
            return
        seconds = self._random.choice([-1, 1]) * self._random.choice(CLOCK_STEPS_S)
        self._say(f"clock stepped by {seconds:+} s")
        self._host.step_clock(seconds)
        if self._random.random() < 0.5:
            time.sleep(self._random.choice([0, 1]))
            self._kill()

    def _rollback(self) -> None:
        """The copy is what a snapshot of the disk would hold."""
        data, copy = self._cluster.data, self._cluster.work / "copy"
        self._setback.copied_at = time.monotonic()
        self._host.pause()
        run("cp", "--archive", "--sparse=always", data, copy)
        self._host.resume()
        self._last("copied, and runs on")
        self._say(f"{self._stop()}, and rolled back to the copy")
        self._workload.cut_history()
        shutil.rmtree(data)
        copy.rename(data)
        self._cluster.serve()

    def _damage(self) -> None:
        how = self._stop()
        self._workload.cut_history()
        store = self._cluster.data / "store"
        journal = max(store.glob("*.jnl"), key=lambda path: int(path.stem))
        if self._random.random() < 0.15:
            self._say(f"{how}, and a torn write")
            tear(journal)
            self._cluster.serve()
            return
        files = sorted(path for path in [*store.rglob("*"), store.with_name("mark")] if path.is_file())
        path = self._random.choice([journal, journal, self._random.choice(files)])
        self._say(f"{how}, and {path.relative_to(self._cluster.data)} {damage(path, self._random)}")
        if not self._cluster.try_to_serve():
            self._repair()
            self._cluster.serve()

    def _repair(self) -> None:
        if "bdisk repair --data data" not in (refusal := self._host.last_words()):
            raise BrokenPromise(f"the server refuses its store without naming the remedy: {refusal}")
        repair = self._host.call("repair", "--data", "data")
        if repair.returncode:
            raise BrokenPromise(f"the repair fails: {repair.stderr}")
        outcome = json.loads(repair.stdout)
        self._setback.lost = outcome["lost"]
        self._say(f"refused and repaired; lost: {json.dumps(outcome['lost'])}")
        shutil.rmtree(self._cluster.work / outcome["saved"])


def tear(journal: Path) -> None:
    """Puts the first bytes of a batch behind the last one."""
    used = journal.read_bytes().rstrip(b"\0")
    with journal.open("r+b") as file:
        file.seek(len(used))
        file.write(used[:30])


def damage(path: Path, choices: random.Random) -> str:
    """Returns what it did."""
    used = path.read_bytes().rstrip(b"\0")
    how, share = choices.choice(["flip", "flip", "zero", "zero", "cut", "delete"]), choices.random()
    if how == "delete" or not used:
        path.unlink()
        return "deleted"
    # The end is where damage looks most like a torn write.
    at = max(0, len(used) - 1 - int(share * choices.choice([len(used), 200])))
    with path.open("r+b") as file:
        if how == "cut":
            file.truncate(at)
            return f"cut at byte {at} of {len(used)}"
        if how == "zero":
            file.seek(at - at % SECTOR_BYTES)
            file.write(bytes(min(SECTOR_BYTES, len(used) - file.tell())))
            return f"zeroed in the sector of byte {at} of {len(used)}"
        file.seek(at)
        file.write(bytes([used[at] ^ 1 << choices.randrange(8)]))
        return f"flipped in byte {at} of {len(used)}"
