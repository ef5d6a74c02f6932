# Deploys the installed package's flows to a team's own process work pool:
#     prefect deploy --prefect-file deployments/prefect.yaml --all
# Change the paths, the schedule and the name first. docs/operations.md has the other steps.
name: mnar-pipeline

# The workers have the package installed, so there is no code to fetch.
pull: []

definitions:
  pool: &pool
    name: mnar
    job_variables:
      env:
        DO_NOT_TRACK: "1"
        PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY: "false"
        PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS: "false"
        GX_ANALYTICS_ENABLED: "false"

deployments:
  - name: registry
    description: Check the extract, fill its gaps and publish a release.
    tags: [refresh]
    entrypoint: flows.refreshing.refresh
    concurrency_limit: 1  # a second refresh would only hold a worker while it waited for the first
    work_pool: *pool
    parameters:
      extract: /srv/registry/incoming/extract-*.parquet
      out: /srv/registry/out
      spec: /srv/registry/registry.toml
    schedules:
      - cron: "0 2 * * *"
        timezone: Europe/Paris

  - name: registry
    description: Score new patients with a release. Nothing is refitted.
    tags: [score]
    entrypoint: flows.scoring.score
    work_pool: *pool
    parameters:
      extract: /srv/registry/incoming/new-patients.parquet
      release: /srv/registry/out
      to: /srv/registry/scored.parquet

  - name: registry
    description: Compare the imputation methods. No release is changed.
    tags: [compare]
    entrypoint: flows.comparing.compare
    work_pool: *pool
    parameters:
      extract: /srv/registry/incoming/extract-*.parquet
      out: /srv/registry/comparison
      spec: /srv/registry/registry.toml
