# From the repository's root:  docker build -f deploy/Dockerfile -t noisecloud .
# With --target notebook, the image also has JupyterLab and Dask Gateway's client.

# Any image with glibc, and `python3` 3.11 or newer with `venv`.
ARG BASE_IMAGE=python:3.11-slim-bookworm

FROM ${BASE_IMAGE} AS build
ARG EXTRAS="depth exchange kubernetes"
# A read-only root cannot cache bytecode, so it is compiled here.
ENV UV_COMPILE_BYTECODE=1 UV_NO_CACHE=1 UV_PYTHON_DOWNLOADS=never \
    UV_PROJECT_ENVIRONMENT=/opt/noisecloud PATH="/opt/uv/bin:${PATH}"
# A compiler for the optional kernels. It stays out of the final image.
# hadolint ignore=DL3008
RUN if command -v apt-get; then apt-get update \
    && apt-get install -y --no-install-recommends gcc libc6-dev \
    && rm -rf /var/lib/apt/lists/*; fi
RUN python3 -m venv /opt/noisecloud --without-pip \
    && python3 -m venv /opt/uv \
    && /opt/uv/bin/pip install --no-cache-dir uv==0.13.15
WORKDIR /source
# The dependencies get a layer of their own, which outlasts changes to the code.
COPY pyproject.toml uv.lock ./
RUN set --; for extra in ${EXTRAS}; do set -- "$@" --extra "${extra}"; done \
    && uv sync --frozen --no-dev --no-install-project "$@"
COPY README.md LICENSE hatch_build.py ./
COPY noisecloud noisecloud
RUN uv sync --locked --no-dev --no-editable --inexact

FROM build AS build-notebook
# JupyterHub's major version must be that of the hub.
ARG JUPYTERHUB=5.*
ARG DASK_GATEWAY=2026.3.0
RUN uv export --locked --quiet --no-dev --all-extras --no-emit-project --no-hashes -o locked.txt \
    && uv pip install --python /opt/noisecloud --constraints locked.txt \
    "jupyterhub==${JUPYTERHUB}" "dask-gateway==${DASK_GATEWAY}" "jupyterlab==4.*"

FROM ${BASE_IMAGE} AS runtime
# rasterio's wheel takes libexpat from the system, and the slim Python images have none.
# hadolint ignore=DL3008
RUN if command -v apt-get; then apt-get update \
    && apt-get install -y --no-install-recommends libexpat1 \
    && rm -rf /var/lib/apt/lists/*; fi
RUN useradd --uid 1000 --user-group --create-home noisecloud \
    && install -d -o 1000 -g 1000 /project
ENV PATH="/opt/noisecloud/bin:${PATH}" PYTHONUNBUFFERED=1 \
    OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1 \
    MPLCONFIGDIR=/tmp/matplotlib NUMBA_CACHE_DIR=/tmp/numba
# A number, so that Kubernetes can tell that it is not root.
USER 1000:1000

FROM runtime AS notebook
COPY --from=build-notebook /opt/noisecloud /opt/noisecloud
WORKDIR /home/noisecloud
CMD ["jupyterhub-singleuser"]

# No entry point: Dask's operator and Gateway pass their whole command as arguments.
FROM runtime AS noisecloud
COPY --from=build /opt/noisecloud /opt/noisecloud
WORKDIR /project
CMD ["noisecloud", "--help"]
