"""The files that launch a cluster, as far as they can be tried without one."""

import importlib
import json
import shlex
from importlib.resources import files
from pathlib import Path
from types import SimpleNamespace

import boto3
import jsonschema
import pytest
import yaml
from typer.main import get_command

from lqs_scale.cli import app
from tests.aws import moto_server

ROOT = Path(__file__).parents[2]
TEXT = (ROOT / "cluster.yaml").read_text()
CONFIG = yaml.safe_load(TEXT)
RAY = next(line for line in (ROOT / "constraints.txt").read_text().split() if line.startswith("ray=="))[5:]


def test_the_launcher_configuration():
    jsonschema.validate(CONFIG, json.loads((files("ray") / "autoscaler/ray-schema.json").read_text()))
    assert "--constraint" in CONFIG["setup_commands"][0] and CONFIG["setup_commands"][-1] == "lqs-scale compile"
    assert all("RAY_AUTH_MODE=token" in CONFIG[f"{node}_start_ray_commands"][-1] for node in ("head", "worker"))
    assert "--dashboard-host=127.0.0.1" in TEXT and "0.0.0.0" not in TEXT


def test_every_image_has_the_pinned_ray_and_the_manifest_a_valid_command():
    manifest = yaml.safe_load((ROOT / "jobs/rayjob.yaml").read_text())["spec"]
    assert f":{RAY}-" in CONFIG["docker"]["image"] and manifest["rayClusterSpec"]["rayVersion"] == RAY
    assert f"FROM {CONFIG['docker']['image']}\n" in (ROOT / "jobs/Dockerfile").read_text()
    _, command, *arguments = shlex.split(manifest["entrypoint"])
    assert get_command(app).commands[command].make_context(command, arguments).params["out"].startswith("s3://")


def statements(iam, role):
    names = iam.list_role_policies(RoleName=role)["PolicyNames"]
    policies = [iam.get_role_policy(RoleName=role, PolicyName=name)["PolicyDocument"] for name in names]
    # moto hands back a policy that was attached by a stack as text.
    policies = [yaml.safe_load(policy) if isinstance(policy, str) else policy for policy in policies]
    return {action: one["Resource"] for policy in policies for one in policy["Statement"] for action in one["Action"]}


def test_the_stack_and_the_launcher_make_nodes_that_can_do_their_work(monkeypatch, tmp_path):
    from ray.autoscaler._private.aws.node_provider import AWSNodeProvider
    from ray.autoscaler._private.util import prepare_config

    monkeypatch.setenv("HOME", str(tmp_path))
    with moto_server(monkeypatch):
        given = {"Bucket": "mine", "SshFrom": "203.0.113.7/32"}
        boto3.client("cloudformation").create_stack(
            StackName="lqs-scale",
            TemplateBody=(ROOT / "jobs/aws.yaml").read_text(),
            Capabilities=["CAPABILITY_NAMED_IAM"],
            Parameters=[{"ParameterKey": key, "ParameterValue": value} for key, value in given.items()],
        )
        config = AWSNodeProvider.bootstrap_config(prepare_config(CONFIG))
        provider = AWSNodeProvider(config["provider"], config["cluster_name"])
        for name, kind in config["available_node_types"].items():
            assert kind["node_config"]["ImageId"].startswith("resolve:ssm:")
            provider.create_node(kind["node_config"], {"kind": name}, 1)

        ec2, iam = boto3.client("ec2"), boto3.client("iam")
        instances = [one for group in ec2.describe_instances()["Reservations"] for one in group["Instances"]]
        head, worker = sorted(instances, key=lambda one: one.get("InstanceLifecycle") == "spot")
        assert worker["InstanceLifecycle"] == "spot" != head.get("InstanceLifecycle")
        profiles = {one["Arn"]: one["Roles"][0] for one in iam.list_instance_profiles()["InstanceProfiles"]}
        roles = [profiles[one["IamInstanceProfile"]["Arn"]] for one in (head, worker)]
        head_may, worker_may = (statements(iam, role["RoleName"]) for role in roles)
        assert head_may["iam:PassRole"] == roles[1]["Arn"] and "ec2:RunInstances" in head_may
        assert all(action.startswith("s3:") for action in worker_may)
        assert head_may["s3:GetObject"] == worker_may["s3:PutObject"] == ["arn:aws:s3:::mine", "arn:aws:s3:::mine/*"]
        (group,) = {group["GroupId"] for one in instances for group in one["SecurityGroups"]}
        rules = ec2.describe_security_groups(GroupIds=[group])["SecurityGroups"][0]["IpPermissions"]
        assert [span["CidrIp"] for rule in rules for span in rule["IpRanges"]] == [given["SshFrom"]]
        assert [pair["GroupId"] for rule in rules for pair in rule["UserIdGroupPairs"]] == [group]


@pytest.fixture
def submit(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "jobs")
    module = importlib.import_module("submit")
    monkeypatch.setattr(module, "PAUSE", 0)
    return module


def head_that_streams(submit, *connections):
    """Each connection gives some pieces of the log, from its top. None stands for a dropped tunnel."""
    left = list(connections)
    whole = "".join(connections[-1])
    asked_for_all = []

    async def tail(job):
        for text in left.pop(0):
            if text is None:
                raise ConnectionError("refused")
            yield text

    def info(job):
        return SimpleNamespace(status=submit.JobStatus.RUNNING if left else submit.JobStatus.SUCCEEDED)

    def log(job):
        asked_for_all.append(job)
        return whole + "end\n"

    return SimpleNamespace(get_job_info=info, get_job_logs=log, tail_job_logs=tail, asked_for_all=asked_for_all)


def test_the_log_is_followed_across_a_dropped_tunnel(submit, capsys, monkeypatch):
    head = head_that_streams(submit, ["a\n", None], [None], ["a\nb\n"], ["a", "\nb\nc", "\n"])
    info = submit.follow(head, "job")
    said = capsys.readouterr()
    assert (info.status, said.out, said.err.count("Reconnecting")) == ("SUCCEEDED", "a\nb\nc\nend\n", 1)
    assert len(head.asked_for_all) == 1
    monkeypatch.setattr(submit, "PATIENCE", -1)
    with pytest.raises(ConnectionError):
        submit.follow(head_that_streams(submit, [None], ["a\n"]), "job")
