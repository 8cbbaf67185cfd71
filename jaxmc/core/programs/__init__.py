"""Compiling each part once: stages, the pipelines that chain them, and the one store of their programs."""

from jaxmc.core.programs.pipeline import Pending, Pipeline, chained
from jaxmc.core.programs.stages import host_stage, stage

__all__ = ["Pending", "Pipeline", "chained", "host_stage", "stage"]
