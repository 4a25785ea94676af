# A dbt package with the tables that `dlfm run --database` keeps, as sources.
name: dlfm
config-version: 2
version: "0.3.0"
