"""Hosts on one machine. Each has its own address, processes, home, temporary folder and shared memory.

They hang on a bridge in the namespace that `make test-cluster` makes, which has no way out.
"""

import os
import shlex
import socket
import subprocess
import time
from itertools import count
from pathlib import Path

import psutil

BRIDGE = "10.77.0.1"
NAMESPACES = ["--net", "--mount", "--pid", "--uts"]


def wait_until(condition, what, seconds=180):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, f"gave up waiting until {what}"
        time.sleep(0.05)


def ip(words):
    subprocess.run(["ip", *words.split()], check=True)


class Network:
    def __init__(self, folder):
        interfaces = [name for name, state in psutil.net_if_stats().items() if state.isup and name != "lo"]
        assert not interfaces, "these tests need a network namespace with no way out; run them by `make test-cluster`"
        self.folder = Path(folder)
        self.own = self.folder / "own"
        """Under this path each host sees a folder that no other does."""
        self.own.mkdir()
        self._numbers = count(2)
        ip("link set lo up")
        ip("link add name bridge0 type bridge")
        ip(f"address add {BRIDGE}/24 dev bridge0")
        ip("link set bridge0 up")

    def add_host(self, variables):
        return Host(self, next(self._numbers), variables)


class Host:
    def __init__(self, network, number, variables):
        self.address = f"10.77.0.{number}"
        self.link = f"link{number}"
        self.folder = network.folder / f"host-{number}"
        """What it sees as `network.own`."""
        for name in ("home", "tmp"):
            (self.folder / name).mkdir(parents=True)
        self.environment = {
            "PATH": os.environ["PATH"],
            "HOME": str(network.own / "home"),
            "TMPDIR": str(network.own / "tmp"),
            **variables,
        }
        self._boot(network.own, number)
        ip(f"link add name {self.link} type veth peer name eth0 netns {self._first.pid}")
        ip(f"link set {self.link} master bridge0 up")
        self.run("ip link set lo up && ip link set eth0 up")
        # Ray takes a host's address from its default route. The bridge leads nowhere else.
        self.run(f"ip address add {self.address}/24 dev eth0 && ip route add default via {BRIDGE}")

    def _boot(self, own, number):
        steps = [
            f"mount --bind {shlex.quote(str(self.folder))} {shlex.quote(str(own))}",
            "mount -t tmpfs shm /dev/shm",
            f"hostname host-{number}",
            "echo",
            "while :; do sleep 1000 & wait; done",
        ]
        command = ["unshare", *NAMESPACES, "--fork", "--mount-proc", "bash", "-ec", "; ".join(steps)]
        self._unshare = psutil.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
        said = self._unshare.stdout.readline()
        assert said == b"\n", said
        (self._first,) = self._unshare.children()

    def start(self, line, log):
        """Run a line of the shell on this host, with its output in a file."""
        command = ["nsenter", "--target", str(self._first.pid), *NAMESPACES, "bash", "-c", f"cd && {line}"]
        with (self.folder / log).open("w") as output:
            return psutil.Popen(command, env=self.environment, stdin=subprocess.DEVNULL, stdout=output, stderr=output)

    def run(self, line):
        status = self.start(line, "last.log").wait()
        output = (self.folder / "last.log").read_text()
        assert status == 0, output
        return output

    def listens_on(self, port):
        with socket.socket() as probe:
            return probe.connect_ex((self.address, port)) == 0

    @property
    def bytes_received(self):
        return psutil.net_io_counters(pernic=True)[self.link].bytes_sent

    @property
    def bytes_sent(self):
        return psutil.net_io_counters(pernic=True)[self.link].bytes_recv

    def unplug(self):
        ip(f"link set {self.link} down")

    def plug_in(self):
        ip(f"link set {self.link} up")

    def power_off(self):
        """All its processes end with the first. It is unplugged before that, so that it says no goodbye."""
        self.unplug()
        self._first.kill()
        self._unshare.communicate()
