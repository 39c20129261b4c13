"""What must hold at the end of a round. Each check returns the promises that were broken, in words."""

import itertools
import json
import math
import time
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from .clients import Transaction, scan
from .cluster import PATIENCE_S, BrokenPromise, Cluster, State
from .faults import Setback
from .workload import CLIENTS_PER_GATEWAY, DUE_AFTER_S, Workload

EXAMPLES = 3

# For each key and element, when it was acknowledged, or else first seen at the server.
Promised = defaultdict[str, dict[int, float]]


class Auditor:
    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self._promised: Promised = defaultdict(dict)
        # A commit may land rounds later.
        self._never_committed: list[Transaction] = []

    def check(self, workload: Workload, setback: Setback) -> list[str]:
        state, diverged = self._converge()
        for transaction in workload.transactions:
            if workload.spans_cut(transaction) or not transaction.appends:
                continue
            if transaction.outcome == "ok":
                for key in transaction.appends:
                    self._promised[key][transaction.element] = transaction.end
            elif transaction.outcome in ("failed", "refuted"):
                self._never_committed.append(transaction)
        checks = [
            self._lost_commits(state, workload, setback),
            self._late_commits(state),
            self._wrong_reads(state, workload),
            self._anomalies(state, workload),
        ]
        broken = [line for check in checks for line in itertools.islice(check, EXAMPLES)] + diverged
        now = time.monotonic()
        self._promised = defaultdict(dict, {key: dict.fromkeys(elements, now) for key, elements in state.items()})
        return broken

    def _export(self) -> State:
        deadline = time.monotonic() + PATIENCE_S
        while (state := self._cluster.export()) is None:
            if time.monotonic() > deadline:
                raise BrokenPromise("a new agent cannot read the database")
            time.sleep(0.2)
        return state

    def _converge(self) -> tuple[State, list[str]]:
        """Waits until every agent serves just what the server has. Until then it may be behind, or refuse."""
        state, waiting, broken = self._export(), list(self._cluster.agents), []
        since = time.monotonic()
        while waiting:
            agent, waited = waiting[0], time.monotonic() - since
            served = scan(agent)
            if served == state:
                waiting.pop(0)
            elif waited < (PATIENCE_S if isinstance(served, str) else DUE_AFTER_S):
                time.sleep(0.1)
            elif (later := self._export()) != state:
                # An agent was killed with a commit on its way.
                state, since = later, time.monotonic()
            else:
                waiting.pop(0)
                broken.append(f"{agent.name} does not converge: {difference(served, state)}")
        return state, broken

    def _lost_commits(self, state: State, workload: Workload, setback: Setback) -> Iterator[str]:
        missing = [
            (key, element)
            for key, elements in self._promised.items()
            for element in elements.keys() - set(state.get(key, []))
            if not (setback.copied_at <= elements[element] < workload.cut)
            and not (elements[element] < workload.cut and any(covers(loss, key) for loss in setback.lost))
        ]
        # Clients do not learn report numbers, so only the count is compared. Those of one gateway may share a report.
        reports = sum(loss["last"] - loss["first"] + 1 for loss in setback.lost if loss["kind"] == "reports")
        commits = {(key.partition("/")[0], element) for key, element in missing}
        after_cut = any(self._promised[key][element] > workload.cut for key, element in missing)
        if len(commits) > reports * CLIENTS_PER_GATEWAY or after_cut:
            key, element = missing[0]
            yield (
                f"{len(commits)} acknowledged commits are lost, such as {element} in {key}, "
                f"and the loss of {reports} was announced"
            )

    def _late_commits(self, state: State) -> Iterator[str]:
        for transaction in self._never_committed:
            for key in transaction.appends:
                if transaction.element in state.get(key, []):
                    told = "unknown, and a synced read missed it" if transaction.outcome == "refuted" else "an error"
                    yield f"{key} has {transaction.element}, though {transaction.agent} answered {told}"

    def _wrong_reads(self, state: State, workload: Workload) -> Iterator[str]:
        for transaction in workload.transactions:
            due = transaction.start - DUE_AFTER_S
            for key, read in transaction.reads.items():
                final = state.get(key, [])
                # Until max-age after a cut, an agent may serve what the store had before.
                may_be_undone = key.startswith(workload.first_prefix) and due < workload.cut < math.inf
                if read != final[: len(read)] and not may_be_undone:
                    yield f"{transaction.agent} served {key} as {tail(read)}, but the server has {tail(final)}"
                    continue
                for element, acknowledged in self._promised[key].items():
                    is_kept = transaction.end < workload.cut or element in final
                    if acknowledged < due and is_kept and element not in read:
                        age = transaction.start - acknowledged
                        yield f"{transaction.agent} served {key} without {element}, acknowledged {age:.1f} s before"
                        break

    def _anomalies(self, state: State, workload: Workload) -> Iterator[str]:
        rows = [history_row(transaction, workload) for transaction in workload.transactions]
        final = [["r", key, elements] for key, elements in state.items() if key.startswith(workload.prefix)]
        rows.append({"type": "ok", "value": final})
        lines = (json.dumps({"process": process, **row}) + "\n" for process, row in enumerate(rows) if row["value"])
        (self._cluster.work / "history.jsonl").write_text("".join(lines))
        check = self._cluster.witness.call("check", "history.jsonl")
        if check.returncode:
            found = [json.loads(line) for line in check.stdout.splitlines()[:-1]]
            for words in [f"{row['anomaly']}: {row['message']}" for row in found] or [check.stderr]:
                yield f"the history is not serializable: {words}"


def history_row(transaction: Transaction, workload: Workload) -> dict[str, Any]:
    appends = [["append", key, transaction.element] for key in transaction.appends]
    if workload.spans_cut(transaction) or transaction.outcome in ("unknown", "unanswered", "landed"):
        return {"type": "info", "value": appends}
    if transaction.outcome != "ok":
        return {"type": "fail", "value": appends}
    return {"type": "ok", "value": [["r", key, read] for key, read in transaction.reads.items()] + appends}


def covers(loss: dict[str, Any], key: str) -> bool:
    return bool(loss["kind"] == "keys" and (loss["from"] or key) <= key <= (loss["to"] or key))


def difference(served: State | str, state: State) -> str:
    if isinstance(served, str):
        return f"it still answers {served}"
    key = min(key for key in served.keys() | state.keys() if served.get(key) != state.get(key))
    return f"it serves {key} as {tail(served.get(key, []))}, but the server has {tail(state.get(key, []))}"


def tail(elements: list[int]) -> str:
    return f"{len(elements)} elements that end in {elements[-4:]}"
