# docker build -t jaxmc .                      for a CPU
# docker build -t jaxmc --build-arg CUDA=1 .   for an NVIDIA GPU; run it with --gpus all
FROM python:3.12-slim
ARG CUDA=0

WORKDIR /src
COPY pyproject.toml README.md ./
COPY jaxmc jaxmc
# JAX's CUDA wheels bring their own libraries, so the base image is the same.
RUN if [ "$CUDA" = 1 ]; then pip install --no-cache-dir '.[cuda]'; else pip install --no-cache-dir .; fi

RUN useradd --create-home --uid 1000 jaxmc
USER jaxmc
WORKDIR /home/jaxmc
ENTRYPOINT ["jaxmc"]
CMD ["demo"]
