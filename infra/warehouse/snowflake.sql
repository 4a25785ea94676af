-- dlfm's forecasts in Snowflake. Replace s3://BUCKET/out and INTEGRATION, and list your quantiles.
-- The other tables follow the pattern of `forecast_files`. After each run, refresh the files first:
--
--   ALTER EXTERNAL TABLE forecast_files REFRESH;
--   ALTER EXTERNAL TABLE records REFRESH;

CREATE STAGE IF NOT EXISTS dlfm_out URL = 's3://BUCKET/out/' STORAGE_INTEGRATION = INTEGRATION;

CREATE OR REPLACE EXTERNAL TABLE forecast_files (
  store STRING AS (value:store::STRING),
  item STRING AS (value:item::STRING),
  date DATE AS (value:date::DATE),
  horizon INT AS (value:horizon::INT),
  mean FLOAT AS (value:mean::FLOAT),
  sd FLOAT AS (value:sd::FLOAT),
  p_zero FLOAT AS (value:p_zero::FLOAT),
  q025 FLOAT AS (value:q025::FLOAT),
  q100 FLOAT AS (value:q100::FLOAT),
  q250 FLOAT AS (value:q250::FLOAT),
  q500 FLOAT AS (value:q500::FLOAT),
  q750 FLOAT AS (value:q750::FLOAT),
  q900 FLOAT AS (value:q900::FLOAT),
  q950 FLOAT AS (value:q950::FLOAT),
  q975 FLOAT AS (value:q975::FLOAT),
  model_mean FLOAT AS (value:model_mean::FLOAT),
  revenue FLOAT AS (value:revenue::FLOAT),
  as_of DATE AS (TO_DATE(SUBSTR(SPLIT_PART(metadata$filename, 'as_of=', 2), 1, 10)))
)
PARTITION BY (as_of)
LOCATION = @dlfm_out/forecasts/
AUTO_REFRESH = FALSE
FILE_FORMAT = (TYPE = PARQUET);

CREATE OR REPLACE EXTERNAL TABLE records
LOCATION = @dlfm_out/_runs/
AUTO_REFRESH = FALSE
FILE_FORMAT = (TYPE = JSON);

-- A date counts once its commit record exists.
CREATE OR REPLACE VIEW published AS SELECT value:as_of::DATE AS as_of FROM records;

CREATE OR REPLACE VIEW forecasts AS
SELECT * EXCLUDE (value) FROM forecast_files WHERE as_of IN (SELECT as_of FROM published);

-- While the latest date is published anew, `DATE.replacing` stands in for its record. The view is
-- then empty, and does not show the date before.
CREATE OR REPLACE VIEW latest_forecasts AS
SELECT * FROM forecasts
WHERE as_of = (
  SELECT MAX(TO_DATE(REGEXP_SUBSTR(metadata$filename, '([0-9-]{10})[.](json|replacing)$', 1, 1, 'e')))
  FROM records
);
