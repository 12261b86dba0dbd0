"""Builds, tests, times and sanitizes tsfast on a GPU, within ten minutes. See docs/gpu.md.

It needs no network, no virtual environment and no installed tsfast: the checkout is built into a
folder of its own. Without a GPU every stage is rehearsed at tiny sizes.
"""

import argparse
import contextlib
import importlib.util
import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import torch

ROOT = Path(__file__).resolve().parents[1]
# Each stage's share of the time. What one leaves over goes to those after it.
SHARES = {"build": 90, "tests": 160, "bench": 150, "compile": 110, "sanitize": 60}
GRACE = 5  # seconds, in which an interrupted pytest prints its failures
PYTHON = [sys.executable, "-P"]  # the current folder must not hide the built package

DEVICE_TESTS = [
    f"tests/backends/test_{name}.py"
    for name in ("default_path", "failed_capture", "cuda", "cuda_graph", "triton_training")
]
# From tests/ops and tests/models, the cases whose tensors are on the device.
ON_THE_DEVICE = "backends or ((triton or reference) and not avx and not baseline)"
REHEARSED_TESTS = "passes_its_trial and rescale"
REHEARSED_CASES = ["spectral_modulate-C7", "transformer-L96"]


class Report:
    def __init__(self, out, work, overwrite):
        self.out, self.work, self.overwrite = out, work, overwrite
        self.site, self.log = work / "site", out / "gpu-report.log"
        self.on_gpu = torch.cuda.is_available()
        self.workers = min(16, os.cpu_count()) if self.on_gpu else 1
        self.deadline = 0.0
        self.environment = os.environ | {
            "PYTHONPATH": os.pathsep.join([str(self.site), str(ROOT)]),
            "PYTHONUNBUFFERED": "1",
            "CUBLAS_WORKSPACE_CONFIG": ":4096:8",  # which deterministic mode asks for
            "TRITON_INTERPRET": "0" if self.on_gpu else "1",
        }
        for name in ("TSFAST_BACKEND", "TSFAST_LIBRARY_DIR", "TSFAST_CPU_ISA"):
            self.environment.pop(name, None)

    def note(self, text):
        print(text, flush=True)
        with self.log.open("a", encoding="utf-8") as log:
            print(text, file=log)

    def run(self, *commands, share=1.0, cwd=None, **variables):
        """Runs the commands side by side, for a share of the stage's remaining time."""
        end = time.monotonic() + share * (self.deadline - time.monotonic() - GRACE)
        with self.log.open("a") as log, tempfile.TemporaryDirectory() as verdicts:
            # No verdict outlives its command: it may have been timed on a crowded device.
            environment = self.environment | {"TSFAST_CACHE_DIR": verdicts, **variables}
            options = {"stdout": log, "stderr": log, "env": environment, "cwd": cwd or self.work}
            processes = [subprocess.Popen(x, start_new_session=True, **options) for x in commands]
            try:
                codes = [process.wait(max(0, end - time.monotonic())) for process in processes]
            except subprocess.TimeoutExpired:
                return "out of time"
            finally:
                stop(processes)
        return "failed" if any(codes) else "ok"

    def build(self):
        self.site.mkdir(parents=True, exist_ok=True)
        steps = ["egg_info", "--egg-base", self.site, "build", "--build-lib", self.site]
        variables = {"TSFAST_BUILD_ISA": "native", "TSFAST_BUILD_DIR": str(self.work / "objects")}
        if not self.on_gpu:
            variables["TSFAST_CUDA"] = "0"
        command = [*PYTHON, "setup.py", "-q", *steps]
        result = self.run(command, cwd=ROOT, PYTHONPATH="", **variables)
        if result == "ok":
            self.run([*PYTHON, "-m", "tsfast", "info"])
        return result

    def tests(self):
        paths = [*DEVICE_TESTS, "tests/ops", "tests/models"] if self.on_gpu else DEVICE_TESTS[:1]
        command = [*PYTHON, "-m", "pytest", *(ROOT / path for path in paths), "-m", "not slow"]
        command += ["-k", ON_THE_DEVICE if self.on_gpu else REHEARSED_TESTS, "-q", "-rfE"]
        command += ["--tb=short", "-p", "no:cacheprovider", "-o", "pythonpath="]
        if self.workers > 1 and importlib.util.find_spec("xdist"):
            command += ["-n", str(self.workers), "--dist", "worksteal"]
        return self.run(command, OMP_NUM_THREADS="1")

    def bench(self, table="gpu"):
        """Compiles each case in a process of its own, all at once. Then times them, alone."""
        command = [*PYTHON, "-m", "tsfast", "bench", table]
        cases = self.listed("tsfast.bench.headlines", "GPU_HEADLINES", REHEARSED_CASES)
        briefly = ["--seconds", "0", "--rounds", "1", "--overwrite", "--threads", "1"]
        warm_ups = [
            [*command, *briefly, "--only", f"^{case} ", "--out", self.work / "warm-up" / case]
            for case in (cases if self.on_gpu else cases[:1])
        ]
        self.run(*warm_ups, share=0.5, TORCHINDUCTOR_COMPILE_THREADS="1")
        command += ["--out", self.out, "--only", f"^({'|'.join(cases)}) "]
        command += ["--seconds", "0.5" if self.on_gpu else "0", *["--overwrite"] * self.overwrite]
        result = self.run(command)
        failures = [row for row in self.rows(table) if "failure" in row]
        return f"{len(failures)} rows failed" if result == "ok" and failures else result

    def compile(self):
        return self.bench("gpu-compile")

    def sanitize(self):
        checker = shutil.which("compute-sanitizer")
        if self.on_gpu and not checker:
            return "failed: compute-sanitizer is not on the PATH"
        command = [checker, "--error-exitcode", "1"] if self.on_gpu else []
        allocate = [*PYTHON, "-c", "import torch; torch.zeros(1, device='cuda')"]
        if self.on_gpu and self.run([*command, *allocate], share=0.5) == "failed":
            return "failed: compute-sanitizer cannot run plain torch on this device"
        command += [*PYTHON, ROOT / "benchmarks/one_step.py"]
        models = self.listed("tsfast.models", "MODELS", ["timeemb"])
        groups = filter(None, (models[i :: self.workers] for i in range(self.workers)))
        # Without torch's allocator, each tensor has bounds of its own.
        return self.run(*([*command, *x] for x in groups), PYTORCH_NO_CUDA_MEMORY_CACHING="1")

    def listed(self, module, name, rehearsed):
        """The keys of a dictionary in the built package."""
        if not self.on_gpu:
            return rehearsed
        if str(self.site) not in sys.path:
            sys.path.insert(0, str(self.site))
        return list(getattr(importlib.import_module(module), name))

    def rows(self, table):
        path = self.out / f"{table}.json"
        return json.loads(path.read_text("utf-8"))["rows"] if path.exists() else []

    def speedups(self):
        """One line for each case: over eager in each precision, then over torch.compile."""
        cases = {}
        for table, baseline in (("gpu", "eager"), ("gpu-compile", "compiled")):
            for row in self.rows(table):
                ratios = [f"{row[key]:.2f}" for key in ("speed-up", "graphed") if key in row]
                line = cases.setdefault(row["case"], {"case": row["case"]})
                line[f"{baseline} {row['precision']}"] = " / ".join(ratios) or "failed"
        return list(cases.values())


def stop(processes):
    """Ends each process with its children, politely first."""
    for number in (signal.SIGINT, signal.SIGKILL):
        end = time.monotonic() + GRACE
        for process in processes:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, number)
        for process in processes:
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(max(0, end - time.monotonic()))


def summary(report, stages):
    # Loaded by its path, so that a failed build still gets its table.
    spec = importlib.util.spec_from_file_location("tables", ROOT / "tsfast/host/tables.py")
    spec.loader.exec_module(tables := importlib.util.module_from_spec(spec))
    device = torch.cuda.get_device_name() if report.on_gpu else "No GPU: a rehearsal at tiny sizes"
    parts = [f"{device}; torch {torch.__version__}."]
    if speedups := report.speedups():
        parts += ["Speed-up over each baseline, without / with a CUDA graph:"]
        parts += [tables.markdown_table(speedups)]
    parts.append(tables.markdown_table([{"stage": name, **row} for name, row in stages.items()]))
    return "\n\n".join(parts) + "\n"


def parse():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("stages", nargs="*", metavar="STAGE", help=f"of {', '.join(SHARES)}")
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--work", type=Path, default=ROOT / "build/gpu-report", help="the build")
    parser.add_argument("--minutes", type=float, default=9.5, help="for all stages together")
    parser.add_argument("--overwrite", action="store_true", help="replace a stage's results")
    args = parser.parse_args()
    if unknown := set(args.stages) - set(SHARES):
        parser.error(f"no stage is called {', '.join(unknown)}; choose from {', '.join(SHARES)}")
    return parser, args


def main():
    parser, args = parse()
    asked, state = args.stages or list(SHARES), args.out / "gpu-report.json"
    stages = json.loads(state.read_text("utf-8"))["stages"] if state.exists() else {}
    if (done := set(stages) & set(asked) - {"build"}) and not args.overwrite:
        parser.error(f"{args.out} has {', '.join(done)}: choose another folder, or --overwrite")
    args.out.mkdir(parents=True, exist_ok=True)
    report = Report(args.out.resolve(), args.work.resolve(), args.overwrite)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))  # so that the running stage is stopped
    end = time.monotonic() + 60 * args.minutes
    pending = [name for name in SHARES if name in asked or name == "build"]  # it is incremental
    for i, name in enumerate(pending):
        started = time.monotonic()
        limit = (end - started) * SHARES[name] / sum(SHARES[later] for later in pending[i:])
        if name == "build":
            limit = max(limit, (end - started) / 2)  # nothing else can run without it
        report.deadline = started + limit
        report.note(f"=== {name}, for at most {limit:.0f} s; its output goes to {report.log}")
        result = getattr(report, name)()
        stages[name] = {"result": result, "seconds": round(time.monotonic() - started)}
        report.note(f"=== {name}: {result}")
        state.write_text(json.dumps({"format_version": 1, "stages": stages}, indent=2), "utf-8")
        (args.out / "gpu-report.md").write_text(summary(report, stages), "utf-8")
        if name == "build" and result != "ok":
            break
    print(f"\n{summary(report, stages)}", end="")
    return int(any(stages[name]["result"] != "ok" for name in pending if name in stages))


if __name__ == "__main__":
    sys.exit(main())
