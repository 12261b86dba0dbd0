"""Paired studies of composed models: every variant trains under the same sampled conditions."""

from tsfast.study.report import Report
from tsfast.study.run import run_study
from tsfast.study.spec import Spec, load_spec

__all__ = ["Report", "Spec", "load_spec", "run_study"]
