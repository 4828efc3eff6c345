# An autoscaling Ray cluster on AWS for lqs-scale. It is validated against Ray's schema, but has not been launched.
# docs/cluster.md has the steps: build the wheel, make a token, then `ray up cluster.yaml`.
cluster_name: lqs-scale
max_workers: 16
upscaling_speed: 4.0
idle_timeout_minutes: 5

provider:
  type: aws
  region: us-east-1
  cache_stopped_nodes: false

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
      InstanceMarketOptions:
        MarketType: spot
      # Workers read and write S3 themselves. This is the profile that the launcher makes for the head;
      # for production, name one that is limited to your buckets.
      IamInstanceProfile:
        Name: ray-autoscaler-v1
      BlockDeviceMappings:
        - DeviceName: /dev/sda1
          Ebs: {VolumeSize: 150, VolumeType: gp3}
head_node_type: head

file_mounts:
  ~/.ray/auth_token: ~/.ray/auth_token
  ~/lqs-scale-wheel: ./dist

# These replace the launcher's defaults, which may install a nightly Ray and open the dashboard to all.
setup_commands:
  - pip install 'ray[data,default]==2.61.0' ~/lqs-scale-wheel/lqs_scale-*.whl
head_setup_commands:
  - pip install boto3
worker_setup_commands: []

head_start_ray_commands:
  - ray stop
  - >-
    RAY_AUTH_MODE=token ray start --head --port=6379 --object-manager-port=8076
    --autoscaling-config=~/ray_bootstrap_config.yaml --dashboard-host=127.0.0.1 --disable-usage-stats
worker_start_ray_commands:
  - ray stop
  - RAY_AUTH_MODE=token ray start --address=$RAY_HEAD_IP:6379 --object-manager-port=8076
