"""Compiling each part once: stages, the pipelines that chain them, and the one store of their programs."""

from jaxmc.core.programs.pipeline import Pending, Pipeline
from jaxmc.core.programs.stages import host_stage, on_host_cpu, stage

__all__ = ["Pending", "Pipeline", "host_stage", "on_host_cpu", "stage"]
