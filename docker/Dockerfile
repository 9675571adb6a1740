# Build it from the top of the checkout: docker build -f docker/Dockerfile -t aposteriori-fenicsx .
# The DOLFINx wheel exists only for x86-64.
FROM --platform=linux/amd64 debian:13-slim

COPY . /opt/aposteriori
RUN bash /opt/aposteriori/docker/install.sh

USER flow
ENV PATH=/opt/aposteriori/.venv/bin:$PATH LANG=C.UTF-8
WORKDIR /data
CMD ["aposteriori", "demo"]
