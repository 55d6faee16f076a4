# docs/recover/README.md says what to do about each alert. Several gateways may report one pool, so each
# rule takes the worst report. With no cluster, what lies beneath "spec:" is a file of rules.
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: lrcpool
spec:
  groups:
    - name: lrcpool
      rules:
        - alert: LRCPoolObjectsLost
          expr: |
            max by (namespace, pool) (lrcpool_pool_lost_objects) > 0
          labels: {severity: critical}
          annotations:
            summary: Pool {{ $labels.namespace }}/{{ $labels.pool }} has {{ $value }} objects that cannot be decoded.
        - alert: LRCPoolNoTolerance
          expr: |
            min by (namespace, pool) (lrcpool_pool_tolerance) < 1
          for: 5m
          labels: {severity: critical}
          annotations:
            summary: Pool {{ $labels.namespace }}/{{ $labels.pool }} may not survive one more loss.
        - alert: LRCPoolNotReady
          expr: |
            min by (namespace, pool) (lrcpool_pool_condition{type="Ready"}) == 0
            unless max by (namespace, pool) (lrcpool_pool_condition{type="Stalled"}) == 1
          for: 10m
          labels: {severity: critical}
          annotations:
            summary: Pool {{ $labels.namespace }}/{{ $labels.pool }} does not serve reads and writes.
        - alert: LRCPoolStalled
          expr: |
            max by (namespace, pool) (lrcpool_pool_condition{type="Stalled"}) == 1
          for: 5m
          labels: {severity: warning}
          annotations:
            summary: The spec of pool {{ $labels.namespace }}/{{ $labels.pool }} is not in force.
        - alert: LRCPoolMemberLost
          expr: |
            count by (namespace, pool, backend, state) (
              max by (namespace, pool, backend, state, position) (lrcpool_member_state{state=~"Unreachable|CredentialsRefused|Foreign|ReadOnly|Unreadable|Lagging"})
            ) > 0
          for: 15m
          labels: {severity: warning}
          annotations:
            summary: Pool {{ $labels.namespace }}/{{ $labels.pool }} has {{ $value }} members on {{ $labels.backend }} in state {{ $labels.state }}.
        - alert: LRCPoolDegraded
          expr: |
            max by (namespace, pool) (lrcpool_pool_condition{type="Degraded"}) == 1
          for: 6h
          labels: {severity: warning}
          annotations:
            summary: Pool {{ $labels.namespace }}/{{ $labels.pool }} has been degraded for 6 hours.
        - alert: LRCPoolJobFailing
          expr: |
            max by (namespace, pool, kind, target) (lrcpool_task_failed_attempts) > 0
          for: 30m
          labels: {severity: warning}
          annotations:
            summary: The {{ $labels.kind }} Jobs of pool {{ $labels.namespace }}/{{ $labels.pool }} fail.
        - alert: LRCPoolScrubOverdue
          expr: |
            time() - (
              max by (namespace, pool) (lrcpool_pool_oldest_verification_timestamp_seconds)
              or max by (namespace, pool) (lrcpool_pool_last_scrub_timestamp_seconds)
              or max by (namespace, pool) (lrcpool_pool_created_timestamp_seconds)
            ) > max by (namespace, pool) (lrcpool_pool_scrub_cycle_seconds) + 15 * 86400
          for: 1h
          labels: {severity: warning}
          annotations:
            summary: The scrubs of pool {{ $labels.namespace }}/{{ $labels.pool }} are 15 days behind their cycle.
        - alert: LRCPoolCollectionOverdue
          expr: |
            time() - (
              max by (namespace, pool) (lrcpool_pool_last_collection_timestamp_seconds)
              or max by (namespace, pool) (lrcpool_pool_last_scrub_timestamp_seconds)
              or max by (namespace, pool) (lrcpool_pool_created_timestamp_seconds)
            ) > 15 * 86400
          for: 1h
          labels: {severity: warning}
          annotations:
            summary: The garbage of pool {{ $labels.namespace }}/{{ $labels.pool }} has not been collected for 15 days.
        - alert: LRCPoolGatewayErrors
          expr: |
            sum by (namespace, pool) (rate(lrcpool_gateway_requests_total{code=~"5.."}[5m]))
            / sum by (namespace, pool) (rate(lrcpool_gateway_requests_total[5m])) > 0.05
          for: 10m
          labels: {severity: warning}
          annotations:
            summary: Over 5% of the requests to pool {{ $labels.namespace }}/{{ $labels.pool }} fail.
        - alert: LRCPoolOperatorDown
          expr: |
            absent(leader_election_master_status{name="lrcpool-operator"} == 1)
            # None is missed where all the gateways run with no cluster.
            unless on () (lrcpool_pool_spares{namespace=""} unless on () lrcpool_gateway_requests_in_flight{namespace!=""})
          for: 10m
          labels: {severity: critical}
          annotations:
            summary: No lrcpool operator leads or, with no cluster, no gateway runs, so no pool is probed or repaired.
