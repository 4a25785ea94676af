# One image for the command, the Dask scheduler and workers, and Prefect.
# From the repository's root: docker build -f infra/Dockerfile -t dlfm .
FROM python:3.11-slim AS build
RUN pip install --no-cache-dir uv
WORKDIR /source
COPY pyproject.toml uv.lock README.md ./
ENV UV_PROJECT_ENVIRONMENT=/opt/dlfm
RUN uv sync --frozen --no-dev --extra delta --extra s3 --extra sql --no-install-project
COPY dlfm dlfm
COPY pipeline pipeline
COPY flows flows
RUN uv sync --frozen --no-dev --extra delta --extra s3 --extra sql --no-editable

FROM python:3.11-slim
RUN useradd --create-home --uid 10001 dlfm
COPY --from=build /opt/dlfm /opt/dlfm
ENV PATH=/opt/dlfm/bin:$PATH \
    NUMBA_CACHE_DIR=/home/dlfm/.cache/numba \
    PREFECT_UI_STATIC_DIRECTORY=/home/dlfm/.cache/prefect-ui \
    PREFECT_SERVER_ANALYTICS_ENABLED=false \
    DO_NOT_TRACK=1
USER 10001
WORKDIR /home/dlfm
CMD ["dlfm", "--help"]
