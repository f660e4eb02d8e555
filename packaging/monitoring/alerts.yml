# Prometheus alert rules for cuckoowall. The manual's monitoring.md says what to do about each.
#
# A rate is taken over a shorter time than its alert's `for`, so that one burst does not fire it.

groups:
  - name: cuckoowall
    rules:
      - alert: CuckoowallDown
        expr: up{job="cuckoowall"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer scrapes"

      - alert: CuckoowallLinkDown
        expr: cuckoowall_port_link_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has no link on {{ $labels.interface }}"

      - alert: CuckoowallNewFlowsRefused
        expr: rate(cuckoowall_drops_total{reason=~"table_full|ports_exhausted|no_pool"}[2m]) > 0
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} refuses new connections: {{ $labels.reason }}"

      # One lost event can leave an abuse report unanswered, so this fires at once.
      - alert: CuckoowallEventsLost
        expr: >
          increase(cuckoowall_events_lost_in_queue_total[10m]) > 0
          or increase(cuckoowall_events_lost_by_log_total[10m]) > 0
          or increase(cuckoowall_events_lost_by_ipfix_total[10m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has lost log or IPFIX events"

      - alert: CuckoowallReceiveOverflow
        expr: rate(cuckoowall_port_rx_missed_total[2m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot keep up with the frames on {{ $labels.interface }}"

      - alert: CuckoowallQueueDrops
        expr: rate(cuckoowall_drops_total{reason=~"handoff_full|tx_full|no_buffer"}[2m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} drops packets that it should forward: {{ $labels.reason }}"

      - alert: CuckoowallWorkerBusy
        expr: rate(cuckoowall_busy_seconds_total[2m]) > 0.8
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Worker {{ $labels.worker }} of {{ $labels.instance }} is over 80% busy"

      - alert: CuckoowallFlowsEvicted
        expr: sum without (worker) (rate(cuckoowall_flows_evicted_total[2m])) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} evicts flows: there is a flood, or a limit is too low"

      - alert: CuckoowallPortBlocksLow
        expr: sum without (worker) (cuckoowall_blocks) > 0.9 * cuckoowall_max_blocks
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has given out over 90% of its port blocks"

      - alert: CuckoowallGatewayDead
        expr: cuckoowall_dead_gateways > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "A gateway of {{ $labels.instance }} does not answer"

      - alert: CuckoowallBondDegraded
        expr: cuckoowall_port_members_down > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The bond of {{ $labels.interface }} on {{ $labels.instance }} has lost a member"

      - alert: CuckoowallRoutesRefused
        expr: increase(cuckoowall_routes_refused_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Linux on {{ $labels.instance }} has more routes than the box takes"

      - alert: CuckoowallReloadRefused
        expr: cuckoowall_last_reload_refused == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused its rule file, and still runs the old rules"

      - alert: CuckoowallRestarted
        expr: resets(cuckoowall_uptime_seconds[15m]) > 0
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.instance }} has restarted"

  # These never fire on a box without [sync].
  - name: cuckoowall-sync
    rules:
      - alert: CuckoowallNotReady
        expr: cuckoowall_ready == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot take over its peers' flows"

      - alert: CuckoowallPeerNotInSync
        expr: cuckoowall_sync_peer_state{state="in_sync"} == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is not in sync with {{ $labels.peer }}"

      - alert: CuckoowallPeerDiffers
        expr: cuckoowall_sync_peer_differences > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} and {{ $labels.peer }} have different rules or pools"

      - alert: CuckoowallPeerFlowsNotCopied
        expr: >
          sum without (worker) (
            rate(cuckoowall_peer_flows_denied_total[2m]) + rate(cuckoowall_peer_flows_no_room_total[2m])
          ) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refuses some of its peers' flows, which a takeover would lose"
