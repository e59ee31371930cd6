# Prometheus alert rules for ringway: list this file under `rule_files`.
# RingwayUnreachable expects the scrape job to be named `ringway`; the others take any name.
groups:
  - name: ringway
    rules:
      - alert: RingwayUnreachable
        expr: up{job="ringway"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer scrapes"

      - alert: RingwayPoolDown
        expr: sum without (upstream, state) (ringway_upstream_state{state=~"up|ramping"}) == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "No upstream of {{ $labels.pool }} is up"

      - alert: RingwayUpstreamDown
        expr: ringway_upstream_state{state="down"} == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.upstream }} of {{ $labels.pool }} is down; `ringway status` says why"

      - alert: RingwayErrors
        expr: |
          sum by (job, pool) (rate(ringway_requests_total{class="5xx"}[5m]))
            / sum by (job, pool) (rate(ringway_requests_total[5m])) > 0.05
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.pool }} answers {{ $value | humanizePercentage }} of requests with 5xx"

      - alert: RingwaySlow
        expr: |
          histogram_quantile(0.99,
            sum by (job, pool, le) (rate(ringway_request_duration_seconds_bucket[5m]))) > 2.5
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The 99th percentile of {{ $labels.pool }} is above 2.5 s"

      - alert: RingwayKeysChurning
        # A flapping upstream moves its keys back and forth, and each move may cost a session.
        # A rolling restart moves 2 in all: every key leaves once and returns once.
        expr: increase(ringway_pool_moved_total[30m]) > 3
        labels: { severity: warning }
        annotations:
          summary: "The keys of {{ $labels.pool }} keep moving; an upstream may be flapping"

      - alert: RingwayReplicasDisagree
        # Instances with the same config and the same view of health compute the same shares.
        expr: |
          max by (job, pool, upstream) (ringway_upstream_share)
            - min by (job, pool, upstream) (ringway_upstream_share) > 0.001
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "ringway instances disagree on which keys go to {{ $labels.upstream }} of {{ $labels.pool }}"

      - alert: RingwayImbalanced
        expr: ringway_pool_peak > 1.5
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "An upstream of {{ $labels.pool }} has far more than its share of keys; see `ringway analyze`"

      - alert: RingwayReloadFailed
        expr: ringway_last_reload_successful == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} failed to reload, and still serves its previous config"

      - alert: RingwayOutOfConnections
        expr: |
          sum without (reason) (rate(ringway_refusals_total{reason="max_connections"}[5m]))
            + rate(ringway_accept_errors_total[5m]) > 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} is at `max_connections` or out of file descriptors"

      - alert: RingwayLogDropping
        expr: rate(ringway_log_dropped_lines_total[5m]) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is dropping lines of its {{ $labels.log }} log"

      - alert: RingwaySessionsMisplaced
        # An upstream issued a session id that hashes to another, which gets that user's next request.
        expr: increase(ringway_misplaced_sessions_total[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.pool }} is losing sessions; set `sessions = true` on it"

      - alert: RingwaySessionTableFull
        expr: ringway_sessions / ringway_sessions_max > 0.9
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "The session table of {{ $labels.pool }} is nearly full; raise `max` or lower `idle`"

      - alert: RingwayStoreDown
        expr: ringway_store_up == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} has lost its session store; `ringway status` says why"

      - alert: RingwayStoreSlow
        expr: rate(ringway_store_timeouts_total[5m]) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The session store is slower than its `timeout` for {{ $labels.instance }}"

      - alert: RingwayDiscoveryFailing
        expr: ringway_pool_discovery_errors > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.pool }} cannot discover its upstreams; `ringway status` says why"

      - alert: RingwayQueueTimeouts
        expr: rate(ringway_upstream_queue_timeouts_total[5m]) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.upstream }} of {{ $labels.pool }} is at `max_requests`, and queued requests are timing out"

      - alert: RingwayDescriptorsLow
        expr: (process_open_fds / process_max_fds and on (job, instance) ringway_ready) > 0.9
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} uses {{ $value | humanizePercentage }} of its file descriptors"

      - alert: RingwayCertificateExpiring
        # Less than 14 days are left, and less than a quarter of its life, which may be only days.
        expr: |
          (ringway_certificate_expiry_time_seconds - time()) / clamp_max(
            (ringway_certificate_expiry_time_seconds - ringway_certificate_start_time_seconds) / 4,
            14 * 86400) < 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "The certificate {{ $labels.name }} on {{ $labels.instance }} has expired or soon will"

      - alert: RingwayAcmeFailing
        expr: ringway_acme_failing == 1
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot get a certificate for {{ $labels.name }}; `ringway status` says why"
