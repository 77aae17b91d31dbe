# The text of sketchd's config. Give yours with: --set-file config=sketchd.yaml
# It is text because Helm would read the country NO as false, and round a long number.
# With "cluster" in it, the pods share the work and have no volumes. Otherwise each is a full replica.
config: |
  kafka:
    bootstrap.servers: ${KAFKA_BROKERS:-kafka:9092}
  streams:
    - name: requests
      topics: [web.requests]
      sketches:
        - {name: visitors, type: distinct, by: [service], item: user.id, window: 5m}
        - {name: hot_paths, type: top, item: path, k: 10, window: 5m}

# Without a number, there is 1 pod, or 3 for a cluster.
replicas: null

image:
  repository: sketchd # build deploy/Dockerfile, and push it to your registry
  tag: "" # the chart's appVersion
  pullPolicy: IfNotPresent
imagePullSecrets: []

# Give a pod the config's limits.memory, which is 2GiB by default, and 512MiB more.
# In a cluster, limits.memory counts for each shard that a pod may come to hold.
resources:
  requests: {cpu: 500m, memory: 2560Mi}
  limits: {memory: 2560Mi}

# The volume for snapshots and compiled kernels. A cluster keeps its state in Kafka, and does not use this.
persistence:
  size: 8Gi # three snapshots and one being written, and state that was set aside. With retain, add limits.history
  storageClass: "" # the default one

# For the config's ${VARIABLES}, as in a container's spec.
env: []
envFrom: []

# For certificates, tokens and schemas, as in a pod's spec.
extraVolumes: []
extraVolumeMounts: []

logLevel: info
logFormat: text

serviceAccount:
  create: true
  name: "" # that of the other resources
  annotations: {} # for example, the IAM role that may read Amazon MSK

# This needs the Prometheus Operator.
podMonitor:
  enabled: false
  job: sketchd # the alerts expect this name. Two releases need different ones
  interval: 15s
  labels: {} # those by which your Prometheus selects monitors
  endpoint: {} # further fields of the endpoint, such as tlsConfig and authorization

# OpenShift assigns the user and the groups itself. There, set the three numbers to null.
podSecurityContext:
  runAsNonRoot: true
  runAsUser: 10001
  runAsGroup: 10001
  fsGroup: 10001
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile: {type: RuntimeDefault}

fullnameOverride: ""
podAnnotations: {}
podLabels: {}
nodeSelector: {}
tolerations: []
affinity: {}
topologySpreadConstraints: []
priorityClassName: ""
