# Prometheus alerting rules for rouse: add this file to rule_files, and name the scrape job "rouse".
# The thresholds are starting points. docs/observing.md lists the metrics.
groups:
  - name: rouse
    rules:
      - alert: RouseDown
        expr: up{job="rouse"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer; read its log"

      - alert: RouseStoreDown
        expr: rouse_store_up == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} has no store, and refuses every message; /readyz says why"

      - alert: RouseStoreDegraded
        expr: rouse_store_buckets_unavailable > 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot use {{ $value }} of its Redis Cluster's 256 buckets; /readyz says why"

      - alert: RouseDiskStalled
        expr: rouse_store_condition{condition="stalled"} == 1
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: "The disk of {{ $labels.instance }} has stopped answering; read the kernel's log"

      - alert: RouseStoreReadOnly
        expr: rouse_store_condition{condition="read_only"} == 1
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot write to its disk, and only delivers what it has; /readyz says why"

      - alert: RouseStoreDamaged
        expr: rouse_store_condition{condition="damaged"} == 1
        labels: { severity: critical }
        annotations:
          summary: "Part of the store of {{ $labels.instance }} cannot be read; /readyz names the file for rouse store repair"

      - alert: RouseStoreFull
        expr: rouse_store_condition{condition=~"full|nearly_full"} == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "The store of {{ $labels.instance }} is {{ $labels.condition }}, and refuses mail; /readyz names the limit"

      - alert: RouseStoreBehind
        expr: avg_over_time(rouse_store_condition{condition="behind"}[5m]) > 0.5
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is asked more than its store can do, and refuses the excess; give it a faster disk, or add a node"

      # The 5 minutes outlast a graceful shutdown, during which a node is not ready.
      - alert: RouseNotReady
        expr: rouse_ready == 0 and rouse_store_up == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} takes no devices; /readyz says why"

      - alert: RouseRefusing
        expr: rate(rouse_refusals_total{reason=~"store_size|disk_reserve|store_unavailable|connections"}[5m]) > 0
        for: 6m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} is turning clients away for {{ $labels.reason }}; add room, or a node"

      - alert: RouseNearlyFull
        expr: rouse_connections / rouse_connections_max > 0.85
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} holds {{ $value | humanizePercentage }} of the sockets that it has room for; run rouse doctor"

      - alert: RouseStoreNearlyFull
        expr: rouse_store_bytes / rouse_store_max_bytes > 0.85
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The store of {{ $labels.instance }} is at {{ $value | humanizePercentage }} of limits.store_size; raise that"

      - alert: RouseDiskFilling
        expr: predict_linear(rouse_disk_free_bytes[1h], 4 * 3600) < 0
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "At this rate the disk of {{ $labels.instance }} is full within four hours; free some"

      - alert: RouseSlowToAccept
        expr: histogram_quantile(0.99, rate(rouse_accept_seconds_bucket[5m])) > 0.25
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} takes {{ $value | humanizeDuration }} to accept a message, at p99; if commits take as long, look at the disk or Redis"

      - alert: RouseFallingBehind
        expr: min_over_time(rouse_queue_depth[5m]) > 512
        labels: { severity: warning }
        annotations:
          summary: "The queue for the {{ $labels.queue }} of {{ $labels.instance }} has not emptied for five minutes; look at its CPU and disk"

      - alert: RouseSheddingSockets
        expr: increase(rouse_closes_total{reason="over_budget"}[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has closed sockets to keep within limits.buffer_memory; raise that"

      # This sums all nodes, since the devices of a node that shuts down move to the others.
      - alert: RouseDevicesLost
        expr: >-
          sum by (job) (rouse_devices_connected) < 0.5 * sum by (job) (rouse_devices_connected offset 15m)
          and sum by (job) (rouse_devices_connected offset 15m) > 100
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "Half the devices have gone within 15 minutes; check the certificate and the load balancer"

      # The fraction of max_devices and of max_stored that a fleet uses. Each node of a cluster reports the whole fleet.
      - record: fleet:quota_used:ratio
        expr: >-
          max by (job, fleet, quota) (
            sum without (presence) (rouse_fleet_devices)
              / ignoring (quota) group_right () (rouse_fleet_quota{quota="devices"} > 0)
            or rouse_fleet_stored_bytes
              / ignoring (quota) group_right () (rouse_fleet_quota{quota="stored_bytes"} > 0)
          )

      - alert: RouseFleetNearQuota
        expr: fleet:quota_used:ratio > 0.85 < 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The fleet {{ $labels.fleet }} uses {{ $value | humanizePercentage }} of its quota of {{ $labels.quota }}; raise that and reload"

      - alert: RouseFleetAtQuota
        expr: fleet:quota_used:ratio >= 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "The fleet {{ $labels.fleet }} is at its quota of {{ $labels.quota }}, and takes no more; raise that and reload"

      # A single burst stays in the 5-minute range for less than the 6 minutes, so it does not fire this alert.
      - alert: RouseFleetRefusing
        expr: sum by (job, fleet, quota) (rate(rouse_fleet_refusals_total[5m])) > 0
        for: 6m
        labels: { severity: warning }
        annotations:
          summary: "The fleet {{ $labels.fleet }} keeps refusing for its quota of {{ $labels.quota }}; raise that, or find what uses it up"

      - alert: RouseCertificateExpiring
        expr: rouse_certificate_expiry_timestamp_seconds - time() < 14 * 86400
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The {{ $labels.setting }} of {{ $labels.instance }} expires within 14 days, or has expired; renew it and reload"

      - alert: RouseClockWrong
        expr: rouse_clock_skew_seconds > 2 or increase(rouse_clock_steps_total[1h]) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The clock of {{ $labels.instance }} or of its Redis has stepped, or they differ; check NTP on both"

      - alert: RouseCarrierDown
        expr: rouse_wakeup_network_up == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot wake devices in {{ $labels.network }}; check that network's proxy"

      - alert: RouseServiceUnreachable
        expr: min_over_time(rouse_spooled_bytes[2m]) > 0 and ignoring (role) rouse_links{role="inbound"} == 0
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} holds devices' messages and has no relay; check channel.inbound_relays"

      - alert: RouseMonitorLosingEvents
        expr: increase(rouse_monitor_events_total{outcome="dropped"}[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "A monitor of {{ $labels.instance }} has outgrown its backlog; check its consumer"
