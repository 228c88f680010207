# From the repository's root: docker build -f deploy/Dockerfile -t stream-adjust .
FROM python:3.12-slim AS build
WORKDIR /source
COPY pyproject.toml hatch_build.py README.md ./
COPY stream_adjust stream_adjust
RUN python -m venv /opt/stream-adjust && /opt/stream-adjust/bin/pip install --no-cache-dir .
# The code is for this processor. On another kind, a worker compiles once more into its volume.
RUN /opt/stream-adjust/bin/stream-adjust compile

FROM python:3.12-slim
COPY --from=build /opt/stream-adjust /opt/stream-adjust
RUN useradd --uid 10001 --create-home --home-dir /var/lib/stream-adjust stream-adjust
ENV PATH=/opt/stream-adjust/bin:$PATH
USER 10001
WORKDIR /var/lib/stream-adjust
VOLUME /var/lib/stream-adjust
HEALTHCHECK --start-period=300s \
    CMD ["python", "-c", "import urllib.request as u; u.urlopen('http://127.0.0.1:9464/health', timeout=5)"]
ENTRYPOINT ["stream-adjust"]
# Set STREAM_ADJUST_BOOTSTRAP to the broker's HOST:PORT.
CMD ["serve", "--state", "state"]
