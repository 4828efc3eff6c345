"""A Ray cluster that the commands of cluster.yaml start, and a SeaweedFS server that holds its data."""

import json
import secrets
import shlex
import sys
from contextlib import suppress
from itertools import count
from pathlib import Path

import yaml
from pyarrow import fs

from tests.hosts.network import wait_until

ROOT = Path(__file__).parents[2]
LAUNCHER = yaml.safe_load((ROOT / "cluster.yaml").read_text())
BUCKET = "bucket"
S3_PORT = 8333
HEAD_CPUS = 2
WORKER_CPUS = 3


class Store:
    def __init__(self, network):
        self.host = network.add_host({})
        self.variables = {
            "AWS_ENDPOINT_URL": f"http://{self.host.address}:{S3_PORT}",
            "AWS_REGION": "us-east-1",
            "AWS_ACCESS_KEY_ID": "lqs",
            "AWS_SECRET_ACCESS_KEY": secrets.token_hex(16),
            "AWS_EC2_METADATA_DISABLED": "true",
        }
        keys = {"accessKey": "lqs", "secretKey": self.variables["AWS_SECRET_ACCESS_KEY"]}
        identities = [{"name": "lqs", "credentials": [keys], "actions": ["Admin", "Read", "Write", "List"]}]
        (self.host.folder / "home/s3.json").write_text(json.dumps({"identities": identities}))
        self.filesystem = fs.S3FileSystem(
            access_key=keys["accessKey"],
            secret_key=keys["secretKey"],
            region="us-east-1",
            endpoint_override=self.variables["AWS_ENDPOINT_URL"],
            allow_bucket_creation=True,
        )
        self._start()
        self.filesystem.create_dir(BUCKET)

    def _start(self):
        places = f"-dir=. -ip={self.host.address} -s3.localSocket=$TMPDIR/s3 -filer.localSocket=$TMPDIR/filer"
        settings = "-master.telemetry=false -master.volumeSizeLimitMB=1024 -volume.max=40 -volume.preStopSeconds=0"
        self._server = self.host.start(f"exec weed server -s3 -s3.config=s3.json {places} {settings}", "weed.log")
        wait_until(lambda: self.host.listens_on(S3_PORT), "the store is up")

    def restart(self):
        (server,) = self._server.children()
        server.terminate()
        self._server.wait()
        self._start()


class Job:
    def __init__(self, head, log, arguments):
        words = [sys.executable, ROOT / "jobs/submit.py", *arguments]
        self._log = head.folder / log
        self._process = head.start(shlex.join(map(str, words)), log)

    @property
    def is_running(self):
        return self._process.poll() is None

    def finish(self):
        assert self._process.wait(900) == 0, self._log.read_text()
        return self._log.read_text()


class Cluster:
    def __init__(self, network, store):
        self._network = network
        self._store = store
        self._token = secrets.token_hex(32)
        self._jobs = count()
        self.workers = []
        self.head = self._host(HEAD_CPUS)
        # The launcher would put AWS's configuration here. With this one, nodes are watched but never started.
        watching = LAUNCHER | {"provider": {"type": "readonly"}}
        (self.head.folder / "home/ray_bootstrap_config.yaml").write_text(yaml.safe_dump(watching))
        for line in LAUNCHER["head_start_ray_commands"]:
            self.head.run(line)

    def _host(self, cpus, **variables):
        """A host with what the launcher gives a node: the token, its resources and the container's variables."""
        resources = {"CPU": cpus, "TPU": 0, "object_store_memory": 2**30}
        in_the_container = [word.split()[1] for word in LAUNCHER["docker"]["run_options"] if word.startswith("--env")]
        host = self._network.add_host(
            {
                **self._store.variables,
                **dict(setting.split("=") for setting in in_the_container),
                "RAY_OVERRIDE_RESOURCES": json.dumps(resources),
                # A head sends one report even with statistics off.
                "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/",
                **variables,
            }
        )
        (host.folder / "home/.ray").mkdir()
        (host.folder / "home/.ray/auth_token").write_text(self._token)
        return host

    def add_worker(self):
        worker = self._host(WORKER_CPUS, RAY_HEAD_IP=self.head.address)
        for line in LAUNCHER["worker_start_ray_commands"]:
            worker.run(line)
        self.workers.append(worker)
        return worker

    def remove(self, worker):
        with suppress(ValueError):
            self.workers.remove(worker)
            worker.power_off()

    def submit(self, *arguments):
        """From the head, where the tunnel of `ray dashboard` would end."""
        return Job(self.head, f"job-{next(self._jobs)}.log", arguments)
