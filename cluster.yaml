# An autoscaling Ray cluster on AWS for lqs-scale. It is tested against an imitation of AWS, but has not been launched.
# docs/cluster.md has the steps. The roles and the security group come from jobs/aws.yaml, so deploy that first.
cluster_name: lqs-scale
max_workers: 16
upscaling_speed: 4.0
idle_timeout_minutes: 5

provider:
  type: aws
  region: us-east-1
  cache_stopped_nodes: false
  # The launcher leaves a group that has rules as it is. One of its own making would open SSH to the world.
  security_group:
    GroupName: lqs-scale

auth:
  ssh_user: ubuntu

docker:
  image: rayproject/ray:2.61.0-py311-cpu
  container_name: lqs-scale
  run_options:
    - --ulimit nofile=65536:65536
    - --env RAY_AUTH_MODE=token
    - --env RAY_USAGE_STATS_ENABLED=0

available_node_types:
  # On demand, because the driver runs here and losing it ends the job.
  head:
    resources: {}
    node_config:
      InstanceType: m7i.2xlarge
      # Canonical's current Ubuntu 24.04 in this region. The launcher's default image is past its end of life.
      ImageId: &image resolve:ssm:/aws/service/canonical/ubuntu/server/24.04/stable/current/amd64/hvm/ebs-gp3/ami-id
      IamInstanceProfile:
        Name: lqs-scale-head
      BlockDeviceMappings:
        - DeviceName: /dev/sda1
          Ebs: {VolumeSize: 150, VolumeType: gp3}
  # Spot, because a lost worker's tasks and solves simply run again.
  spot-worker:
    min_workers: 0
    max_workers: 16
    resources: {}
    node_config:
      InstanceType: c7i.4xlarge
      ImageId: *image
      InstanceMarketOptions:
        MarketType: spot
      IamInstanceProfile:
        Name: lqs-scale-worker
      BlockDeviceMappings:
        - DeviceName: /dev/sda1
          Ebs: {VolumeSize: 150, VolumeType: gp3}
head_node_type: head

file_mounts:
  ~/.ray/auth_token: ~/.ray/auth_token
  ~/lqs-scale-wheel: ./dist

initialization_commands:
  - cloud-init status --wait || true
  - command -v docker || (sudo apt-get update && sudo apt-get install --yes docker.io)
  - sudo usermod --append --groups docker $USER

# These replace the launcher's defaults, which may install a nightly Ray and open the dashboard to all.
setup_commands:
  - pip install --constraint ~/lqs-scale-wheel/constraints.txt ~/lqs-scale-wheel/lqs_scale-*.whl
  - lqs-scale compile
head_setup_commands:
  - pip install --constraint ~/lqs-scale-wheel/constraints.txt boto3
worker_setup_commands: []

head_start_ray_commands:
  - ray stop
  - >-
    RAY_AUTH_MODE=token ray start --head --port=6379 --object-manager-port=8076
    --autoscaling-config=~/ray_bootstrap_config.yaml --dashboard-host=127.0.0.1 --disable-usage-stats
worker_start_ray_commands:
  - ray stop
  - RAY_AUTH_MODE=token ray start --address=$RAY_HEAD_IP:6379 --object-manager-port=8076
