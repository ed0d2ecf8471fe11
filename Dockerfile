# One image for every node and for the command line.
# BUILD_IMAGE needs a C compiler and Python's headers. RUN_IMAGE needs bash, and the same Python
# at the same path.
ARG BUILD_IMAGE=python:3.11-bookworm
ARG RUN_IMAGE=python:3.11-slim-bookworm

FROM ${BUILD_IMAGE} AS build
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1 PIP_ROOT_USER_ACTION=ignore
WORKDIR /source

# The dependencies come first, so that a change to the source does not fetch them again.
COPY pyproject.toml requirements.lock ./
RUN python3 -m venv /opt/codedcache \
 && python3 -c 'import sys, tomllib; print(*tomllib.load(sys.stdin.buffer)["project"]["dependencies"], sep="\n")' \
      < pyproject.toml > dependencies.txt \
 && /opt/codedcache/bin/pip install --requirement dependencies.txt --constraint requirements.lock

# The install would go on without the kernel, so the import makes its absence an error.
COPY . .
RUN /opt/codedcache/bin/pip install --no-deps . \
 && /opt/codedcache/bin/python -I -c 'import codedcache.coding.kernel._native' \
 && /opt/codedcache/bin/pip uninstall --yes pip setuptools \
 && rm -r /opt/codedcache/lib/python*/site-packages/numpy/tests \
          /opt/codedcache/lib/python*/site-packages/numpy/*/tests \
 && install --mode=755 deploy/image/* /opt/codedcache/bin/

FROM ${RUN_IMAGE}
COPY --from=build /opt/codedcache /opt/codedcache
# A new volume takes its owner from the folder that it is mounted on. The imports compile what the
# nodes use of the standard library, which the official images ship as source alone.
RUN useradd --uid 10001 --user-group --no-create-home --no-log-init codedcache \
 && install --directory --owner=codedcache --group=codedcache /data /tokens/operator /tokens/users \
 && /opt/codedcache/bin/python -c 'import codedcache_cli.demo, codedcache_cli.main, \
      codedcache_cli.nodes, codedcache_coordinator.app, codedcache_user.app'
ENV PATH=/opt/codedcache/bin:$PATH \
    PYTHONUNBUFFERED=1 \
    CODEDCACHE_HOST=0.0.0.0 \
    CODEDCACHE_PORT=8000 \
    CODEDCACHE_DATA_DIR=/data \
    CODEDCACHE_TOKEN_FILE=/run/secrets/token
USER 10001:10001
EXPOSE 8000
HEALTHCHECK --interval=10s --timeout=10s --start-period=2m CMD ["check-health", "live"]
ENTRYPOINT ["codedcache"]
CMD ["--help"]
