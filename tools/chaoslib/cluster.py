"""A server and agents, each on a host with a network namespace and a wall clock of its own."""

import contextlib
import json
import os
import select
import signal
import struct
import subprocess
import time
from pathlib import Path
from typing import Self

MAX_AGE_S = 2
TIMEOUT_S = 2
# Only a run that fails waits this out.
PATIENCE_S = 40

# Every value is a list of numbers.
State = dict[str, list[int]]


class BrokenPromise(Exception):
    """bdisk did something after which the run cannot go on."""


def parse_list(value: str | None) -> list[int]:
    return [int(element) for element in (value or "").split()]


def run(*command: str | Path, stdin: str = "") -> None:
    subprocess.run(command, input=stdin, text=True, check=True)


class Host:
    """Runs one bdisk command at a time."""

    def __init__(self, bdisk: Path, work: Path, name: str, *arguments: str) -> None:
        self.name, self._arguments = name, arguments
        self.is_gateway = "--redis-socket" in arguments
        self.socket, self.log = work / f"{name}.socket", work / f"{name}.log"
        self.process: subprocess.Popen[bytes] | None = None
        self._bdisk, self._work = bdisk, work
        self._clock, self._clock_offset = work / f"{name}.clock", 0
        self._net = work / f"{name}.net"
        self._enter = ["nsenter", f"--net={self._net}", "--"]

    def plug(self, number: int) -> None:
        self._net.touch()
        self._clock.write_bytes(bytes(8))
        run("unshare", f"--net={self._net}", "ip", "link", "set", "lo", "up")
        port = f"port{number}"
        run("ip", "link", "add", port, "type", "veth", "peer", "name", "eth0", "netns", self._net)
        run("ip", "link", "set", port, "master", "br0", "up")
        run(*self._enter, "ip", "-batch", "-", stdin=f"address add 192.0.2.{number}/24 dev eth0\nlink set eth0 up\n")

    def unplug(self) -> None:
        self.stop(signal.SIGKILL)
        subprocess.run(["umount", self._net], check=False, capture_output=True)

    def drop(self, incoming: str = "", outgoing: str = "") -> None:
        """Takes the nftables rules for each way. With none, all packets pass again."""
        chains = (
            f"chain {hook}s {{\ntype filter hook {hook} priority 0\n{rule}\n}}\n"
            for hook, rule in [("input", incoming), ("output", outgoing)]
        )
        run(*self._enter, "nft", "-f", "-", stdin=f"flush ruleset\ntable inet chaos {{\n{''.join(chains)}}}\n")

    def step_clock(self, seconds: int) -> None:
        self._clock_offset += seconds
        with self._clock.open("r+b") as clock:
            clock.write(struct.pack("q", self._clock_offset))

    def _command(self, arguments: tuple[str, ...]) -> list[str]:
        clock = [f"LD_PRELOAD={self._work / 'clock.so'}", f"CLOCK_OFFSET_FILE={self._clock}"]
        return [*self._enter, "env", "-i", *clock, str(self._bdisk), "--json", *arguments]

    def call(self, *arguments: str) -> subprocess.CompletedProcess[str]:
        """Runs a command to its end."""
        command = self._command(arguments)
        try:
            return subprocess.run(command, cwd=self._work, capture_output=True, text=True, timeout=120, check=False)
        except subprocess.TimeoutExpired:
            raise BrokenPromise(f"`bdisk {' '.join(arguments)}` hangs") from None

    def start(self) -> subprocess.Popen[bytes]:
        with self.log.open("ab") as log:
            # Nobody reads the rows in which an agent tells its state.
            stdout = log if self.is_gateway else subprocess.PIPE
            self.process = subprocess.Popen(
                self._command(self._arguments), 0, cwd=self._work, stdin=subprocess.PIPE, stdout=stdout, stderr=log
            )
        return self.process

    def stop(self, how: signal.Signals) -> None:
        process, self.process = self.process, None
        if process:
            process.send_signal(how)
            try:
                process.wait(PATIENCE_S)
            except subprocess.TimeoutExpired:
                process.kill()
                raise BrokenPromise(f"{self.name} does not end at {how.name}") from None

    def running(self) -> subprocess.Popen[bytes]:
        if not self.process or self.process.poll() is not None:
            raise BrokenPromise(f"{self.name} has ended by itself: {self.last_words()}")
        return self.process

    def pause(self) -> None:
        """Returns once all its threads stand still."""
        process = self.running()
        process.send_signal(signal.SIGSTOP)
        os.waitid(os.P_PID, process.pid, os.WSTOPPED | os.WEXITED | os.WNOWAIT)

    def resume(self) -> None:
        self.running().send_signal(signal.SIGCONT)

    def last_words(self) -> str:
        return self.log.read_text(errors="replace").strip().rpartition("\n")[2]


class Cluster:
    """Its hosts are on one bridge. No fault befalls the host that asks the server for the truth."""

    def __init__(self, bdisk: Path, work: Path) -> None:
        def agent(name: str, *arguments: str, ticket: str = "admin") -> Host:
            bounds = ["--max-age", f"{MAX_AGE_S}s", "--timeout", f"{TIMEOUT_S}s"]
            return Host(bdisk, work, name, *arguments, "--ticket", f"{ticket}.ticket", *bounds)

        def gateway(name: str, *arguments: str, ticket: str = "admin") -> Host:
            return agent(name, "agent", "--redis-socket", f"{name}.socket", *arguments, ticket=ticket)

        self.work, self.data = work, work / "data"
        serve = ["serve", "--data", "data", "--interface", "eth0", "--rate", "3mbit", "--http", "off"]
        self.server = Host(bdisk, work, "server", *serve)
        self.listener = gateway("listener", ticket="listen")
        self.agents = [
            gateway("gateway", "--replica-file", "replica"),
            gateway("caching-gateway", "--cache", "4MiB"),
            agent("shell", "shell"),
            agent("caching-shell", "shell", "--cache", "4MiB"),
            self.listener,
        ]
        self.witness = Host(bdisk, work, "witness")
        self._began = time.monotonic()
        self._plugged = contextlib.ExitStack()

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as plugged:
            run("cc", "-shared", "-fPIC", "-o", self.work / "clock.so", Path(__file__).with_name("clock.c"), "-ldl")
            run("ip", "link", "add", "br0", "up", "type", "bridge", "mcast_snooping", "0")
            for number, host in enumerate([self.server, self.witness, *self.agents], 1):
                plugged.callback(host.unplug)
                host.plug(number)
            self.serve()
            # The data directory is gone for moments.
            for ticket in self.data.glob("*.ticket"):
                run("cp", ticket, self.work)
            for agent in self.agents:
                agent.start()
            self._plugged = plugged.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._plugged.close()

    def say(self, text: str) -> None:
        print(f"{time.monotonic() - self._began:7.1f}s  {text}\n", end="", flush=True)

    def try_to_serve(self) -> bool:
        """Starts the server, and returns once it is ready or has refused to be."""
        server = self.server.start()
        assert server.stdout
        if not select.select([server.stdout], [], [], PATIENCE_S)[0]:
            raise BrokenPromise("the server hangs at its start")
        if server.stdout.readline():
            return True
        server.wait()
        return False

    def serve(self) -> None:
        if not self.try_to_serve():
            raise BrokenPromise(f"the server does not start: {self.server.last_words()}")

    def export(self, prefix: str = "") -> State | None:
        """What the server has, as a new agent reads it after a sync. None if the server cannot be reached."""
        export = self.witness.call("export", prefix, "--ticket", "admin.ticket", "--timeout", "10s")
        rows = map(json.loads, export.stdout.splitlines())
        return None if export.returncode else {row["key"]: parse_list(row["value"]) for row in rows}
