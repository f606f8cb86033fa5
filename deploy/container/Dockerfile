# From the root of the repository: docker build --file deploy/container/Dockerfile --tag dapctl:0.1.0 .
# With adapters: --build-arg EXTRAS=modbus,opcua,web

ARG BASE=python:3.11-slim

FROM ${BASE} AS build
ARG EXTRAS=
WORKDIR /source
RUN apt-get update && apt-get install --yes --no-install-recommends gcc libc6-dev
COPY pyproject.toml hatch_build.py constraints.txt README.md LICENSE ./
COPY controller controller
COPY transport transport
COPY simulators simulators
RUN python -m venv /opt/dapctl \
    && /opt/dapctl/bin/pip install --no-cache-dir --constraint constraints.txt ".${EXTRAS:+[$EXTRAS]}"

FROM ${BASE}
# A new named volume takes the owner of the folder that it covers.
RUN groupadd --gid 10001 dapctl \
    && useradd --uid 10001 --gid 10001 --no-create-home --home-dir /tmp --shell /usr/sbin/nologin dapctl \
    && install --directory --owner 10001 --group 10001 --mode 0750 /var/lib/dapctl /etc/dapctl/keys
COPY --from=build /opt/dapctl /opt/dapctl
ENV PATH=/opt/dapctl/bin:$PATH
USER 10001:10001
WORKDIR /var/lib/dapctl
EXPOSE 5557 8557 9557
# Mount a folder of loops at /etc/dapctl/loops, or one loop at /etc/dapctl/loop.toml.
CMD ["sh", "-c", "test -d /etc/dapctl/loops && exec dapctl serve /etc/dapctl/loops; exec dapctl serve /etc/dapctl/loop.toml"]
