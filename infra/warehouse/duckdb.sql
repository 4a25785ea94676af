-- Views of dlfm's tables for DuckDB. Name the output folder or URL first:
--
--   SET VARIABLE dlfm_out = 'demo-out';
--   .read infra/warehouse/duckdb.sql

-- A date counts once its commit record exists.
CREATE OR REPLACE VIEW published AS
SELECT parse_filename(file, true)::DATE AS as_of
FROM glob(getvariable('dlfm_out') || '/_runs/*.json');

-- Any table by its name: SELECT * FROM dlfm('alerts'). Dates may differ in their quantiles.
CREATE OR REPLACE MACRO dlfm(name) AS TABLE
SELECT *
FROM read_parquet(
    getvariable('dlfm_out') || '/' || name || '/as_of=*/*.parquet',
    hive_partitioning = true, union_by_name = true
)
WHERE as_of IN (SELECT as_of FROM published);

CREATE OR REPLACE VIEW forecasts AS SELECT * FROM dlfm('forecasts');
CREATE OR REPLACE VIEW windows AS SELECT * FROM dlfm('windows');
CREATE OR REPLACE VIEW totals AS SELECT * FROM dlfm('totals');
CREATE OR REPLACE VIEW total_windows AS SELECT * FROM dlfm('total_windows');

-- While the latest date is published anew, its record is away and `DATE.replacing` stands in for
-- it. The view then fails, as it does if it finds other rows than the record lists.
CREATE OR REPLACE VIEW latest_forecasts AS
WITH latest AS MATERIALIZED (
    SELECT max(parse_filename(file, true))::DATE AS as_of
    -- Twice, since a listing can miss both names just as one takes the other's place.
    FROM (
        FROM glob(getvariable('dlfm_out') || '/_runs/*.*')
        UNION ALL FROM glob(getvariable('dlfm_out') || '/_runs/*')
    )
    WHERE regexp_matches(file, '[0-9]{4}-[0-9]{2}-[0-9]{2}[.](json|replacing)$')
), listed AS (
    SELECT (content::JSON ->> '$.tables.forecasts.rows')::BIGINT AS row_count
    FROM read_text(getvariable('dlfm_out') || '/_runs/*.json')
    WHERE parse_filename(filename, true) = (SELECT as_of::VARCHAR FROM latest)
), found AS MATERIALIZED (
    SELECT * FROM forecasts WHERE as_of = (SELECT as_of FROM latest)
)
SELECT * FROM found
UNION ALL BY NAME
SELECT NULL::DATE AS as_of
WHERE CASE
    WHEN (SELECT count(*) FROM found) = (SELECT row_count FROM listed) THEN false
    ELSE error('The latest date is being published anew. Try again.')
END
LIMIT 1000000000000;  -- keeps a query's own filter from optimising the check away
