# docs/kubernetes.md explains these values; values.schema.json checks them.

image:
  # Build deploy/Dockerfile and push it to a registry of your own.
  repository: noisecloud
  # Empty: the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
  # The names of existing Secrets.
  pullSecrets: []

# The text of noisecloud.toml, without [cluster]: --set-file settings=noisecloud.toml
# Relative paths start at the root of the volume. Never put a secret here.
settings: |
  [waveforms]
  archive = "SDS"

  [correlations.main]

  [dvv.main]

# Small text files by name, which the settings find as /config/NAME.
files: {}

run:
  # Empty: one run for each install or upgrade. Or a cron schedule, such as "0 2 * * *".
  schedule: ""
  timeZone: Etc/UTC
  # Further arguments of `noisecloud run`.
  args: []
  # Further attempts after a failure. Each goes on where the last one stopped.
  retries: 3
  # Seconds to wait for the store's lock, and again for the scheduler and a first worker.
  wait: 900
  # Seconds after which a run is stopped, with all its attempts. 0: no limit.
  deadline: 0
  # Each is the request and the limit. `scratch` is the pod's own disk.
  cpu: 1
  memory: 4Gi
  scratch: 2Gi
  nodeSelector: {}
  tolerations: []
  affinity: {}

scheduler:
  cpu: 1
  memory: 2Gi
  scratch: 1Gi
  nodeSelector: {}
  tolerations: []
  affinity: {}

# Each pod is one worker with one thread.
worker:
  replicas: 2
  cpu: 1
  memory: 4Gi
  scratch: 8Gi
  nodeSelector: {}
  tolerations: []
  affinity: {}

# The project's folder, /project. The report is written there.
volume:
  # false: no volume and no report. The archive and the store are then in buckets.
  enabled: true
  # false: only the run mounts it, so it need not be ReadWriteMany. The store is then in a bucket.
  shared: true
  # Empty: the chart makes a claim, which `helm uninstall` keeps.
  existingClaim: ""
  # Empty: the cluster's default.
  storageClass: ""
  size: 100Gi

# Further volumes for the run and the workers, such as the claim of an archive.
extraVolumes: []
extraVolumeMounts: []

credentials:
  # Each key of this Secret becomes a variable of the run and the workers.
  existingSecret: ""

# Further variables of all pods, such as AWS_ENDPOINT_URL.
env: {}

serviceAccount:
  create: true
  # Empty: the name of the chart's other resources or, with create: false, "default".
  name: ""
  # Such as those that bind it to a cloud's identity.
  annotations: {}

networkPolicy:
  enabled: true
  # Further peers that may reach the scheduler. Each can run any code in these pods.
  clients: []

user:
  uid: 1000
  gid: 1000
  # Kubernetes gives a volume's files to this group, where the kind of volume allows it.
  # null leaves their owners alone.
  fsGroup: 1000

podLabels: {}
podAnnotations: {}
