# docker build -t jaxmc .                      for a CPU
# docker build -t jaxmc --build-arg CUDA=13 .  for an NVIDIA GPU, or 12 for an older driver; run it with --gpus all
FROM python:3.12-slim
ARG CUDA=0

WORKDIR /src
COPY pyproject.toml README.md ./
COPY jaxmc jaxmc
# JAX's CUDA wheels bring their own libraries, so the base image is the same.
RUN case "$CUDA" in 13) extra='[cuda13]' ;; 1 | 12) extra='[cuda]' ;; *) extra= ;; esac; pip install --no-cache-dir ".$extra"

RUN useradd --create-home --uid 1000 jaxmc
USER jaxmc
WORKDIR /home/jaxmc
ENTRYPOINT ["jaxmc"]
CMD ["demo"]
