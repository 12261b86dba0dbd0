"""Write a trained run as an ONNX file or a saved plan, in the training file's units."""

import argparse

from tsfast.cli._arguments import RUN
from tsfast.integrations.export import export_onnx, export_plan
from tsfast.training import Forecaster

parser = argparse.ArgumentParser(parents=[RUN])
parser.add_argument("file", metavar="FILE", help="a plan if it ends in .safetensors, else ONNX")
parser.add_argument("--overwrite", action="store_true", help="replace it if it exists")


def run(args: argparse.Namespace) -> None:
    export = export_plan if args.file.lower().endswith(".safetensors") else export_onnx
    export(Forecaster.load(args.run), args.file, overwrite=args.overwrite)
    print(f"saved {args.file}")
