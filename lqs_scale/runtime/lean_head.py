"""A head node without the helpers that only a long-lived cluster needs. They take most of Ray's start.

Ray has no settings for this, so a few of its internals are replaced while it starts. They are those of the
minor version that the package is pinned to.
"""

import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest.mock import patch

from ray import _raylet
from ray._private import node, ray_constants, services, utils
from ray._private.runtime_env.constants import RAY_JOB_CONFIG_JSON_ENV_VAR

_SETTINGS = {
    # Ray would start a worker per CPU, needed or not, and hold the GIL until all are up.
    "prestart_worker_first_driver": False,
    # One raylet in six is quicker than its own object store, and would wait a second before it tries again.
    "raylet_client_connect_timeout_milliseconds": 10,
    "raylet_client_num_connect_attempts": 1000,
    "enable_metrics_collection": False,
    "task_events_report_interval_ms": 0,
}
_PORTS = {
    ray_constants.PROCESS_TYPE_DASHBOARD_AGENT: {
        _raylet.METRICS_AGENT_PORT_NAME: -1,
        _raylet.METRICS_EXPORT_PORT_NAME: -1,
        _raylet.DASHBOARD_AGENT_LISTEN_PORT_NAME: -1,
    },
    ray_constants.PROCESS_TYPE_RUNTIME_ENV_AGENT: {_raylet.RUNTIME_ENV_AGENT_PORT_NAME: -1},
}
"""What the raylet waits to hear from each agent. −1 is Ray's word for none."""
_IDLE = [sys.executable, "-I", "-S", "-c", "import sys; sys.stdin.read()"]
"""The raylet insists on a process for each agent, and holds its standard input open for as long as it wants one."""

_python_for = services._build_python_executable_command_memory_profileable


def _idle_agents() -> list[str]:
    """Our own tasks have no runtime environment, but a site may add one to every job."""
    if os.environ.keys() & {ray_constants.RAY_RUNTIME_ENV_HOOK, RAY_JOB_CONFIG_JSON_ENV_VAR}:
        return [ray_constants.PROCESS_TYPE_DASHBOARD_AGENT]
    return list(_PORTS)


def _command(component: str, *arguments: Any, **settings: Any) -> list[str]:
    return _IDLE if component in _idle_agents() else _python_for(component, *arguments, **settings)


class _LeanHead(node.Node):
    def start_monitor(self) -> None:
        """One machine needs no autoscaler."""

    def start_log_monitor(self) -> None:
        """The workers' output is not shown."""

    def start_api_server(self, **settings: Any) -> None:
        """With the dashboard off, its one job would be to gather usage statistics."""
        self._webui_url = ""

    def start_raylet(self, *arguments: Any, **settings: Any) -> None:
        for agent in _idle_agents():
            for name, port in _PORTS[agent].items():
                _raylet.persist_port(self._session_dir, self._node_id, name, port)
        super().start_raylet(*arguments, **settings)
        # Ray would look for the new node only once a second.
        raylet, deadline = self.all_processes[ray_constants.PROCESS_TYPE_RAYLET][0].process, time.monotonic() + 30
        while not self.get_gcs_client().get_all_node_info() and raylet.poll() is None and time.monotonic() < deadline:
            time.sleep(0.02)


@contextmanager
def lean_head() -> Iterator[dict[str, Any]]:
    """Call `ray.init` inside this block, with what it yields as `_system_config`."""
    with (
        patch.object(node, "Node", _LeanHead),
        patch.object(services, "_build_python_executable_command_memory_profileable", _command),
        # Finding out whether a dashboard could run means importing all that it needs.
        patch.object(utils, "get_dashboard_dependency_error", ImportError),
    ):
        yield dict(_SETTINGS)
