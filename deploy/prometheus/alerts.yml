# Example alerts, for a scrape job named dapctl. Fit the thresholds and waits to the pace of your plant.
# Where a daemon serves a folder, each alert is for one loop, and carries its label.

groups:
  - name: dapctl
    rules:
      - alert: DapctlDown
        expr: up{job="dapctl"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer, so its client is playing the base policy."

      - alert: DapctlPlantSilent
        expr: dapctl_last_step_age_seconds > 120
        labels: { severity: critical }
        annotations:
          summary: "{{ or $labels.loop $labels.instance }} has had no reading for {{ $value | humanizeDuration }}."

      - alert: DapctlInFallback
        expr: dapctl_mode{mode="fallback"} == 1
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "A guard holds {{ or $labels.loop $labels.instance }} on the base policy. `dapctl status` gives the reason."

      - alert: DapctlBridgeFault
        expr: dapctl_bridge_faults > 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "The bridge of {{ or $labels.loop $labels.instance }} has trouble with its device. `dapctl status` names it."

      - alert: DapctlOffSetpoint
        expr: dapctl_finding{kind="saturated"} == 1 or ignoring (kind) dapctl_finding{kind="unreachable"} == 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ or $labels.loop $labels.instance }} cannot reach its setpoint. `dapctl status` says why."

      - alert: DapctlLoopDown
        expr: dapctl_loop_up == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.loop }} is not served: its file or its state could not be opened. `dapctl status` says why."

      - alert: DapctlSensorFrozen
        expr: dapctl_finding{kind="frozen_sensor"} == 1
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "A sensor of {{ or $labels.loop $labels.instance }} seems frozen. `dapctl status` names it."

      - alert: DapctlInputWithoutEffect
        expr: dapctl_finding{kind="no_effect"} == 1
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "An input of {{ or $labels.loop $labels.instance }} has no effect. `dapctl status` names it."

      - alert: DapctlOscillating
        expr: dapctl_finding{kind="oscillating"} == 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ or $labels.loop $labels.instance }} oscillates. `dapctl status` gives the likely cause and a remedy."

      - alert: DapctlStandingOffset
        expr: dapctl_finding{kind="offset"} == 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ or $labels.loop $labels.instance }} stays off its setpoint. `dapctl status` gives the likely cause."

      - alert: DapctlActionUnknown
        expr: dapctl_unknown_actions > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Nobody knows what an actuator of {{ or $labels.loop $labels.instance }} does, so nothing is being learned."

      - alert: DapctlGuardTripping
        expr: increase(dapctl_guard_trips_total[1h]) > 3
        labels: { severity: warning }
        annotations:
          summary: "The guard of {{ or $labels.loop $labels.instance }} keeps tripping."

      - alert: DapctlRefusingSteps
        expr: rate(dapctl_refusals_total[5m]) > 0.01 * rate(dapctl_steps_total[5m])
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ or $labels.loop $labels.instance }} refuses over 1% of its requests. Check the sensors and the client."

      - alert: DapctlOverBudget
        expr: rate(dapctl_overruns_total[5m]) > 0.01 * rate(dapctl_steps_total[5m])
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Over 1% of the steps of {{ or $labels.loop $labels.instance }} take longer than budget_ms."

      - alert: DapctlNotLearning
        expr: increase(dapctl_solve_failures_total[30m]) > 2 or increase(dapctl_worker_restarts_total[30m]) > 2
        labels: { severity: warning }
        annotations:
          summary: "The re-solves of {{ or $labels.loop $labels.instance }} keep failing. Its last policy still serves."

      - alert: DapctlStateLost
        expr: dapctl_state_lost == 1 and ignoring (mode) dapctl_mode{mode="manual"} == 1
        labels: { severity: critical }
        annotations:
          summary: "{{ or $labels.loop $labels.instance }} lost part of its state, and waits in manual for an operator."

      - alert: DapctlReloadFailed
        expr: dapctl_reload_failed == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ or $labels.loop $labels.instance }} has refused its edited configuration, and may not start with it."

      - alert: DapctlStorageFailing
        expr: dapctl_storage_failing == 1
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ or $labels.loop $labels.instance }} cannot write its journal. A restart would lose what it learns now."

      - alert: DapctlModelUncertain
        expr: dapctl_confidence < 0.5 and ignoring (mode) dapctl_mode{mode="auto"} == 1
        for: 1h
        labels: { severity: info }
        annotations:
          summary: "{{ or $labels.loop $labels.instance }} is in auto, and still unsure of what its inputs do."

      - alert: DapctlCostRising
        expr: avg_over_time(dapctl_cost[30m]) > 2 * abs(avg_over_time(dapctl_cost[1d] offset 1h))
        for: 30m
        labels: { severity: info }
        annotations:
          summary: "The cost of {{ or $labels.loop $labels.instance }} is over twice that of the day before."
