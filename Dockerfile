# BUILDER must have a C compiler and pip, and the same Python at the same path as BASE.
# tools/local-base.sh makes both for a machine that cannot pull images.
ARG BASE=python:3.11-slim
ARG BUILDER=python:3.11

FROM ${BUILDER} AS build
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1 PIP_ROOT_USER_ACTION=ignore
WORKDIR /src
COPY pyproject.toml ./
COPY tools/image_requirements.py tools/
RUN python3 -m venv --without-pip /opt/mwncast \
    && python3 tools/image_requirements.py > requirements.txt \
    && python3 -m pip --python /opt/mwncast/bin/python install --quiet --requirement requirements.txt
COPY setup.py MANIFEST.in README.md ./
COPY mwncast_node mwncast_node
# The package installs even if its C core fails to compile, which would not do here.
RUN python3 -m pip wheel --quiet --no-deps --wheel-dir wheel . \
    && python3 -m pip --python /opt/mwncast/bin/python install --quiet --no-deps wheel/*.whl \
    && /opt/mwncast/bin/python -P -c "import mwncast_node.coding._native" \
    && chmod -R a+rX /opt/mwncast

FROM ${BASE}
RUN useradd --uid 10001 --user-group --no-log-init --home-dir /data mwncast \
    && install --directory --owner mwncast --group mwncast /data
COPY --from=build /opt/mwncast /opt/mwncast
ENV PATH=/opt/mwncast/bin:$PATH
USER 10001:10001
WORKDIR /data
ENTRYPOINT ["mwncast"]
CMD ["--help"]
