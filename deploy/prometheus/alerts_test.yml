# For `promtool test rules`. In each case all is well for 30 minutes, and then it is not.
rule_files: [alerts.yml]

tests:
  - interval: 1m
    input_series:
      - series: bus_scheduled_overdue_seconds{job="bus-orders", instance="a", bus_recurring="CloseBooks"}
        values: 0x30 0+60x30
      - series: bus_scheduled_overdue_seconds{job="bus-orders", instance="a"}
        values: 1x30 0+60x30
    alert_rule_test:
      - {alertname: BusScheduleOverdue, eval_time: 30m, exp_alerts: []}
      - alertname: BusScheduleOverdue
        eval_time: 55m
        exp_alerts:
          - exp_labels: {severity: warning, job: bus-orders, bus_recurring: CloseBooks}
            exp_annotations:
              summary: CloseBooks is overdue in bus-orders
              runbook: docs/runbooks.md#busscheduleoverdue
          - exp_labels: {severity: warning, job: bus-orders}
            exp_annotations:
              summary: A scheduled message is overdue in bus-orders
              runbook: docs/runbooks.md#busscheduleoverdue

  - interval: 1m
    input_series:
      - series: up{job="bus-orders", instance="a"}
        values: 1x30 0x30
    alert_rule_test:
      - {alertname: BusWorkerDown, eval_time: 30m, exp_alerts: []}
      - alertname: BusWorkerDown
        eval_time: 55m
        exp_alerts:
          - exp_labels: {severity: warning, job: bus-orders, instance: a}
            exp_annotations:
              summary: Worker a of bus-orders does not answer
              runbook: docs/runbooks.md#busworkerdown

  - interval: 1m
    input_series:
      - series: bus_ready{job="bus-orders", instance="a"}
        values: 1x30 0x30
    alert_rule_test:
      - {alertname: BusNoWorkerReady, eval_time: 30m, exp_alerts: []}
      - alertname: BusNoWorkerReady
        eval_time: 55m
        exp_alerts:
          - exp_labels: {severity: critical, job: bus-orders}
            exp_annotations:
              summary: No worker of bus-orders is ready
              runbook: docs/runbooks.md#busnoworkerready

  - interval: 1m
    input_series:
      - series: bus_ready{job="bus-orders", instance="a"}
        values: 1x30 stale
    alert_rule_test:
      - {alertname: BusNoWorkerReady, eval_time: 30m, exp_alerts: []}
      - alertname: BusNoWorkerReady
        eval_time: 55m
        exp_alerts:
          - exp_labels: {severity: critical, job: bus-orders}
            exp_annotations:
              summary: No worker of bus-orders is ready
              runbook: docs/runbooks.md#busnoworkerready

  # The last good scrape is at 30m, and the alert must follow within two minutes.
  - interval: 15s
    input_series:
      - series: bus_ready{job="bus-orders", instance="a"}
        values: 1x120 0x120
    alert_rule_test:
      - {alertname: BusWorkerNotReady, eval_time: 30m, exp_alerts: []}
      - alertname: BusWorkerNotReady
        eval_time: 32m
        exp_alerts:
          - exp_labels: {severity: warning, job: bus-orders, instance: a}
            exp_annotations:
              summary: Worker a of bus-orders cannot take, commit or send messages
              runbook: docs/runbooks.md#busworkernotready

  - interval: 1m
    input_series:
      - series: bus_dead_letters{job="bus-orders", instance="a"}
        values: 0x30 3x30
      - series: bus_dead_letters{job="bus-orders", instance="b"}
        values: 0x30 3x30
    alert_rule_test:
      - {alertname: BusDeadLetters, eval_time: 30m, exp_alerts: []}
      - alertname: BusDeadLetters
        eval_time: 55m
        exp_alerts:
          - exp_labels: {severity: warning, job: bus-orders}
            exp_annotations:
              summary: bus-orders has 3 dead letters
              runbook: docs/runbooks.md#busdeadletters

  - interval: 1m
    input_series:
      - series: bus_rejections{job="bus-orders", instance="a"}
        values: 0x30 stale
      - series: bus_rejections{job="bus-orders", instance="a", bus_handler="ShipHandler", bus_status="404"}
        values: _x31 2x59 0x30
      - series: bus_rejections{job="bus-orders", instance="b", bus_handler="ShipHandler", bus_status="404"}
        values: _x31 2x59 0x30
    alert_rule_test:
      - {alertname: BusRejections, eval_time: 30m, exp_alerts: []}
      - alertname: BusRejections
        eval_time: 33m
        exp_alerts:
          - exp_labels: {severity: warning, job: bus-orders, bus_handler: ShipHandler, bus_status: "404"}
            exp_annotations:
              summary: ShipHandler refused 2 queued messages with 404 in the last hour
              runbook: docs/runbooks.md#busrejections
      - {alertname: BusRejections, eval_time: 95m, exp_alerts: []}

  - interval: 1m
    input_series:
      - series: bus_paused{job="bus-orders", instance="a", bus_kind="handler", bus_name="Pay", bus_cause="error"}
        values: _x9 1x10 stale
      - series: bus_paused{job="bus-orders", instance="a", bus_kind="queue", bus_name="mail", bus_cause="operator"}
        values: 1x90
      - series: bus_set_aside{job="bus-orders", instance="a", bus_handler="Pay"}
        values: 900x30 5000x30
    alert_rule_test:
      - {alertname: BusHandlerPaused, eval_time: 10m, exp_alerts: []}
      - alertname: BusHandlerPaused
        eval_time: 13m
        exp_alerts:
          - exp_labels: {severity: critical, job: bus-orders, bus_name: Pay}
            exp_annotations: {summary: An error has paused Pay, runbook: "docs/runbooks.md#bushandlerpaused"}
      - {alertname: BusHandlerPaused, eval_time: 25m, exp_alerts: []}
      - {alertname: BusPauseForgotten, eval_time: 55m, exp_alerts: []}
      - alertname: BusPauseForgotten
        eval_time: 65m
        exp_alerts:
          - exp_labels: {severity: warning, job: bus-orders, bus_kind: queue, bus_name: mail}
            exp_annotations:
              summary: The queue mail has been paused for an hour
              runbook: docs/runbooks.md#buspauseforgotten
      - {alertname: BusThrottleBacklog, eval_time: 40m, exp_alerts: []}
      - alertname: BusThrottleBacklog
        eval_time: 50m
        exp_alerts:
          - exp_labels: {severity: warning, job: bus-orders, bus_handler: Pay}
            exp_annotations: {summary: 5000 messages wait for Pay, runbook: "docs/runbooks.md#busthrottlebacklog"}

  - interval: 1m
    input_series:
      - series: bus_outbox_age_seconds{job="bus-orders", instance="a", messaging_destination_name="out"}
        values: 1x30 60+60x30
    alert_rule_test:
      - {alertname: BusOutboxStuck, eval_time: 30m, exp_alerts: []}
      - alertname: BusOutboxStuck
        eval_time: 55m
        exp_alerts:
          - exp_labels: {severity: critical, job: bus-orders, messaging_destination_name: out}
            exp_annotations:
              summary: bus-orders cannot send to out
              runbook: docs/runbooks.md#busoutboxstuck

  - interval: 1m
    input_series:
      - series: bus_queue_depth{job="bus-orders", instance="a", messaging_system="rabbitmq", messaging_destination_name="commands"}
        values: 900x30 5000x30
    alert_rule_test:
      - {alertname: BusQueueBacklog, eval_time: 30m, exp_alerts: []}
      - alertname: BusQueueBacklog
        eval_time: 55m
        exp_alerts:
          - exp_labels: {severity: warning, job: bus-orders, messaging_system: rabbitmq, messaging_destination_name: commands}
            exp_annotations:
              summary: 5000 messages wait in commands
              runbook: docs/runbooks.md#busqueuebacklog

  - interval: 1m
    input_series:
      - series: bus_attempts_total{job="bus-orders", instance="a", bus_outcome="handled"}
        values: 0+100x60
      - series: bus_attempts_total{job="bus-orders", instance="a", bus_outcome="failed"}
        values: 0+1x30 50+20x30
    alert_rule_test:
      - {alertname: BusHighFailureRate, eval_time: 30m, exp_alerts: []}
      - alertname: BusHighFailureRate
        eval_time: 55m
        exp_alerts:
          - exp_labels: {severity: critical, job: bus-orders}
            exp_annotations:
              summary: Over 5% of the attempts in bus-orders fail
              runbook: docs/runbooks.md#bushighfailurerate

  - interval: 1m
    input_series:
      - series: bus_attempts_total{job="bus-orders", instance="a", bus_outcome="handled"}
        values: 0+100x60
      - series: bus_attempts_total{job="bus-orders", instance="a", bus_outcome="conflict"}
        values: 0+10x30 350+50x30
    alert_rule_test:
      - {alertname: BusHighConflictRate, eval_time: 30m, exp_alerts: []}
      - alertname: BusHighConflictRate
        eval_time: 55m
        exp_alerts:
          - exp_labels: {severity: warning, job: bus-orders}
            exp_annotations:
              summary: Over 20% of the attempts in bus-orders end in a conflict
              runbook: docs/runbooks.md#bushighconflictrate

  - interval: 1m
    input_series:
      - series: messaging_process_duration_seconds_bucket{job="bus-orders", instance="a", bus_handler="Ship", le="1.0"}
        values: 0+10x30 300x30
      - series: messaging_process_duration_seconds_bucket{job="bus-orders", instance="a", bus_handler="Ship", le="10.0"}
        values: 0+10x60
      - series: messaging_process_duration_seconds_bucket{job="bus-orders", instance="a", bus_handler="Ship", le="+Inf"}
        values: 0+10x60
    alert_rule_test:
      - {alertname: BusSlowHandler, eval_time: 30m, exp_alerts: []}
      - alertname: BusSlowHandler
        eval_time: 55m
        exp_alerts:
          - exp_labels: {severity: warning, job: bus-orders, bus_handler: Ship}
            exp_annotations:
              summary: The slowest attempts of Ship take over 5 s
              runbook: docs/runbooks.md#busslowhandler

  - interval: 1m
    input_series:
      - series: bus_projection_paused{job="bus-orders", instance="a", bus_projection="Sales"}
        values: 0x30 1x30
    alert_rule_test:
      - {alertname: BusProjectionPaused, eval_time: 30m, exp_alerts: []}
      - alertname: BusProjectionPaused
        eval_time: 55m
        exp_alerts:
          - exp_labels: {severity: critical, job: bus-orders, bus_projection: Sales}
            exp_annotations:
              summary: Sales is stopped by an error
              runbook: docs/runbooks.md#busprojectionpaused

  - interval: 1m
    input_series:
      - series: bus_projection_lag{job="bus-orders", instance="a", bus_projection="Sales"}
        values: 50x30 20000x30
    alert_rule_test:
      - {alertname: BusProjectionLagging, eval_time: 30m, exp_alerts: []}
      - alertname: BusProjectionLagging
        eval_time: 55m
        exp_alerts:
          - exp_labels: {severity: warning, job: bus-orders, bus_projection: Sales}
            exp_annotations:
              summary: Sales is 20000 events behind
              runbook: docs/runbooks.md#busprojectionlagging

  - interval: 1m
    input_series:
      - series: bus_sagas_stalled{job="bus-orders", instance="a", bus_saga="Checkout"}
        values: 0x30 3x30
      - series: bus_sagas_stalled{job="bus-orders", instance="b", bus_saga="Checkout"}
        values: 0x30 3x30
    alert_rule_test:
      - {alertname: BusSagasStalled, eval_time: 30m, exp_alerts: []}
      - alertname: BusSagasStalled
        eval_time: 55m
        exp_alerts:
          - exp_labels: {severity: warning, job: bus-orders, bus_saga: Checkout}
            exp_annotations:
              summary: 3 instances of Checkout have waited an hour, with no timeout to come
              runbook: docs/runbooks.md#bussagasstalled

  - interval: 1m
    input_series:
      - series: bus_vacuum_held_back_seconds{job="bus-orders", instance="a"}
        values: 0x25 0+60x35
    alert_rule_test:
      - {alertname: BusVacuumHeldBack, eval_time: 30m, exp_alerts: []}
      - alertname: BusVacuumHeldBack
        eval_time: 55m
        exp_alerts:
          - exp_labels: {severity: warning, job: bus-orders}
            exp_annotations:
              summary: Something has held back vacuum on the tables of bus-orders for over 10 minutes
              runbook: docs/runbooks.md#busvacuumheldback
