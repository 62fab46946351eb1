ARG PYTHON_IMAGE=python:3.11.13-slim-bookworm

FROM ${PYTHON_IMAGE} AS build
WORKDIR /src
COPY pyproject.toml requirements-dev.txt README.md LICENSE ./
COPY bus bus
# The constraints give every dependency the version that the tests ran with, and install nothing themselves.
RUN python -m venv /opt/venv \
    && /opt/venv/bin/pip install --no-cache-dir --disable-pip-version-check --constraint requirements-dev.txt .

FROM ${PYTHON_IMAGE}
COPY --from=build /opt/venv /opt/venv
WORKDIR /app
COPY config.toml ./
COPY handlers handlers
ENV PATH=/opt/venv/bin:$PATH \
    PYTHONDONTWRITEBYTECODE=1 \
    PYTHONUNBUFFERED=1 \
    BUS_OPS_HOST=0.0.0.0 \
    BUS_OPS_PORT=9464
# A number, so that Kubernetes can tell that it is not root. It owns no file in the image.
USER 10001:10001
EXPOSE 9464
# Liveness, not readiness: a restart does not cure an outage of PostgreSQL or RabbitMQ.
HEALTHCHECK --interval=10s --timeout=5s --start-period=30s --retries=6 \
    CMD ["python", "-c", "import http.client as h, os, sys; c = h.HTTPConnection('127.0.0.1', int(os.environ['BUS_OPS_PORT']), timeout=4); c.request('GET', '/livez'); sys.exit(c.getresponse().status != 200)"]
# No shell in between, so SIGTERM reaches the worker and it drains.
ENTRYPOINT ["bus"]
CMD ["run"]
