# For `promtool test rules`: a proxy with every trouble at once, which must fire every alert.
rule_files: [../../deploy/monitoring/alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="ringway"}', values: 0x80 }
      - { series: 'ringway_upstream_state{pool="p", upstream="a", state="up"}', values: 0x80 }
      - { series: 'ringway_upstream_state{pool="p", upstream="a", state="down"}', values: 1x80 }
      - { series: 'ringway_requests_total{pool="p", class="2xx"}', values: 0+90x80 }
      - { series: 'ringway_requests_total{pool="p", class="5xx"}', values: 0+10x80 }
      - { series: 'ringway_request_duration_seconds_bucket{pool="p", le="2.5"}', values: 0+95x80 }
      - { series: 'ringway_request_duration_seconds_bucket{pool="p", le="5"}', values: 0+100x80 }
      - { series: 'ringway_request_duration_seconds_bucket{pool="p", le="+Inf"}', values: 0+100x80 }
      - { series: 'ringway_pool_moved_total{pool="p"}', values: 0+0.25x80 }
      - { series: 'ringway_upstream_share{pool="p", upstream="a", instance="1"}', values: 0.5x80 }
      - { series: 'ringway_upstream_share{pool="p", upstream="a", instance="2"}', values: 0.33x80 }
      - { series: 'ringway_pool_peak{pool="p"}', values: 1.6x80 }
      - { series: ringway_last_reload_successful, values: 0x80 }
      - { series: 'ringway_refusals_total{reason="max_connections"}', values: 0+1x80 }
      - { series: ringway_accept_errors_total, values: 0x80 }
      - { series: 'ringway_log_dropped_lines_total{log="access"}', values: 0+1x80 }
      - { series: 'ringway_misplaced_sessions_total{pool="p"}', values: 0+1x80 }
      - { series: 'ringway_sessions{pool="p"}', values: 95x80 }
      - { series: 'ringway_sessions_max{pool="p"}', values: 100x80 }
      - { series: 'ringway_store_up{kind="redis"}', values: 0x80 }
      - { series: 'ringway_store_timeouts_total{kind="redis"}', values: 0+1x80 }
      - { series: 'ringway_pool_discovery_errors{pool="p"}', values: 1x80 }
      - { series: 'ringway_upstream_queue_timeouts_total{pool="p", upstream="a"}', values: 0+1x80 }
      - { series: ringway_ready, values: 1x80 }
      - { series: process_open_fds, values: 95x80 }
      - { series: process_max_fds, values: 100x80 }
      - { series: 'ringway_certificate_start_time_seconds{name="old"}', values: 0x80 }
      - { series: 'ringway_certificate_expiry_time_seconds{name="old"}', values: 4400x80 }
      # One that lives for six days is not expiring on its first.
      - { series: 'ringway_certificate_start_time_seconds{name="short"}', values: 0x80 }
      - { series: 'ringway_certificate_expiry_time_seconds{name="short"}', values: 518400x80 }
      - { series: 'ringway_acme_failing{name="a"}', values: 1x80 }
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 75m
        exp_samples:
          - { labels: '{alertname="RingwayUnreachable"}', value: 1 }
          - { labels: '{alertname="RingwayPoolDown"}', value: 1 }
          - { labels: '{alertname="RingwayUpstreamDown"}', value: 1 }
          - { labels: '{alertname="RingwayErrors"}', value: 1 }
          - { labels: '{alertname="RingwaySlow"}', value: 1 }
          - { labels: '{alertname="RingwayKeysChurning"}', value: 1 }
          - { labels: '{alertname="RingwayReplicasDisagree"}', value: 1 }
          - { labels: '{alertname="RingwayImbalanced"}', value: 1 }
          - { labels: '{alertname="RingwayReloadFailed"}', value: 1 }
          - { labels: '{alertname="RingwayOutOfConnections"}', value: 1 }
          - { labels: '{alertname="RingwayLogDropping"}', value: 1 }
          - { labels: '{alertname="RingwaySessionsMisplaced"}', value: 1 }
          - { labels: '{alertname="RingwaySessionTableFull"}', value: 1 }
          - { labels: '{alertname="RingwayStoreDown"}', value: 1 }
          - { labels: '{alertname="RingwayStoreSlow"}', value: 1 }
          - { labels: '{alertname="RingwayDiscoveryFailing"}', value: 1 }
          - { labels: '{alertname="RingwayQueueTimeouts"}', value: 1 }
          - { labels: '{alertname="RingwayDescriptorsLow"}', value: 1 }
          - { labels: '{alertname="RingwayCertificateExpiring"}', value: 1 }
          - { labels: '{alertname="RingwayAcmeFailing"}', value: 1 }
