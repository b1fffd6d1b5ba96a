# Example Prometheus rules; docs/reference/metrics.md explains them. They expect job="loopwright" and a
# scrape at least every minute. They are for those who maintain the system, and do not replace process alarms.
groups:
  - name: loopwright-service
    rules:
      - alert: LoopwrightDown
        expr: up{job="loopwright"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer; check that the Loopwright service is running"

      - alert: LoopwrightScansStopped
        expr: loopwright_healthy == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.unit }}: scans have stopped, so the loops are not controlled; check the service's log"

      # A longer scan period needs a longer window, so that it holds several scans. One bad scan never fires.
      - alert: LoopwrightOverruns
        expr: >-
          rate(loopwright_overruns_total[5m]) * (loopwright_period_seconds <= 3) > 0.01
          or rate(loopwright_overruns_total[2h]) * (loopwright_period_seconds > 3 <= 600) > 0.01
          and increase(loopwright_overruns_total[2h]) > 1.9
          or rate(loopwright_overruns_total[7d]) * (loopwright_period_seconds > 600) > 0.01
          and increase(loopwright_overruns_total[7d]) > 1.9
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.unit }}: over 1% of scans are missed or incomplete"

      - alert: LoopwrightScansLate
        expr: >-
          rate(loopwright_late_scans_total[5m]) * (loopwright_period_seconds <= 3) > 0.01
          or rate(loopwright_late_scans_total[2h]) * (loopwright_period_seconds > 3 <= 600) > 0.01
          and increase(loopwright_late_scans_total[2h]) > 1.9
          or rate(loopwright_late_scans_total[7d]) * (loopwright_period_seconds > 600) > 0.01
          and increase(loopwright_late_scans_total[7d]) > 1.9
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.unit }}: over 1% of scans start half a period late"

      - alert: LoopwrightNeedsAttention
        expr: loopwright_alarms_by_kind{kind=~"state|storage|history|reload|files|tokens|write|opcua_server"} > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.unit }}: a {{ $labels.kind }} alarm is active; see loopwright ctl alarms"

  - name: loopwright-devices
    rules:
      - alert: LoopwrightDeviceDown
        expr: loopwright_device_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.unit }}: {{ $labels.device }} does not answer; check the device and its network"

      # A lost connection is noticed only at a scan, so a longer scan period needs a longer window.
      - alert: LoopwrightDeviceFlapping
        expr: >-
          increase(loopwright_device_connections_total[15m]) > 5
          or increase(loopwright_device_connections_total[2h]) > 5
          and ignoring (device) loopwright_period_seconds > 60
          or increase(loopwright_device_connections_total[7d]) > 5
          and ignoring (device) loopwright_period_seconds > 600
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.unit }}: {{ $labels.device }} keeps reconnecting"

      # A missing permit is the operator's choice, so it does not fire this alert.
      - alert: LoopwrightHandshakeStuck
        expr: sum without (stage) (loopwright_handshake_stage{stage=~"active|unpermitted"}) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.unit }}: the handshake with {{ $labels.device }} does not complete; see loopwright ctl status"

  - name: loopwright-loops
    rules:
      - alert: LoopwrightLoopNotControlling
        expr: >-
          loopwright_loop_wants_auto == 1
          unless ignoring (mode) loopwright_loop_mode{mode=~"auto|track|shadow|standby"}
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.unit }}: {{ $labels.loop }} is set to auto but is not controlling; see loopwright ctl status"

      - alert: LoopwrightBadPv
        expr: loopwright_loop_quality == 2
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.unit }}: the pv of {{ $labels.loop }} has bad quality; check the transmitter"

      - alert: LoopwrightLoopSaturated
        expr: loopwright_loop_saturated == 1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.unit }}: the output of {{ $labels.loop }} has been saturated for 30 minutes"

  - name: loopwright-standby
    rules:
      - alert: LoopwrightNoOwner
        expr: sum by (unit) (loopwright_standby_owner) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.unit }}: no instance owns the unit, so no outputs are written; see loopwright ctl owners"

      - alert: LoopwrightNoStandby
        expr: count by (unit) (loopwright_standby_owner) < 2
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.unit }}: only one instance is running, so there is no standby to take over"

      - alert: LoopwrightEtcdUnreachable
        expr: loopwright_standby_etcd_up == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.unit }}: {{ $labels.instance }} cannot reach etcd, so it cannot own the unit"
