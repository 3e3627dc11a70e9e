# BUILDER must have a C compiler and pip, and the same Python at the same path as BASE.
# tools/local-base.sh makes both for a machine that cannot pull images.
ARG BASE=python:3.11-slim
ARG BUILDER=python:3.11

FROM ${BUILDER} AS requirements
COPY pyproject.toml /src/
COPY tools/image_requirements.py /src/tools/
RUN python3 /src/tools/image_requirements.py > /requirements.txt

FROM ${BUILDER} AS build
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1 PIP_ROOT_USER_ACTION=ignore
COPY --from=requirements /requirements.txt /
RUN python3 -m venv --without-pip /opt/mwncast \
    && python3 -m pip --python /opt/mwncast/bin/python install --quiet --requirement /requirements.txt
WORKDIR /src
COPY pyproject.toml setup.py MANIFEST.in README.md ./
COPY mwncast_node mwncast_node
# Under a root of its own, so that a change to the code makes only a small layer anew.
RUN python3 -m pip wheel --quiet --no-deps --wheel-dir wheel . \
    && python3 -m pip --python /opt/mwncast/bin/python install --quiet --no-deps --no-warn-script-location \
        --root /package wheel/*.whl

FROM ${BASE}
RUN useradd --uid 10001 --user-group --no-log-init --home-dir /data mwncast \
    && install --directory --owner mwncast --group mwncast /data
COPY --from=build /opt/mwncast /opt/mwncast
COPY --from=build /package/opt/mwncast /opt/mwncast
ENV PATH=/opt/mwncast/bin:$PATH
USER 10001:10001
WORKDIR /data
# The package installs even if its C core fails to compile, which would not do here.
RUN python -c "import mwncast_node.coding._native"
ENTRYPOINT ["mwncast"]
CMD ["--help"]
