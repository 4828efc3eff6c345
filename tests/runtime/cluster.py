"""A real Ray cluster on loopback: a head with no CPU, and worker nodes that a test can kill."""

import json
import os
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil

from lqs_scale.runtime.driver import private_settings

# `ray start --address` refuses to run with the setting that keeps a node on loopback; this is what it would do.
WORKER = """
import signal, sys
from ray._private.node import Node
from ray._private.parameter import RayParams

settings = RayParams(
    gcs_address=sys.argv[1], node_ip_address="127.0.0.1", num_cpus=1, num_gpus=0, resources={"TPU": 0},
    object_store_memory=400_000_000, min_worker_port=0, max_worker_port=0, dashboard_agent_listen_port=0,
    temp_dir=sys.argv[2], include_log_monitor=False,
)
node = Node(settings, head=False)
print("Ray runtime started", flush=True)
signal.pause()
"""


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class LocalCluster:
    def __init__(self, folder):
        self.folder, self.port, self.dashboard, self.nodes = Path(folder), free_port(), free_port(), []
        # `ray start --head` sends one report even with statistics off; a bound, deaf socket receives it.
        self.sink = socket.socket()
        self.sink.bind(("127.0.0.1", 0))
        self.settings = private_settings(self.folder) | {
            "RAY_USAGE_STATS_REPORT_URL": f"http://127.0.0.1:{self.sink.getsockname()[1]}/",
            "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
            "PYTHONUNBUFFERED": "1",
            "RAY_health_check_period_ms": "1000",
            "RAY_health_check_failure_threshold": "3",
        }
        self.environment = os.environ | self.settings
        self.address = f"127.0.0.1:{self.port}"

    def _start(self, *command):
        log = self.folder / f"node-{time.monotonic_ns()}.log"
        with log.open("w") as output:
            streams = {"stdin": subprocess.DEVNULL, "stdout": output, "stderr": output}
            node = psutil.Popen(command, env=self.environment, cwd=self.folder, **streams)
        self.nodes.append(node)
        deadline = time.monotonic() + 120
        while "Ray runtime started" not in log.read_text():
            assert node.poll() is None and time.monotonic() < deadline, log.read_text()
            time.sleep(0.1)
        return node

    def start_head(self, *more):
        resources = ["--num-cpus=0", "--num-gpus=0", '--resources={"TPU": 0}', "--object-store-memory=400000000"]
        ports = {"port": self.port, "dashboard-port": self.dashboard, "ray-client-server-port": free_port()}
        ports |= {"dashboard-agent-listen-port": free_port(), "min-worker-port": 0, "max-worker-port": 0}
        others = ["--dashboard-host=127.0.0.1", f"--temp-dir={self.folder}", "--disable-usage-stats", "--block"]
        flags = [f"--{name}={port}" for name, port in ports.items()]
        return self._start(Path(sys.executable).with_name("ray"), "start", "--head", *resources, *flags, *others, *more)

    def start_autoscaling_head(self, workers):
        """With Ray's provider of local nodes. Its own `AutoscalingCluster` would stop every Ray on the machine."""
        resources = {"CPU": 1, "TPU": 0, "object_store_memory": 400_000_000}
        head = "f" * 51 + "0" * 5
        provider = {"type": "fake_multinode", "use_node_id_as_ip": True, "disable_node_updaters": True}
        provider |= {"disable_launch_config_check": True, "launch_multiple": True, "gcs_address": self.address}
        kinds = {
            "ray.head.default": {"resources": {"CPU": 0}, "node_config": {}, "max_workers": 0},
            "worker": {"resources": resources, "node_config": {}, "min_workers": 0, "max_workers": workers},
        }
        config = {"cluster_name": "local", "max_workers": workers, "provider": provider | {"head_node_id": head}}
        config |= {"available_node_types": kinds, "head_node_type": "ray.head.default", "auth": {}, "docker": {}}
        config |= {"upscaling_speed": 1.0, "idle_timeout_minutes": 5, "file_mounts": {}, "cluster_synced_files": []}
        stages = ["initialization", "setup", "head_setup", "worker_setup", "head_start_ray", "worker_start_ray"]
        config |= {f"{stage}_commands": [] for stage in stages}
        (path := self.folder / "autoscaling.yaml").write_text(json.dumps(config))
        self.environment |= {
            "RAY_FAKE_CLUSTER": "1",
            "AUTOSCALER_UPDATE_INTERVAL_S": "1",
            "RAY_CLOUD_INSTANCE_ID": head,
        }
        return self.start_head(f"--autoscaling-config={path}")

    def processes(self, title):
        """Those of this cluster whose command ends so."""
        titled = [p for p in psutil.process_iter(["cmdline"]) if "".join((p.info["cmdline"] or [])[:1]).endswith(title)]
        with suppress(psutil.Error):
            return [p for p in titled if self.nodes[0].pid in [parent.pid for parent in p.parents()]]
        return []

    def add_worker(self):
        # Nodes that shared a folder would delete each other's copies of a job's files.
        return self._start(sys.executable, "-c", WORKER, self.address, tempfile.mkdtemp(dir=self.folder))

    def busy(self, title):
        """The worker nodes and processes that are running something of that name right now."""
        # Listing every node's descendants at each poll would keep a core busy.
        titled = [p for p in psutil.process_iter(["cmdline"]) if title in " ".join((p.info["cmdline"] or [])[:1])]
        with suppress(psutil.Error):
            return [(node, p) for p in titled for node in self.nodes[1:] if node.pid in [a.pid for a in p.parents()]]
        return []

    def serves_a_driver(self, node):
        """Older versions of Ray attach a driver to any node on its machine, and it cannot outlive that one."""

        def stores(processes):
            paths = set()
            for process in processes:
                with suppress(psutil.Error):
                    paths |= {one.path for one in process.memory_maps() if "/plasma" in one.path}
            return paths

        drivers = [
            p for p in psutil.process_iter(["cmdline"]) if "lqs_scale.runtime.driver" in (p.info["cmdline"] or [])
        ]
        return bool(stores(drivers) & stores(node.children()))

    def kill(self, node):
        self.nodes.remove(node)
        for process in [*node.children(recursive=True), node]:
            with suppress(psutil.Error):
                process.kill()
        node.wait()

    def close(self):
        for node in self.nodes[::-1]:
            self.kill(node)
        self.sink.close()
