# Every worker reports the same backlog, so backlog gauges are combined with max, never sum.
groups:
  - name: bus
    rules:
      - alert: BusWorkerDown
        expr: up{job=~"bus-.+"} == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Worker {{ $labels.instance }} of {{ $labels.job }} does not answer"
          runbook: docs/runbooks.md#busworkerdown

      # It looks back a day, so that it also fires when the workers have vanished from service discovery.
      - alert: BusNoWorkerReady
        expr: |
          max by (job) (max_over_time(bus_ready[1d]))
          unless max by (job) (bus_ready) == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "No worker of {{ $labels.job }} is ready"
          runbook: docs/runbooks.md#busnoworkerready

      - alert: BusWorkerNotReady
        expr: bus_ready == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Worker {{ $labels.instance }} of {{ $labels.job }} cannot take, commit or send messages"
          runbook: docs/runbooks.md#busworkernotready

      - alert: BusDeadLetters
        expr: max by (job) (bus_dead_letters) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.job }} has {{ $value }} dead letters"
          runbook: docs/runbooks.md#busdeadletters

      # The gauge is read from PostgreSQL, so a rejection counts even if its worker died before a scrape.
      - alert: BusRejections
        expr: max by (job, bus_handler, bus_status) (bus_rejections) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.bus_handler }} refused {{ $value }} queued messages with {{ $labels.bus_status }} in the last hour"
          runbook: docs/runbooks.md#busrejections

      - alert: BusHandlerPaused
        expr: max by (job, bus_name) (bus_paused{bus_cause="error"}) > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "An error has paused {{ $labels.bus_name }}"
          runbook: docs/runbooks.md#bushandlerpaused

      - alert: BusPauseForgotten
        expr: max by (job, bus_kind, bus_name) (bus_paused{bus_cause="operator"}) > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.bus_kind }} {{ $labels.bus_name }} has been paused for an hour"
          runbook: docs/runbooks.md#buspauseforgotten

      - alert: BusThrottleBacklog
        expr: max by (job, bus_handler) (bus_set_aside) > 1000
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} messages wait for {{ $labels.bus_handler }}"
          runbook: docs/runbooks.md#busthrottlebacklog

      - alert: BusOutboxStuck
        expr: max by (job, messaging_destination_name) (bus_outbox_age_seconds) > 60
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.job }} cannot send to {{ $labels.messaging_destination_name }}"
          runbook: docs/runbooks.md#busoutboxstuck

      - alert: BusScheduleOverdue
        expr: max by (job, bus_recurring) (bus_scheduled_overdue_seconds) > 120
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: '{{ or $labels.bus_recurring "A scheduled message" }} is overdue in {{ $labels.job }}'
          runbook: docs/runbooks.md#busscheduleoverdue

      - alert: BusQueueBacklog
        expr: max by (job, messaging_system, messaging_destination_name) (bus_queue_depth) > 1000
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} messages wait in {{ $labels.messaging_destination_name }}"
          runbook: docs/runbooks.md#busqueuebacklog

      - alert: BusHighFailureRate
        expr: |
          sum by (job) (rate(bus_attempts_total{bus_outcome=~"failed|unavailable"}[5m]))
          / sum by (job) (rate(bus_attempts_total[5m])) > 0.05
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "Over 5% of the attempts in {{ $labels.job }} fail"
          runbook: docs/runbooks.md#bushighfailurerate

      - alert: BusHighConflictRate
        expr: |
          sum by (job) (rate(bus_attempts_total{bus_outcome="conflict"}[5m]))
          / sum by (job) (rate(bus_attempts_total[5m])) > 0.2
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Over 20% of the attempts in {{ $labels.job }} end in a conflict"
          runbook: docs/runbooks.md#bushighconflictrate

      - alert: BusSlowHandler
        expr: |
          histogram_quantile(
            0.99, sum by (job, bus_handler, le) (rate(messaging_process_duration_seconds_bucket{bus_handler!=""}[5m]))
          ) > 5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The slowest attempts of {{ $labels.bus_handler }} take over 5 s"
          runbook: docs/runbooks.md#busslowhandler

      - alert: BusProjectionPaused
        expr: max by (job, bus_projection) (bus_projection_paused) == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.bus_projection }} is stopped by an error"
          runbook: docs/runbooks.md#busprojectionpaused

      - alert: BusProjectionLagging
        expr: max by (job, bus_projection) (bus_projection_lag) > 10000
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.bus_projection }} is {{ $value }} events behind"
          runbook: docs/runbooks.md#busprojectionlagging

      - alert: BusSagasStalled
        expr: max by (job, bus_saga) (bus_sagas_stalled) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} instances of {{ $labels.bus_saga }} have waited an hour, with no timeout to come"
          runbook: docs/runbooks.md#bussagasstalled

      - alert: BusVacuumHeldBack
        expr: max by (job) (bus_vacuum_held_back_seconds) > 600
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Something has held back vacuum on the tables of {{ $labels.job }} for over 10 minutes"
          runbook: docs/runbooks.md#busvacuumheldback
