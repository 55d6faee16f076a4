# For the Prometheus Operator. Gateways and Jobs take their pool label from
# their pods; the operator's own series carry the pool and its namespace.
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: lrcpool
spec:
  namespaceSelector:
    any: true
  selector:
    matchLabels:
      app.kubernetes.io/name: lrcpool
  podMetricsEndpoints:
    - port: metrics
      honorLabels: true
      relabelings:
        - sourceLabels: [__meta_kubernetes_pod_label_lrcpool_io_pool]
          targetLabel: pool
        - sourceLabels: [__meta_kubernetes_pod_label_app_kubernetes_io_component]
          targetLabel: component
      # The operator reports the pool itself, and knows more than its gateways do.
      metricRelabelings:
        - sourceLabels: [component, __name__]
          regex: gateway;lrcpool_(pool|member|task|jobs|repair)_.*
          action: drop
