# Alerts for weft. They expect the jobs' names to begin with "weft", and the
# servers of one cluster to share a job.
groups:
  - name: weft
    rules:
      - alert: WeftDaemonDown
        expr: up{job=~"weft.*"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer."
          remedy: Guests keep talking, unless the machine is down. Read the daemon's journal.
      - alert: WeftCertificateNotRenewed
        # Half of the time for renewing it has passed.
        expr: time() > (weft_certificate_renewal_timestamp_seconds + weft_certificate_expiry_timestamp_seconds) / 2
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has not renewed its certificate."
          remedy: Have it reach a server before the certificate ends, and check both clocks.

  - name: weft-agent
    rules:
      - alert: WeftAgentNotProgrammed
        expr: weft_agent_programmed == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} can't bring its kernel up to date."
          remedy: Run 'weft status' there.
      - alert: WeftAgentWithoutServer
        expr: weft_agent_connected == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has no server that takes writes."
          remedy: Run 'weft doctor' there.
      - alert: WeftAgentWarning
        expr: weft_agent_warnings{code!~"no-server|read-only|not-programmed"} > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has the warning {{ $labels.code }}."
          remedy: Run 'weft status' there.
      - alert: WeftPathsDead
        expr: sum without (state) (weft_agent_paths{state=~"dead|held"}) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} steers round {{ $value }} paths."
          remedy: Run 'weft doctor' there.
      - alert: WeftPeerSilent
        expr: weft_agent_silent_peers > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} sends to hosts that answer on no path."
          remedy: Run 'weft doctor' there.
      - alert: WeftHostDropsFrames
        # The other reasons are guests' doing, or their security groups'.
        expr: rate(weft_agent_drops_total{reason=~"kernel-refused|unknown-host|agent-down"}[5m]) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps dropping frames as {{ $labels.reason }}."
          remedy: Run 'weft drops --follow' there.

  - name: weft-server
    rules:
      - alert: WeftServerWithoutQuorum
        expr: weft_server_quorum == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has no quorum, and takes no changes."
          remedy: Start or reconnect the servers that 'weft get servers' lists as unreachable.
      - alert: WeftStoreNearlyFull
        expr: weft_server_store_used_bytes / weft_server_store_quota_bytes > 0.8
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The store of {{ $labels.instance }} is {{ $value | humanizePercentage }} full."
          remedy: Delete what is not needed, or raise --store-quota on every server.
      - alert: WeftHostsOffline
        expr: max by (job) (weft_server_objects{kind="host"}) - sum by (job) (weft_server_following_hosts) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Hosts that follow no server: {{ $value }}."
          remedy: "'weft get hosts' names them. Start them, or retire them with 'weft host delete'."
      - alert: WeftServerFailsCalls
        expr: >
          sum without (method, code) (rate(weft_server_calls_total{code=~"unavailable|internal|unknown"}[5m]))
          / sum without (method, code) (rate(weft_server_calls_total[5m])) > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} fails {{ $value | humanizePercentage }} of its calls."
          remedy: Read its journal.

  - name: weft-switch
    rules:
      - alert: WeftSwitchNotForwarding
        expr: weft_switch_forwarding == 0 or weft_switch_level < 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has no mode or no place, or can't program its kernel."
          remedy: Run 'weft fabric check', and read the switch's journal.
      - alert: WeftSwitchWithoutManager
        expr: weft_switch_connected == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} forwards by its last orders."
          remedy: Check the servers, and the management network.
      - alert: WeftLinkDead
        expr: weft_switch_port_alive{side=~"up|down"} == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The link on port {{ $labels.port }} of {{ $labels.instance }} is dead."
          remedy: Check the cable, and the switch at its other end.
      - alert: WeftPortMiswired
        expr: weft_switch_port_alive{side="miswired"}
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Port {{ $labels.port }} of {{ $labels.instance }} is miswired, and carries nothing."
          remedy: "'weft fabric check' says why."
