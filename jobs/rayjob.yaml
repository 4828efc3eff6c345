# One fit on an autoscaling KubeRay cluster. It has not been applied; docs/cluster.md has the steps.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: lqs-scale-fit
spec:
  entrypoint: lqs-scale fit s3://my-bucket/data/ --target price --out s3://my-bucket/model.json
  shutdownAfterJobFinishes: true
  rayClusterSpec:
    rayVersion: "2.61.0"
    enableInTreeAutoscaling: true
    authOptions:
      mode: token
    headGroupSpec:
      rayStartParams: {disable-usage-stats: "true"}
      template:
        spec:
          # The account must be allowed to use the bucket, and on the head to scale the cluster.
          serviceAccountName: lqs-scale
          containers:
            - name: head
              image: lqs-scale
              resources:
                limits: {cpu: "4", memory: 8Gi}
    workerGroupSpecs:
      - groupName: workers
        replicas: 0
        minReplicas: 0
        maxReplicas: 16
        rayStartParams: {}
        template:
          spec:
            serviceAccountName: lqs-scale
            containers:
              - name: worker
                image: lqs-scale
                resources:
                  limits: {cpu: "8", memory: 12Gi}
