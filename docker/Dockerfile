# docker build -f docker/Dockerfile -t sluice .
# BASE is any image of Debian 12, 13 or testing.
ARG BASE=docker.io/library/debian:13-slim

FROM ${BASE} AS build
WORKDIR /src/sluice
COPY tools/install-packages tools/packages.txt tools/
RUN tools/install-packages build package
COPY . .
RUN tools/package

FROM ${BASE}
COPY --from=build /src/sluice/build/packages/sluice_*.deb /tmp/
# Add the driver of your NIC, such as librte-net-ice25 on Debian 13, or librte-meta-net for all.
ARG DRIVERS=""
# Add what is to run beside the router, such as frr.
ARG DAEMONS=""
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends /tmp/sluice_*.deb \
        ${DRIVERS} ${DAEMONS} \
    && rm -rf /tmp/*.deb /var/lib/apt/lists/* /var/cache/apt/*
ENTRYPOINT ["sluice"]
CMD ["run", "-c", "/etc/sluice/sluice.yaml", "--watch"]
