# Deployments for a Prefect worker that has dlfm installed:
#
#   prefect worker start --pool dlfm --type process --limit 1    # creates the pool if need be
#   DLFM_CONFIG=/etc/dlfm.toml prefect deploy --all --prefect-file infra/prefect.yaml
#
# DLFM_CONFIG is the absolute path, on the worker, of the settings: `sales`, `out` and the rest.
# With `--limit 1`, a backfill and a night wait for each other. They have no `concurrency_limit`,
# whose slot a restart of the server in mid-run would leave taken; the output has its own lock.
name: dlfm

pull:
  - prefect.deployments.steps.set_working_directory:
      # The code is installed, so there is nothing to fetch. Prefect imports from this folder
      # first, so it must be one that no other user can write to.
      directory: /

deployments:
  - name: nightly
    entrypoint: dlfm.flows.deployments.nightly
    work_pool: {name: dlfm}
    schedules:
      - cron: "0 3 * * *"
        timezone: &timezone America/Chicago
    parameters:
      timezone: *timezone
      config: "{{ $DLFM_CONFIG }}"

  # prefect deployment run dlfm-backfill/backfill -p from_date=2025-01-05 -p to_date=2025-03-30
  - name: backfill
    entrypoint: dlfm.flows.deployments.backfill
    work_pool: {name: dlfm}
    parameters:
      config: "{{ $DLFM_CONFIG }}"
