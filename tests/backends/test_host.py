"""Machines and installs unlike the one that built the library."""

import subprocess
import sys

import pytest
import torch

from tsfast.backends import native

UNLOADABLE = """
import sys, torch
del torch._C._storage_Use_Count  # as in the CPU build of torch 2.7
from importlib.machinery import ExtensionFileLoader
def create(loader, spec, own=ExtensionFileLoader.create_module):
    if spec.name.endswith("backends._native"):
        raise ImportError("version GLIBCXX_3.4.32 not found")
    return own(loader, spec)
ExtensionFileLoader.create_module = create
from tsfast import ops
ops.series_decompose(torch.randn(2, 48, 3), 25)
"""
GROWTH = """
import torch
from tsfast import ops
from tsfast.host.system import status_bytes
layer, x = ops.SpectralEmbedding(96, 862, ((168, 1),)), torch.randn(64, 96, 862)
for threads in (2, 64):
    torch.set_num_threads(threads)
    (x + 1).sum()
    layer.zero_grad()
    layer(x, torch.arange(64)).sum().backward()
    print(status_bytes("VmHWM"))
"""


def python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)


def test_a_missing_private_name_is_no_fault_and_the_loaders_message_is_passed_on():
    assert "GLIBCXX" in python(UNLOADABLE).stderr


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_memory_does_not_grow_with_the_threads():
    few, many = map(int, python(GROWTH).stdout.split())
    assert many - few < 100e6  # a copy of the bank for each thread would be 1,800 MB


def test_the_kernels_use_torchs_threads(threads):
    for count in (1, 3):
        threads(count)
        assert native.kernel_threads() == count == torch.get_num_threads()


PRELOADED = """
#include <stdio.h>
void GOMP_parallel(void (*body)(void*), void* data, unsigned threads, unsigned flags) {
  puts("the preloaded runtime");
  body(data);
}
int omp_get_thread_num() { return 0; }
int omp_get_num_threads() { return 1; }
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it preloads a library")
def test_a_preloaded_openmp_runtime_is_the_one_that_the_kernels_use(tmp_path, monkeypatch):
    library = tmp_path / "libomp.so"
    command = ["cc", "-shared", "-fPIC", "-xc", "-", "-o", library]
    subprocess.run(command, input=PRELOADED, text=True, check=True)
    monkeypatch.setenv("LD_PRELOAD", str(library))
    code = "from tsfast.backends import native; native.kernel_threads()"
    assert "the preloaded runtime" in python(code).stdout
