# From the checkout: docker build -f docker/Dockerfile -t dolfinx-gofd .
# The DOLFINx wheel exists for x86-64 only.
FROM --platform=linux/amd64 debian:13.1-slim

RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        ca-certificates gcc libc6-dev libgl1 libglu1-mesa libgomp1 libxcursor1 libxft2 \
        libxinerama1 libxrender1 python3-dev python3-venv \
    && rm -rf /var/lib/apt/lists/*
RUN useradd --create-home --uid 1000 gofd && install -d -o gofd -g gofd /home/gofd/dolfinx_gofd
USER gofd
WORKDIR /home/gofd/dolfinx_gofd

ENV GOFD_ENV=wheel
# The environment is a layer of its own, which outlasts changes to the code.
COPY --chown=gofd:gofd run requirements.txt ./
RUN PIP_NO_CACHE_DIR=1 ./run -c pass
COPY --chown=gofd:gofd . .

ENTRYPOINT ["./run"]
CMD ["demos/demo_disc.py"]
