# The operator's image, which its gateways and Jobs run too. Build it from the
# Dockerfile and push it where your nodes can pull it.
image:
  repository: lrcpool
  tag: dev
  pullPolicy: IfNotPresent
# Such as [{name: registry}]. Each pool's namespace needs Secrets of these names too.
imagePullSecrets: []

# One replica leads and the others wait.
replicas: 1
# If set, the operator manages, and may access, only this namespace.
watchNamespace: ""
# More flags of "lrcpool operator", such as --log-format=json.
extraArgs: []

resources:
  requests:
    cpu: 50m
    memory: 128Mi
  limits:
    memory: 1Gi
nodeSelector: {}
tolerations: []

monitoring:
  # A PodMonitor and a PrometheusRule, which need the Prometheus Operator.
  prometheus: false
  # Labels by which your Prometheus selects them.
  labels: {}
  # A ConfigMap that Grafana's dashboard sidecar loads.
  dashboard: false
