-- dlfm's forecasts in BigQuery. Replace gs://BUCKET/out, and create the dataset `dlfm` first.
-- The other tables follow the pattern of `forecast_files`.

CREATE OR REPLACE EXTERNAL TABLE dlfm.forecast_files
WITH PARTITION COLUMNS (as_of DATE)
OPTIONS (
  format = 'PARQUET',
  uris = ['gs://BUCKET/out/forecasts/*'],
  hive_partition_uri_prefix = 'gs://BUCKET/out/forecasts'
);

-- Only the records' names are needed, so they are read as lines of text.
CREATE OR REPLACE EXTERNAL TABLE dlfm.record_lines (line STRING)
OPTIONS (format = 'CSV', field_delimiter = '\t', quote = '', uris = ['gs://BUCKET/out/_runs/*']);

-- A date counts once its commit record exists.
CREATE OR REPLACE VIEW dlfm.published AS
SELECT DISTINCT CAST(REGEXP_EXTRACT(_FILE_NAME, r'([0-9-]{10})[.]json$') AS DATE) AS as_of
FROM dlfm.record_lines;

CREATE OR REPLACE VIEW dlfm.forecasts AS
SELECT * FROM dlfm.forecast_files WHERE as_of IN (SELECT as_of FROM dlfm.published);

-- While the latest date is published anew, `DATE.replacing` stands in for its record. The view then
-- fails, and does not show the date before.
CREATE OR REPLACE VIEW dlfm.latest_forecasts AS
SELECT * FROM dlfm.forecast_files
WHERE as_of = (
  SELECT IF(
    as_of IN (SELECT as_of FROM dlfm.published), as_of,
    ERROR('The latest date is being published anew. Try again.')
  )
  FROM (
    SELECT MAX(CAST(REGEXP_EXTRACT(_FILE_NAME, r'([0-9-]{10})[.](?:json|replacing)$') AS DATE)) AS as_of
    FROM dlfm.record_lines
  )
);
