# For promtool. Each alert has a sick instance, and a well one that comes close.
rule_files: [../../../dist/prometheus/alerts.yml]
evaluation_interval: 1m
tests:
  - name: every daemon
    interval: 1m
    input_series:
      - {series: 'up{job="weft-agent", instance="sick"}', values: 1 0x30}
      - {series: 'up{job="weft-agent", instance="restarted"}', values: 1x28 0 0}
      - {series: 'up{job="other", instance="other"}', values: 0x30}
      - {series: 'weft_certificate_renewal_timestamp_seconds{instance="sick"}', values: 0x30}
      - {series: 'weft_certificate_expiry_timestamp_seconds{instance="sick"}', values: 2000x30}
      - {series: 'weft_certificate_renewal_timestamp_seconds{instance="due"}', values: 0x30}
      - {series: 'weft_certificate_expiry_timestamp_seconds{instance="due"}', values: 4000x30}
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 30m
        exp_samples:
          - {labels: '{alertname="WeftDaemonDown", instance="sick"}', value: 1}
          - {labels: '{alertname="WeftCertificateNotRenewed", instance="sick"}', value: 1}

  - name: agents
    interval: 1m
    input_series:
      - {series: 'weft_agent_programmed{instance="sick"}', values: 0x30}
      - {series: 'weft_agent_programmed{instance="well"}', values: 0 0 1x28}
      - {series: 'weft_agent_connected{instance="sick"}', values: 0x30}
      - {series: 'weft_agent_connected{instance="well"}', values: 1x29 0}
      - {series: 'weft_agent_warnings{instance="sick", code="mtu"}', values: 2x30}
      - {series: 'weft_agent_warnings{instance="sick", code="no-server"}', values: 1x30}
      - {series: 'weft_agent_paths{instance="sick", state="dead"}', values: 3 0 3 0 3 0 3 0 3 0 3 0 3x18}
      - {series: 'weft_agent_paths{instance="sick", state="held"}', values: 0 3 0 3 0 3 0 3 0 3 0 3 0x18}
      - {series: 'weft_agent_paths{instance="well", state="live"}', values: 64x30}
      - {series: 'weft_agent_paths{instance="well", state="dead"}', values: 0x30}
      - {series: 'weft_agent_silent_peers{instance="sick"}', values: 1x30}
      - {series: 'weft_agent_silent_peers{instance="well"}', values: 0x30}
      - {series: 'weft_agent_drops_total{instance="sick", reason="kernel-refused"}', values: 0+600x30}
      - {series: 'weft_agent_drops_total{instance="well", reason="kernel-refused"}', values: 9000+6x30}
      - {series: 'weft_agent_drops_total{instance="well", reason="security-group"}', values: 0+60000x30}
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 30m
        exp_samples:
          - {labels: '{alertname="WeftAgentNotProgrammed", instance="sick"}', value: 1}
          - {labels: '{alertname="WeftAgentWithoutServer", instance="sick"}', value: 1}
          - {labels: '{alertname="WeftAgentWarning", instance="sick"}', value: 1}
          - {labels: '{alertname="WeftPathsDead", instance="sick"}', value: 1}
          - {labels: '{alertname="WeftPeerSilent", instance="sick"}', value: 1}
          - {labels: '{alertname="WeftHostDropsFrames", instance="sick"}', value: 1}
    alert_rule_test:
      - alertname: WeftPathsDead
        eval_time: 6m # although they keep changing between dead and held
        exp_alerts:
          - exp_labels: {instance: sick, severity: warning}
            exp_annotations: {summary: sick steers round 3 paths., remedy: Run 'weft doctor' there.}

  - name: servers
    interval: 1m
    input_series:
      - {series: 'weft_server_quorum{instance="sick"}', values: 0x30}
      - {series: 'weft_server_quorum{instance="well"}', values: 1x30}
      - {series: 'weft_server_store_used_bytes{instance="sick"}', values: 85x30}
      - {series: 'weft_server_store_quota_bytes{instance="sick"}', values: 100x30}
      - {series: 'weft_server_store_used_bytes{instance="well"}', values: 75x30}
      - {series: 'weft_server_store_quota_bytes{instance="well"}', values: 100x30}
      - {series: 'weft_server_objects{job="sick", instance="a", kind="host"}', values: 10x30}
      - {series: 'weft_server_following_hosts{job="sick", instance="a"}', values: 9x30}
      - {series: 'weft_server_objects{job="well", instance="b", kind="host"}', values: 10x30}
      - {series: 'weft_server_objects{job="well", instance="b", kind="port"}', values: 99x30}
      - {series: 'weft_server_objects{job="well", instance="c", kind="host"}', values: 10x30}
      - {series: 'weft_server_following_hosts{job="well", instance="b"}', values: 4x30}
      - {series: 'weft_server_following_hosts{job="well", instance="c"}', values: 6x30}
      - {series: 'weft_server_calls_total{instance="sick", method="Bind", code="unavailable"}', values: 0+10x30}
      - {series: 'weft_server_calls_total{instance="sick", method="Apply", code="ok"}', values: 0+90x30}
      - {series: 'weft_server_calls_total{instance="well", method="Bind", code="unavailable"}', values: 0+1x30}
      - {series: 'weft_server_calls_total{instance="well", method="Apply", code="invalid_argument"}', values: 0+99x30}
    promql_expr_test:
      - expr: count by (alertname, instance, job) (ALERTS{alertstate="firing"})
        eval_time: 30m
        exp_samples:
          - {labels: '{alertname="WeftServerWithoutQuorum", instance="sick"}', value: 1}
          - {labels: '{alertname="WeftStoreNearlyFull", instance="sick"}', value: 1}
          - {labels: '{alertname="WeftHostsOffline", job="sick"}', value: 1}
          - {labels: '{alertname="WeftServerFailsCalls", instance="sick"}', value: 1}

  - name: switches
    interval: 1m
    input_series:
      - {series: 'weft_switch_forwarding{instance="sick"}', values: 0x10}
      - {series: 'weft_switch_level{instance="sick"}', values: -1x10}
      - {series: 'weft_switch_forwarding{instance="lost"}', values: 1x10}
      - {series: 'weft_switch_level{instance="lost"}', values: -1x10}
      - {series: 'weft_switch_forwarding{instance="well"}', values: 1x10}
      - {series: 'weft_switch_level{instance="well"}', values: 0x10}
      - {series: 'weft_switch_connected{instance="sick"}', values: 0x10}
      - {series: 'weft_switch_connected{instance="well"}', values: 1x9 0}
      - {series: 'weft_switch_port_alive{instance="sick", port="swp1", side="up"}', values: 0x10}
      - {series: 'weft_switch_port_alive{instance="sick", port="swp2", side="miswired"}', values: 1x10}
      - {series: 'weft_switch_port_alive{instance="well", port="swp1", side="up"}', values: 1x10}
      - {series: 'weft_switch_port_alive{instance="well", port="swp2", side="undecided"}', values: 0x10}
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples:
          - {labels: '{alertname="WeftSwitchNotForwarding", instance="sick"}', value: 1}
          - {labels: '{alertname="WeftSwitchNotForwarding", instance="lost"}', value: 1}
          - {labels: '{alertname="WeftSwitchWithoutManager", instance="sick"}', value: 1}
          - {labels: '{alertname="WeftLinkDead", instance="sick"}', value: 1}
          - {labels: '{alertname="WeftPortMiswired", instance="sick"}', value: 1}
